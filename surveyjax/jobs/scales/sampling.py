"""Running the gradient kernel or the chapter's Gibbs sweep, from the maximum of the likelihood."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

import samplers
from estimators.expenditure_system import Maximum
from jaxmodels.scales import collapsed, conditionals
from jaxmodels.scales.system import Restriction, subsistence
from samplers.geometry import DISPERSION
from surveyjax.jobs.scales.cells import PooledCells
from surveyjax.options import ChainOptions, Lengths

# Warm-up, and iterations for each kept draw, so that kept draws are nearly independent.
LENGTHS = {
    "auto": (200, 1),
    "hmc": (150, 1),
    "nuts": (150, 1),
    "gimala": (1000, 10),
    "mala": (1000, 10),
    "gibbs": (500, 3),
}
FIRST_CHECK = 600
SUBROUTINE_STEPS = 35  # as in the chapter

FACE_VALUE_SWEEP = (
    samplers.Exact(conditionals.draw_precision),
    samplers.Exact(conditionals.draw_levels),
    samplers.Exact(conditionals.draw_slopes),
)
SWEEP = (
    samplers.Exact(conditionals.draw_latent),
    *FACE_VALUE_SWEEP,
    samplers.Metropolis(
        "log_odds",
        conditionals.purchase_logdensity,
        scale=conditionals.purchase_scale,
        repeats=SUBROUTINE_STEPS,
    ),
)


def run_chains(
    pooled: PooledCells,
    maximum: Maximum,
    restriction: Restriction | None,
    sampler: str,
    chains: ChainOptions,
    *,
    face_value: bool,
    watch: Callable[[Any], Any],
) -> samplers.Run:
    lengths = Lengths(*LENGTHS[sampler], FIRST_CHECK)
    cells, system = pooled.cells, maximum.system
    start = {"slope": system.slope}
    if not face_value:
        start["log_odds"] = np.log((cells.buyers + 1) / (cells.others + 1))

    if sampler == "gibbs":
        run = chains.gibbs(
            FACE_VALUE_SWEEP if face_value else SWEEP,
            lambda rng: _gibbs_start(start, pooled, maximum, restriction, rng.spawn(1)[0]),
            lengths,
            data=conditionals.Augmented(
                cells, pooled.rows, pooled.is_row, conditionals.ConjugatePrior(), restriction
            ),
            keep=conditionals.keep_draw,
            watch=watch,
        )
        # Exact steps always accept, so only the rate of the last step says anything.
        return dataclasses.replace(run, acceptance_rate=run.acceptance_rate[:, -1])

    n_types, n_goods = system.mean.shape
    start["log_diagonal"] = np.zeros((n_types, n_goods))
    start["lower"] = np.zeros((n_types, n_goods * (n_goods - 1) // 2))
    if restriction is None:
        start["mean"] = system.mean
    else:
        needs, start["slope"] = _inside(system.level, system.slope, restriction)
        start["room"] = needs / restriction.width
    root = np.linalg.cholesky(np.linalg.inv(system.covariance))
    return chains.sample(
        collapsed.logposterior,
        start,
        lengths,
        data=collapsed.ScalesData.of(cells, root, restriction),
        sampler=sampler,
        preconditioner="dense",
        keep=collapsed.keep_draw,
        watch=watch,
    )


def _gibbs_start(
    centre: dict[str, np.ndarray],
    pooled: PooledCells,
    maximum: Maximum,
    restriction: Restriction | None,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    cells, system = pooled.cells, maximum.system
    cut, size = system.mean.size, system.mean.size + system.slope.size
    shift = (
        DISPERSION * np.linalg.cholesky(maximum.covariance[:size, :size]) @ rng.normal(size=size)
    )
    level, slope = system.level + shift[:cut].reshape(system.mean.shape), system.slope + shift[cut:]
    if restriction is not None:
        level, slope = restriction.likelihood_values(*_inside(level, slope, restriction))
    omega = system.purchase[:, :, None] * system.covariance * system.purchase[:, None]
    start = {
        "level": level,
        "slope": slope,
        "precision": np.linalg.inv(omega),
        "completed": np.tensordot(cells.types.T, cells.products, 1),
    }
    if "log_odds" in centre:
        spread = np.sqrt(1 / (cells.buyers + 1) + 1 / (cells.others + 1))
        start["log_odds"] = rng.normal(centre["log_odds"], DISPERSION * spread)
    return start


def _inside(
    level: np.ndarray, slope: np.ndarray, restriction: Restriction
) -> tuple[np.ndarray, np.ndarray]:
    """Subsistence and slopes that the restriction allows, near the given curves."""
    level, slope = restriction.stretch(level, slope)
    slope = slope / max(1.0, slope.sum() / 0.98)
    needs = subsistence(level - restriction.mean_income * slope, slope)
    return np.maximum(needs, restriction.width), slope
