"""Sample moments and their covariance, from households that may each lack some of them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from estimators.sandwich import Clusters, sandwich

BLOCK_CELLS = 2**19


class Contributions(Protocol):
    """What each household adds to each moment."""

    def totals(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each moment's weighted sum, and the weight of the households that have it."""

    def block(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Contributions by (moment, household), and which are present, or None if all are."""


class Columns:
    """Contributions given as a matrix of (household, moment), NaN where absent."""

    def __init__(self, values: np.ndarray) -> None:
        self.seen = ~np.isnan(values)
        self.values = np.where(self.seen, values, 0.0)

    def totals(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return weights @ self.values, weights @ self.seen

    def block(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        return self.values[rows].T, self.seen[rows].T


class Products:
    """The products of pairs of columns, by default all, formed a block of households at a time."""

    def __init__(self, values: np.ndarray, pairs: tuple[np.ndarray, ...] | None = None) -> None:
        self.values, self.complete = values, not np.isnan(values).any()
        self.first: np.ndarray
        self.second: np.ndarray
        self.first, self.second = pairs or np.triu_indices(values.shape[1])

    def totals(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums, present = np.zeros((2, self.values.shape[1], self.values.shape[1]))
        for rows in blocks(np.flatnonzero(weights), self.values.shape[1]):
            values, seen = self._series(rows)
            sums += (values * weights[rows]) @ values.T
            present += weights[rows].sum() if seen is None else (seen * weights[rows]) @ seen.T
        return sums[self.first, self.second], present[self.first, self.second]

    def block(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        values, seen = self._series(rows)
        products = values[self.first]
        products *= values[self.second]
        return products, None if seen is None else seen[self.first] & seen[self.second]

    def _series(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        values = np.ascontiguousarray(self.values[rows].T)
        if self.complete:
            return values, None
        seen = ~np.isnan(values)
        return np.where(seen, values, 0.0), seen


class Moments(NamedTuple):
    """Means, and the covariance of their sampling errors."""

    means: np.ndarray
    covariance: np.ndarray


def blocks(rows: np.ndarray, width: int) -> Iterator[np.ndarray]:
    size = max(BLOCK_CELLS // width, 256)
    return (rows[first : first + size] for first in range(0, len(rows), size))


def sample_moments(
    contributions: Contributions, weights: np.ndarray, clusters: Clusters | None = None
) -> Moments:
    sums, present = contributions.totals(weights)
    means = sums / present

    def influence(rows: np.ndarray) -> np.ndarray:
        values, seen = contributions.block(rows)
        values -= means[:, None]
        values *= weights[rows] if seen is None else weights[rows] * seen
        return values.T

    total = blockwise_sandwich(influence, len(weights), len(means), clusters)
    covariance = total / np.outer(present, present)
    # The variance of a constant is rounding error, which would win nearly all of the weight.
    varies = np.diag(covariance) > (1e-13 * means) ** 2
    return Moments(means, covariance * np.outer(varies, varies))


def blockwise_sandwich(
    influence: Callable[[np.ndarray], np.ndarray], count: int, width: int, clusters: Clusters | None
) -> np.ndarray:
    """The sandwich of an influence matrix too large to hold, with the factor G / (G − 1)."""
    total, unfinished = np.zeros((width, width)), np.zeros((1, width))
    if clusters is None:
        for rows in blocks(np.arange(count), width):
            total += sandwich(influence(rows))
        return total * count / (count - 1)
    last = -1
    for rows in blocks(np.argsort(clusters.codes, kind="stable"), width):
        codes = np.append(last, clusters.codes[rows])
        starts = np.append(0, np.flatnonzero(np.diff(codes)) + 1)
        sums = np.add.reduceat(np.vstack([unfinished, influence(rows)]), starts)
        total += sandwich(sums[:-1])
        unfinished, last = sums[-1:], codes[-1]
    return (total + sandwich(unfinished)) * clusters.count / (clusters.count - 1)


def resampled_weights(
    weights: np.ndarray, clusters: Clusters | None, replications: int, seed: int
) -> Iterator[np.ndarray]:
    """The households' weights in each bootstrap sample of households, or of clusters."""
    rng, units = np.random.default_rng(seed), clusters.count if clusters else len(weights)
    for _ in range(replications):
        counts = np.bincount(rng.integers(units, size=units), minlength=units)
        yield weights * (counts[clusters.codes] if clusters else counts)


def resampled_means(
    contributions: Contributions, samples: Iterator[np.ndarray], means: np.ndarray
) -> np.ndarray:
    """The moments of each bootstrap sample. One that a sample lacks keeps its value in `means`."""
    totals = map(contributions.totals, samples)
    return np.array([np.divide(a, b, out=means.copy(), where=b > 0) for a, b in totals])
