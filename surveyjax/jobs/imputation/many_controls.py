"""The collapsed path for a model with hundreds of linear coefficients.

Where it can be done, they are integrated out of the chains and drawn exactly afterwards. Either
way the sandwich is linearised at the posterior's centre: with so many coefficients, the mode lies
several SDs from it in the slopes and the error SDs.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

import samplers
from jaxmodels.imputation import coefficients, posterior
from jaxmodels.imputation.coefficients import COEFFICIENTS, Axes, Rotated, decouples, rotate
from jaxmodels.imputation.models import Free
from jaxmodels.imputation.posterior import Draw, ImputationData, Position
from samplers.checkpoint import resumes_format_1
from samplers.curvature import Surface
from samplers.hardware import LOOP_COMPILE
from samplers.mode import root_at
from samplers.target import Layout, Target

MOST_COEFFICIENTS = 200
BLOCK = 256  # draws that are completed at once
STEP = 1e-3  # of a difference quotient, in posterior SDs


def has_many_controls(position: Position) -> bool:
    """Whether `sample` below should stand in for `samplers.sample`."""
    size = sum(np.size(position["globals"].get(name, ())) for name in COEFFICIENTS)
    return size > MOST_COEFFICIENTS and "latent" not in position and not resumes_format_1()


def sample(
    logdensity: Callable[..., Array], position: Position, *, data: ImputationData, **options: Any
) -> samplers.Run:
    """As `samplers.sample`, but the run's `mode` is the posterior's centre."""
    if refine := options.pop("refine", None):
        position, data = refine()
    if decouples(data, position["globals"]):
        return _sample_marginal(data, position["globals"], options)
    run = samplers.sample(logdensity, position, data=data, **options)
    centre, covariance = _at_mean(logdensity, Layout.of(position), data, run.draws.free)
    return dataclasses.replace(run, mode=centre, mode_covariance=covariance)


def _at_mean(
    logdensity: Callable[..., Array],
    layout: Layout,
    data: ImputationData | Rotated,
    draws: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of flat draws, and the inverse curvature there: their own covariance is noisy."""
    centre = draws.mean(axis=(0, 1))
    root = root_at(Surface(Target(logdensity, layout), data, layout.size), centre)
    return centre, root @ root.T


def _sample_marginal(problem: ImputationData, start: Free, options: dict[str, Any]) -> samplers.Run:
    completion, watch, seed = Completion(problem, start), options["watch"], options["seed"]
    options |= {"keep": None, "watch": lambda draws: watch(completion.of_chains(draws, seed))}
    marginal, rotated = coefficients.marginal_logposterior, completion.rotated
    run = samplers.sample(marginal, completion.others, data=rotated, **options)
    centre, covariance = run.mode, run.mode_covariance
    if centre is None or covariance is None:
        centre, covariance = _at_mean(marginal, completion.layout, rotated, _flat(run.draws))
    centre, covariance = completion.of_normal(centre, covariance)
    draws = completion.of_chains(run.draws, seed)
    return dataclasses.replace(run, draws=draws, mode=centre, mode_covariance=covariance)


class Completion:
    """From the other parameters to all of them, by the coefficients' exact conditional."""

    def __init__(self, problem: ImputationData, start: Free) -> None:
        self.others = {name: value for name, value in start.items() if name not in COEFFICIENTS}
        self.layout = Layout.of(self.others)
        self.rotated, axes = rotate(problem, start)
        unknowns = len(coefficients.unknown_names(self.others, self.rotated))
        self._shape = unknowns, len(self.rotated.overlap)
        self._shared = jax.device_put((self.rotated, axes, problem))

    def of_chains(self, draws: Free, seed: int) -> Draw:
        """A draw's normals depend on the seed, its chain and its number alone."""
        others = _flat(draws)
        chains, count, _ = others.shape
        streams = np.random.SeedSequence(seed, spawn_key=(102,)).spawn(chains)
        normals = [np.random.default_rng(s).standard_normal((count, *self._shape)) for s in streams]
        found = self._complete(np.concatenate(others), np.concatenate(normals))
        return jax.tree.map(lambda leaf: leaf.reshape(chains, count, *leaf.shape[1:]), found)

    def of_normal(self, centre: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, ...]:
        """The centre and covariance of all parameters given the others', by the delta method."""
        size = len(centre) + self._shape[0] * self._shape[1]
        moves = np.vstack([np.eye(size), -np.eye(len(centre), size), np.zeros(size)])
        others = centre + STEP * moves[:, : len(centre)] @ np.linalg.cholesky(covariance).T
        free = self._complete(others, moves[:, len(centre) :].reshape(-1, *self._shape)).free
        root = free[:size] - free[-1]
        root[: len(centre)] = (free[: len(centre)] - free[size:-1]) / (2 * STEP)
        return free[-1].copy(), root.T @ root

    def _complete(self, others: np.ndarray, normals: np.ndarray) -> Draw:
        count = len(others)
        blocks = np.arange(count + -count % BLOCK).clip(max=count - 1).reshape(-1, BLOCK)
        found = [_complete(self.layout, others[at], normals[at], *self._shared) for at in blocks]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *found)


@partial(jax.jit, static_argnums=0, compiler_options=LOOP_COMPILE)
def _complete(
    layout: Layout,
    others: Array,
    normals: Array,
    rotated: Rotated,
    axes: Axes,
    problem: ImputationData,
) -> Draw:
    def one(flat: Array, normals: Array) -> Draw:
        free = coefficients.completed(layout.unflatten(flat), normals, rotated, axes)
        return posterior.keep_draw({"globals": free}, problem)

    return jax.vmap(one)(others, normals)


def _flat(draws: Free) -> np.ndarray:
    """(chain, draw, parameter), in the order of `Layout`."""
    leaves = jax.tree.leaves(draws)
    return np.concatenate([leaf.reshape(*leaf.shape[:2], -1) for leaf in leaves], axis=-1)
