"""Minimum distance in quasidifferences, y[t] − ρ·y[t−1], over a grid for ρ."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from estimators.arrays import AnyArray, namespace
from estimators.income.balanced_grid import GRID_BATCH, Profile, profiles_of_samples
from estimators.minimum_distance import (
    INVERTING,
    DistanceEstimate,
    MomentModel,
    SingularWeightsError,
    distance,
    inverse,
    sandwich_covariance,
    sensitivity_to_moments,
    weigh,
    weight_matrix,
)
from estimators.moments import Moments, symmetric
from estimators.routes import IN_NUMPY, Route, equal_batches, in_batches, largest_array, placed
from estimators.search import MOST_STEPS, Box, Minima, descend

REFINED_ERROR, REFINED_POINTS = 1e-6, 25
# Minima by (sample, grid point), from samples of moments and one grid, or a grid for each sample.
Search = Callable[[np.ndarray, np.ndarray], Minima]

# Chiparawasha and Hryshko, section 3.5.
PAPER_GRID = np.concatenate(
    [
        np.linspace(0.3, 0.5, 5),
        np.linspace(0.5, 0.7, 11)[1:],
        np.linspace(0.7, 1.1, 71)[1:],
        np.linspace(1.1, 1.4, 16)[1:],
    ]
)


class Differencing(NamedTuple):
    """Each new moment is a sum of four given ones, `terms`, times `signs`·ρ**`powers`."""

    terms: np.ndarray
    signs: np.ndarray
    powers: np.ndarray

    def means(self, means: AnyArray, rho: AnyArray) -> AnyArray:
        return (means[..., self.terms] * self.signs * rho**self.powers).sum(axis=-1)

    def slopes(self, means: np.ndarray, rho: float) -> np.ndarray:
        """The derivative of `means` in ρ."""
        return self._replace(signs=self.signs * self.powers / rho).means(means, rho)

    def pulled_back(self, sensitivity: np.ndarray, rho: float, count: int) -> np.ndarray:
        """A sensitivity to the new moments, as one to the `count` given ones."""
        given = np.zeros((count, sensitivity.shape[1]))
        factors = self.signs * rho**self.powers
        np.add.at(given, self.terms, factors[..., None] * sensitivity[:, None])
        return given

    def __call__(self, moments: Moments, rho: AnyArray) -> Moments:
        if namespace(rho) is jnp:
            half = self.means(moments.covariance, rho)
            return Moments(self.means(moments.means, rho), self.means(half.T, rho))
        from scipy import sparse

        count = len(self.terms)
        entries = (self.signs * rho**self.powers).ravel(), self.terms.ravel()
        shape = count, len(moments.means)
        matrix = sparse.csr_array((*entries, 4 * np.arange(count + 1)), shape=shape)
        return Moments(matrix @ moments.means, matrix @ (matrix @ moments.covariance).T)


class Quasidifferences(NamedTuple):
    """A model of quasidifferences, their map from levels, and the `moments` of levels.

    The covariance of those moments gives the weights at each ρ, for every bootstrap sample too.
    """

    model: MomentModel
    differencing: Differencing
    moments: Moments

    def weights(self, rho: AnyArray, weighting: str) -> AnyArray:
        if weighting == "equal":
            return np.ones(len(self.differencing.terms))
        return weight_matrix(self.differencing(self.moments, rho).covariance, weighting)


def search_grid(
    problem: Quasidifferences, weighting: str, box: Box, samples: np.ndarray, grid: np.ndarray
) -> Minima:
    """A `Search` for any model. ρ, the first parameter, is held at each grid point."""
    count, points = len(samples), grid.shape[-1]
    # A task is one ρ, and so one matrix of weights, with the numbers of the samples that use it.
    sharing, cells = count if grid.ndim == 1 else 1, 0
    if box.route.compiled:
        moments = len(problem.differencing.terms)
        one = distance(problem.model, np.ones((1, moments)), [np.ones(moments)])
        cells = largest_array(one.evaluate, box.starts[0], 0)
        sharing = box.route.batch_size(sharing, cells)
        cells = sharing * cells + (weighting != "equal") * moments * samples.shape[1]
    groups = equal_batches(count, sharing)
    tasks = np.broadcast_to(grid, (len(groups), points)).ravel(), groups.repeat(points, axis=0)
    if box.route.compiled:
        size = box.route.batch_size(len(tasks[0]), cells)
        calls = -(-len(tasks[0]) // size)
        shared = placed((problem, samples, box.starts[0], box.lower, box.upper), calls)
        minima, regular = in_batches(partial(search_tasks, weighting, *shared), size, *tasks)
        if not regular.all():
            raise SingularWeightsError
    else:
        minima = _search_tasks_in_numpy(problem, weighting, box, samples, *tasks)
    sample, point = np.ogrid[:count, :points]
    return minima.take((sample // sharing * points + point, sample % sharing))


@partial(jax.jit, static_argnums=0)
def search_tasks(
    weighting: str,
    problem: Quasidifferences,
    samples: jax.Array,
    start: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
    rhos: jax.Array,
    groups: jax.Array,
) -> tuple[Minima, jax.Array]:
    """Minima by (task, sample of its group), and whether each task's weights could be formed."""

    def task(rho: jax.Array, group: jax.Array) -> tuple[Minima, jax.Array]:
        weights = problem.weights(rho, weighting)
        targets = problem.differencing.means(samples[group], rho)
        box = (jnp.tile(side.at[0].set(rho), (len(group), 1)) for side in (start, lower, upper))
        objective = distance(problem.model, targets, [weights])
        minima = descend(objective, MOST_STEPS, *box, jnp.arange(len(group)))
        return minima, ~jnp.isnan(weights).any()

    return jax.vmap(task)(rhos, groups)


