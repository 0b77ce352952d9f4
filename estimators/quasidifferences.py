"""Minimum distance in quasidifferences, y[t] − ρ·y[t−1], over a grid for ρ."""

from typing import NamedTuple

import numpy as np

from estimators.balanced_grid import profiles
from estimators.minimum_distance import INVERTING, MomentModel, distance, inverse, weight_matrix
from estimators.moments import Moments
from estimators.search import Minima, minimise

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

    def means(self, means: np.ndarray, rho: float) -> np.ndarray:
        return (means[..., self.terms] * self.signs * rho**self.powers).sum(axis=-1)

    def slopes(self, means: np.ndarray, rho: float) -> np.ndarray:
        """The derivative of `means` in ρ."""
        return self._replace(signs=self.signs * self.powers / rho).means(means, rho)

    def __call__(self, moments: Moments, rho: float) -> Moments:
        from scipy import sparse

        count = len(self.terms)
        entries = (self.signs * rho**self.powers).ravel(), self.terms.ravel()
        shape = count, len(moments.means)
        matrix = sparse.csr_array((*entries, 4 * np.arange(count + 1)), shape=shape)
        return Moments(matrix @ moments.means, matrix @ (matrix @ moments.covariance).T)


def search_grid(
    model: MomentModel,
    differencing: Differencing,
    moments: Moments,
    samples: np.ndarray,
    grid: np.ndarray,
    weighting: str,
    box: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> Minima:
    """Minima by (sample, grid point), with ρ, the first parameter, held at each grid point.

    `samples` holds means like those of `moments`, whose covariance gives the weights. `box` is
    the parameters' start and their lower and upper bounds.
    """
    found = []
    for first in range(0, len(grid), model.width):
        rhos = grid[first : first + model.width]
        weights = [np.ones(len(differencing.terms))]
        if weighting != "equal":
            weights = [weight_matrix(differencing(moments, r).covariance, weighting) for r in rhos]
        start, lower, upper = (np.tile(side, (len(rhos), 1)) for side in box)
        start[:, 0] = lower[:, 0] = upper[:, 0] = rhos
        minima = []
        for means in samples:
            targets = np.array([differencing.means(means, rho) for rho in rhos])
            minima.append(minimise(distance(model, targets, weights), start, lower, upper))
        found.append([np.stack(field) for field in zip(*minima, strict=True)])
    return Minima(*(np.concatenate(field, axis=1) for field in zip(*found, strict=True)))


def search_balanced_grid(
    moments: Moments, samples: np.ndarray, grid: np.ndarray, weightings: tuple[str, ...]
) -> dict[str, Minima]:
    """`search_grid` for the moments of all pairs of yearly levels, in the canonical model."""
    precision = inverse(moments.covariance) if set(weightings) & set(INVERTING) else None
    found = [profiles(levels, precision, grid, weightings) for levels in symmetric(samples)]
    minima = {}
    for name in weightings:
        values, variances = (np.array([np.asarray(f[name][k]) for f in found]) for k in (0, 1))
        points = np.dstack([np.broadcast_to(grid, values.shape), variances])
        minima[name] = Minima(points, values, np.isfinite(values))
    return minima


def symmetric(triangles: np.ndarray) -> np.ndarray:
    """Symmetric matrices from their upper triangles, which lie along the last axis."""
    size = int(np.sqrt(2 * triangles.shape[-1]))
    place = np.zeros((size, size), dtype=int)
    place[np.triu_indices(size)] = np.arange(triangles.shape[-1])
    return triangles[..., np.maximum(place, place.T)]


def lowest_minima(grid: np.ndarray, values: np.ndarray) -> list[int]:
    """The place of the least value, then that of the lowest dip on the other side of ρ = 1."""
    best = int(values.argmin())
    dips = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
    opposite = dips[(grid[dips] > 1) != (grid[best] > 1)]
    return [best, *map(int, opposite[np.argsort(values[opposite])[:1]])]
