"""Sampling one equation of the covariate model."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import samplers
from jaxmodels.normal import truncated_normal
from surveyjax.jobs.covariate_imputation.equation import EquationData, EquationDraws, EquationModel
from surveyjax.log import Log
from surveyjax.options import ChainOptions, Lengths

TARGET_R_HAT, TARGET_ESS, MAX_DRAWS = 1.02, 400, 5000  # a job's defaults
MOST_DRAWS = 400


@dataclass(frozen=True, eq=False)
class SampledEquation:
    """An equation's draws, with the `run`, `watched` draws and `method` for `posterior_fields`."""

    draws: EquationDraws
    run: samplers.Run
    watched: dict[str, np.ndarray]
    method: str


def _sweep(key: Any, at: dict[str, Any], data: dict[str, Any]) -> dict[str, Any]:
    keys, at = iter(jax.random.split(key, 8)), dict(at)
    x, y = data["x"], data["y"]
    effects = {name: at[name][codes] for name, codes in data["codes"].items()}
    if "sign" in data:
        index = x @ at["beta"] + sum(effects.values())
        y = index + data["sign"] * truncated_normal(next(keys), -data["sign"] * index)
    centre = (y - sum(effects.values())) @ x @ data["root"]
    at["beta"] = data["root"] @ (centre + at["sd"] * jax.random.normal(next(keys), centre.shape))
    left = y - x @ at["beta"] - sum(effects.values())
    for name, codes in data["codes"].items():
        left, zero = left + effects[name], jnp.zeros_like(at[name])
        precision = zero.at[codes].add(at["sd"] ** -2) + at[f"{name}_sd"] ** -2
        noise = jax.random.normal(next(keys), zero.shape) * precision**0.5
        at[name] = (zero.at[codes].add(left / at["sd"] ** 2) + noise) / precision
        left = left - at[name][codes]
        squares = 0.02 + at[name] @ at[name]
        at[f"{name}_sd"] = (squares / jax.random.chisquare(next(keys), len(zero) + 1)) ** 0.5
    if "sign" not in data:
        at["sd"] = (left @ left / jax.random.chisquare(next(keys), len(y))) ** 0.5
    return at


def sample_equation(
    data: EquationData, model: EquationModel, chains: ChainOptions, log: Log
) -> SampledEquation:
    """Run an equation's chains. The caller judges them, through `posterior_fields`."""
    x = np.column_stack([np.ones(len(data.outcome)), data.covariates])
    given = {"area": data.area, "cluster": data.cluster}
    codes = {name: value for name, value in given.items() if value is not None}
    root = np.linalg.cholesky(np.linalg.inv(x.T @ x + 10 * np.eye(x.shape[1])))
    arrays = {"x": x, "y": data.outcome, "codes": codes, "root": root}
    if model.family == "binary":
        arrays["sign"] = 2.0 * data.outcome - 1
    start = {"beta": np.zeros(x.shape[1]), "sd": np.ones(())}
    for name, value in codes.items():
        start |= {name: np.zeros(value.max() + 1), f"{name}_sd": np.array(0.2)}

    def watch(kept: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"mean": kept["beta"][..., 0] + (kept["area"].mean(-1) if "area" in kept else 0)}

    run = chains.gibbs(
        (samplers.Exact(_sweep),), lambda rng: start, Lengths(100, 1, 100), data=arrays, watch=watch
    )
    flat = {name: v.reshape(-1, *v.shape[2:]) for name, v in run.draws.items()}
    flat = {name: v[:: -(-len(v) // MOST_DRAWS)] for name, v in flat.items()}
    beta, one = flat["beta"], np.ones((len(flat["sd"]), 1))
    draws = EquationDraws(
        beta[:, 0],
        beta[:, 1:],
        np.log(flat["sd"]),
        0 * beta[:, 1:],
        one,
        0 * one,
        one,
        *(flat.get(f"{name}_sd", 0 * one[:, 0]) for name in given),
        *(flat.get(name, one[:, :0]) for name in given),
    )
    return SampledEquation(draws, run, watch(run.draws), "Gibbs")
