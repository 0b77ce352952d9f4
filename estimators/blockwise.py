"""The covariance under a survey's design, of an influence matrix too large to hold at once.

Beside `SurveyDesign` itself, this is the one place that reads a design's clusters.
"""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from estimators.arrays import AnyArray, namespace
from estimators.design import SurveyDesign
from estimators.routes import IN_NUMPY, Route, equal_batches
from estimators.sandwich import Clusters, sandwich

BLOCK_CELLS = 2**19
Influence = Callable[[AnyArray], AnyArray]  # of some rows, by (row, estimate)


def blocks(rows: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """The rows in runs that stay in the cache, when each has `width` numbers."""
    size = max(BLOCK_CELLS // width, 256)
    return (rows[first : first + size] for first in range(0, len(rows), size))


def blockwise_sandwich(
    influence: Influence, width: int, design: SurveyDesign, route: Route = IN_NUMPY
) -> np.ndarray:
    """The covariance from `influence(rows)`, of `width` columns, with the factor G / (G − 1).

    For the compiled route, `influence` is a `jax.tree_util.Partial`.
    """
    count, strata, replicates = len(design.weights), design.strata, design.replicates
    if replicates is not None:
        totals = _replicate_totals(influence, width, replicates.factors(), route)
        return sandwich(replicates.deviations(totals[1:], totals[0]))
    if strata is None:
        total = _sum_squares(influence, count, width, design.clusters, route)
        return total * design.units / (design.units - 1)

    def cross_products(scales: np.ndarray, sets: Clusters) -> np.ndarray:
        return _sum_squares(Partial(_scaled, influence, scales), count, width, sets, route)

    return strata.covariance(design.unit_codes, cross_products)


def _scaled(influence: Influence, factors: AnyArray, rows: AnyArray) -> AnyArray:
    return influence(rows) * factors[rows, None]


def _replicate_totals(
    influence: Influence, width: int, ratios: np.ndarray, route: Route
) -> np.ndarray:
    """The sums of the influence in the full sample, and then in each replicate."""
    count = ratios.shape[1]
    if route.compiled:
        rows = equal_batches(count, route.batch_size(count, width + len(ratios)))
        real = np.arange(rows.size).reshape(rows.shape) < count
        return np.asarray(replicate_blocks(influence, ratios, rows, real))
    parts = blocks(np.arange(count), width)
    return np.asarray(sum(_block_totals(influence, ratios, rows, rows >= 0) for rows in parts))


@jax.jit
def replicate_blocks(
    influence: Partial, ratios: jax.Array, rows: jax.Array, real: jax.Array
) -> jax.Array:
    return jax.lax.map(lambda block: _block_totals(influence, ratios, *block), (rows, real)).sum(0)


def _block_totals(
    influence: Influence, ratios: AnyArray, rows: AnyArray, real: AnyArray
) -> AnyArray:
    each = influence(rows) * real[:, None]
    return namespace(each).vstack([each.sum(axis=0), ratios[:, rows] @ each])


def _sum_squares(
    influence: Influence, count: int, width: int, clusters: Clusters | None, route: Route
) -> np.ndarray:
    """The cross-products of the clusters' totals."""
    if not route.compiled:
        return _sum_blocks_in_numpy(influence, count, width, clusters)
    rows, begins = equal_batches(count, route.batch_size(count, width)), None
    if clusters is not None:
        rows = np.argsort(clusters.codes, kind="stable")[rows]
        begins = np.diff(clusters.codes[rows].ravel(), prepend=-1).reshape(rows.shape) != 0
    real = np.arange(rows.size).reshape(rows.shape) < count
    return np.asarray(sum_blocks(width, influence, rows, real, begins))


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
    influence: Influence, count: int, width: int, clusters: Clusters | None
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
