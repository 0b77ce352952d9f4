"""Sample moments and their covariance, from households that may each lack some of them."""

from typing import NamedTuple, Protocol

import numpy as np
from jax.tree_util import Partial

from estimators.arrays import AnyArray, namespace
from estimators.blockwise import blocks, blockwise_sandwich
from estimators.design import SurveyDesign
from estimators.routes import IN_NUMPY, Route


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


def influence_through(
    contributions: Contributions, weights: np.ndarray, sensitivity: np.ndarray
) -> np.ndarray:
    """Each household's influence on estimates with this `sensitivity`, by (moment, estimate)."""
    sums, present = contributions.totals(weights)
    means, through = sums / present, sensitivity / present[:, None]
    parts = blocks(np.arange(len(weights)), len(means))
    return np.vstack([_influence(contributions.block, means, weights, x) @ through for x in parts])


def _influence(block: Partial, means: AnyArray, weights: AnyArray, rows: AnyArray) -> AnyArray:
    values, seen = block(rows)
    values -= means[:, None]
    values *= weights[rows] if seen is None else weights[rows] * seen
    return values.T


def symmetric(triangles: AnyArray) -> AnyArray:
    """Symmetric matrices from their upper triangles, which lie along the last axis."""
    size = int(np.sqrt(2 * triangles.shape[-1]))
    place = np.zeros((size, size), dtype=int)
    place[np.triu_indices(size)] = np.arange(triangles.shape[-1])
    return triangles[..., np.maximum(place, place.T)]