def _search_tasks_in_numpy(
    problem: Quasidifferences,
    weighting: str,
    box: Box,
    samples: np.ndarray,
    rhos: np.ndarray,
    groups: np.ndarray,
) -> Minima:
    by_block, width = [], problem.model.width
    for first in range(0, len(rhos), width):
        block = rhos[first : first + width]
        distinct = block[:1] if weighting == "equal" else block
        weights = [problem.weights(rho, weighting) for rho in distinct]
        starts = np.tile(box.starts[0], (len(block), 1))
        starts[:, 0] = block
        held, minima = box.holding(np.arange(starts.shape[1]) == 0, starts), []
        for numbers in groups[first : first + width].T:
            targets = np.array(list(map(problem.differencing.means, samples[numbers], block)))
            minima.append(held.descend(distance(problem.model, targets, weights), starts))
        by_block.append([np.stack(field, axis=1) for field in zip(*minima, strict=True)])
    return Minima(*map(np.concatenate, zip(*by_block, strict=True)))


def search_balanced_grid(
    moments: Moments,
    samples: np.ndarray,
    grid: np.ndarray,
    weightings: tuple[str, ...],
    route: Route = IN_NUMPY,
) -> dict[str, Minima]:
    """A `Search` under each weighting, for all pairs of yearly levels in the canonical model."""
    precision = inverse(moments.covariance) if set(weightings) & set(INVERTING) else None
    levels, precision = symmetric(samples), jax.device_put(precision)

    def batch(levels: np.ndarray, grid: np.ndarray = grid) -> dict[str, Profile]:
        return profiles_of_samples(levels, precision, grid, weightings)

    periods, grids = levels.shape[1], [grid] if grid.ndim == 2 else []
    depth = periods if grids and precision is not None else 4
    size = route.batch_size(len(samples), GRID_BATCH * depth * periods**2)
    if not route.compiled and (grids or precision is None):
        size = 1  # with no weights to share, a batch saves a CPU less than it costs to compile
    minima = {}
    for name, (values, variances) in in_batches(batch, size, levels, *grids).items():
        points = np.dstack([np.broadcast_to(grid, values.shape), variances])
        minima[name] = Minima(points, np.asarray(values), np.isfinite(values))
    return minima


