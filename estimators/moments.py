"""Sample moments and their covariance, from households that may each lack some of them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from estimators.arrays import AnyArray, namespace
from estimators.design import SurveyDesign
from estimators.routes import IN_NUMPY, Route, equal_batches
from estimators.sandwich import Clusters, sandwich

BLOCK_CELLS = 2**19


class Contributions(Protocol):
    """What each household adds to each moment.

    `block(rows)` gives the contributions by (moment, household), and which are present, or None if
    all are. It serves NumPy, and can be the argument of a compiled function.
    """

    block: Partial

    def totals(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each moment's weighted sum, and the weight of the households that have it."""


class Columns:
    """Contributions given as a matrix of (household, moment), NaN where absent."""

    def __init__(self, values: np.ndarray) -> None:
        self.seen = ~np.isnan(values)
        self.values = np.where(self.seen, values, 0.0)
        self.block = Partial(_columns, self.values, self.seen)

    def totals(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return weights @ self.values, weights @ self.seen


class Products:
    """The products of pairs of columns, by default all, formed a block of households at a time."""

    def __init__(self, values: np.ndarray, pairs: tuple[np.ndarray, ...] | None = None) -> None:
        # None rather than False, so that the choice is made when tracing.
        self.values, self.gaps = values, bool(np.isnan(values).any()) or None
        self.first: np.ndarray
        self.second: np.ndarray
        self.first, self.second = pairs or np.triu_indices(values.shape[1])
        self.block = Partial(_products, values, self.gaps, self.first, self.second)

    def totals(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums, present = np.zeros((2, self.values.shape[1], self.values.shape[1]))
        for rows in blocks(np.flatnonzero(weights), self.values.shape[1]):
            values, seen = _series(self.values, self.gaps, rows)
            sums += (values * weights[rows]) @ values.T
            present += weights[rows].sum() if seen is None else (seen * weights[rows]) @ seen.T
        return sums[self.first, self.second], present[self.first, self.second]


def _columns(values: AnyArray, seen: AnyArray, rows: AnyArray) -> tuple[AnyArray, AnyArray]:
    return values[rows].T, seen[rows].T


def _products(
    values: AnyArray, gaps: bool | None, first: AnyArray, second: AnyArray, rows: AnyArray
) -> tuple[AnyArray, AnyArray | None]:
    values, seen = _series(values, gaps, rows)
    products = values[first]
    products *= values[second]
    return products, None if seen is None else seen[first] & seen[second]


def _series(
    values: AnyArray, gaps: bool | None, rows: AnyArray
) -> tuple[AnyArray, AnyArray | None]:
    xp, values = namespace(values), values[rows].T.copy()
    if gaps is None:
        return values, None
    seen = ~xp.isnan(values)
    return xp.where(seen, values, 0.0), seen


class Moments(NamedTuple):
    """Means, and the covariance of their sampling errors."""

    means: np.ndarray
    covariance: np.ndarray


def blocks(rows: np.ndarray, width: int) -> Iterator[np.ndarray]:
    size = max(BLOCK_CELLS // width, 256)
    return (rows[first : first + size] for first in range(0, len(rows), size))


def sample_moments(
    contributions: Contributions,
    design: SurveyDesign,
    route: Route = IN_NUMPY,
) -> Moments:
    weights = design.weights
    sums, present = contributions.totals(weights)
    means = sums / present
    influence = Partial(_influence, contributions.block, means, weights)
    total = blockwise_sandwich(influence, len(means), design, route)
    covariance = total / np.outer(present, present)
    # The variance of a constant is rounding error, which would win nearly all of the weight.
    varies = np.diag(covariance) > (1e-13 * means) ** 2
    return Moments(means, covariance * np.outer(varies, varies))


def _influence(block: Partial, means: AnyArray, weights: AnyArray, rows: AnyArray) -> AnyArray:
    values, seen = block(rows)
    values -= means[:, None]
    values *= weights[rows] if seen is None else weights[rows] * seen
    return values.T


def blockwise_sandwich(
    influence: Callable[[np.ndarray], np.ndarray],
    width: int,
    design: SurveyDesign,
    route: Route = IN_NUMPY,
) -> np.ndarray:
    """The sandwich of an influence matrix too large to hold, with the factor G / (G − 1).

    For the compiled route, `influence` is a `jax.tree_util.Partial`.
    """
    count, clusters, units = len(design.weights), design.clusters, design.units
    if not route.compiled:
        return _sum_blocks_in_numpy(influence, count, width, clusters) * units / (units - 1)
    rows, begins = equal_batches(count, route.batch_size(count, width)), None
    if clusters is not None:
        rows = np.argsort(clusters.codes, kind="stable")[rows]
        begins = np.diff(clusters.codes[rows].ravel(), prepend=-1).reshape(rows.shape) != 0
    real = np.arange(rows.size).reshape(rows.shape) < count
    return np.asarray(sum_blocks(width, influence, rows, real, begins)) * units / (units - 1)


@partial(jax.jit, static_argnums=0)
def sum_blocks(
    width: int, influence: Partial, rows: jax.Array, real: jax.Array, begins: jax.Array | None
) -> jax.Array:
    """The sandwich of `rows` by (block, place), given which are no padding and begin a cluster."""

    def add(sums: tuple[AnyArray, ...], block: tuple[AnyArray, ...]) -> tuple[AnyArray, None]:
        (total, unfinished), (rows, real, begins) = sums, block
        each = influence(rows) * real[:, None]
        if begins is not None:
            codes = begins.cumsum()
            each = jax.ops.segment_sum(each, codes, len(rows) + 1).at[0].add(unfinished)
            unfinished, each = each[codes[-1]], each.at[codes[-1]].set(0.0)
        return (total + sandwich(each), unfinished), None

    zeros = jnp.zeros((width, width)), jnp.zeros(width)
    (total, unfinished), _ = jax.lax.scan(add, zeros, (rows, real, begins))
    return total + sandwich(unfinished[None])


def _sum_blocks_in_numpy(
    influence: Callable[[np.ndarray], np.ndarray], count: int, width: int, clusters: Clusters | None
) -> np.ndarray:
    total, unfinished = np.zeros((width, width)), np.zeros((1, width))
    if clusters is None:
        for rows in blocks(np.arange(count), width):
            total += sandwich(influence(rows))
        return total
    last = -1
    for rows in blocks(np.argsort(clusters.codes, kind="stable"), width):
        codes = np.append(last, clusters.codes[rows])
        starts = np.append(0, np.flatnonzero(np.diff(codes)) + 1)
        sums = np.add.reduceat(np.vstack([unfinished, influence(rows)]), starts)
        total += sandwich(sums[:-1])
        unfinished, last = sums[-1:], codes[-1]
    return total + sandwich(unfinished)