def refined(
    search: Search, samples: np.ndarray, grid: np.ndarray, places: np.ndarray, best: Minima
) -> Minima:
    """Each sample's minimum on ever finer grids, between the neighbours of its best point."""
    rows = np.arange(len(samples))
    grids, best = np.tile(grid, (len(rows), 1)), best.take(rows)
    while True:
        low, high = (grids[rows, (places + k).clip(0, grids.shape[1] - 1)] for k in (-1, 1))
        # The best point lies within half a step of the minimum; on finer steps rounding decides.
        if not (going := (high - low) / 4 >= REFINED_ERROR).any():
            return best
        # Samples that have ended stay in, so that shapes do not change.
        grids = np.linspace(low, high, REFINED_POINTS, axis=1)
        finer = search(samples, grids)
        places = finer.values.argmin(axis=1)
        finer = finer.take((rows, places))
        better = going & (finer.values < best.values)
        for kept, new in zip(best, finer, strict=True):
            kept[better] = new[better]


class GridEstimate(NamedTuple):
    """A grid search's estimate, its `profile` along the grid, and the lowest `minima` in order.

    The rest are at the estimate: the moments of quasidifferences, their shifts, and the Jacobian of
    the residuals.
    """

    estimate: DistanceEstimate
    profile: Minima
    minima: Minima
    moments: Moments
    shifts: np.ndarray
    jacobian: np.ndarray


def fit_grid(
    problem: Quasidifferences,
    weighting: str,
    search: Search,
    grid: np.ndarray,
    refine: bool,
    resampled: np.ndarray | None,
    shifts: np.ndarray,
) -> GridEstimate:
    """The lowest minimum over ρ. Each bootstrap sample in `resampled` repeats the whole search."""
    model, differencing, moments = problem
    samples = moments.means[None] if resampled is None else np.vstack([moments.means, resampled])
    on_grid = search(samples, grid)
    dips = lowest_minima(grid, on_grid.values[0])
    owners = np.append([0] * len(dips), np.arange(1, len(samples)))
    places = np.append(dips, on_grid.values[1:].argmin(axis=1))
    best = on_grid.take((owners, places))
    if refine:
        best = refined(search, samples[owners], grid, places, best)
    minima = best.take(best.values[: len(dips)].argsort(kind="stable"))

    point = minima.points[0]
    mapped, jacobian = differencing(moments, point[0]), model.at(point)[1]
    jacobian[:, 0] -= differencing.slopes(moments.means, point[0])
    free = slice(int(len(grid) == 1), None)  # a grid of one point holds ρ fixed
    jacobian = jacobian[:, free]
    weighted = weigh(weight_matrix(mapped.covariance, weighting), jacobian)
    shifts = differencing.means(shifts, point[0])
    sensitivity = np.zeros((len(weighted), len(point)))
    sensitivity[:, free] = sensitivity_to_moments(jacobian, weighted)
    responses = shifts @ sensitivity
    if resampled is None:
        covariance = np.zeros((len(point), len(point)))
        covariance[free, free] = sandwich_covariance(jacobian, weighted, mapped.covariance)
        estimate = DistanceEstimate.at(minima.take(0), covariance, responses)._replace(
            sensitivity=differencing.pulled_back(sensitivity, point[0], len(moments.means))
        )
    else:
        estimate = DistanceEstimate.at(minima.take(0), best.take(slice(len(dips), None)), responses)
    return GridEstimate(estimate, on_grid.take(0), minima, mapped, shifts, jacobian)


def lowest_minima(grid: np.ndarray, values: np.ndarray) -> list[int]:
    """The place of the least value, then that of the lowest dip on the other side of ρ = 1."""
    best = int(values.argmin())
    dips = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
    opposite = dips[(grid[dips] > 1) != (grid[best] > 1)]
    return [best, *map(int, opposite[np.argsort(values[opposite])[:1]])]
