"""Each household's conditional law on a fine grid, and the short quadrature rules that it gives.

A household's rule is the Gauss rule of its own law at one point of the parameters. For a normal law
that is adaptive Gauss-Hermite quadrature. A skewed law, or one with two modes, gets its nodes where
its mass lies. At that point the rule is exact, and near it only the ratio of two densities has to
resemble a polynomial.

Gauss rules would all err the same way, and their errors would add up over the households. So half
of the rules lean left and half right, as Radau's do, and their errors cancel: five nodes then give
a survey's likelihood as well as nine.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmodels.imputation.quadrature import SCORES, Rule

# From places to log-densities, both by (node, household).
LogDensities = Callable[[np.ndarray], np.ndarray]

GRID_SIZES = (48, 48, 96, 192, 384)  # each grid is centred on the peaks that the last one found
REACH, BEND = 3.6, 3.0  # a grid is even within BEND widths, and ends at BEND·sinh(REACH) of them
MOST_ERROR = 1e-5  # of the grid's log-integrals, on average
NEGLIGIBLE = 1e-10  # a share of a law
# A lean of 1 cancels the error in the first power that a Gauss rule misses, and overshoots a little
# in the higher ones.
LEAN, GOLDEN = 0.96, (5**0.5 - 1) / 2
STRAIGHT = 0.45  # the SDs within which a rule's variable is linear, at an excess kurtosis of one
BLOCK = 2048  # households, so that working arrays stay in the cache


class Conditionals(NamedTuple):
    """Laws on the grids `centre + width · points`. The `shares` are by (point, household)."""

    centre: np.ndarray
    width: np.ndarray
    shares: np.ndarray
    log_integral: np.ndarray

    @classmethod
    def of(cls, log_densities: LogDensities, households: int) -> "Conditionals":
        """On the first grid whose odd and even points agree."""
        centre, width = np.zeros(households), np.ones(households)
        for size in GRID_SIZES:
            found = cls.on_grid(log_densities, centre, width, size)
            # The trapezium rule's error is about the square of that with twice the step.
            if np.mean((2 * found.shares[::2].sum(axis=0) - 1) ** 2) < MOST_ERROR:
                break
            points, spacing = _grid(size)
            heights = found.shares / spacing[:, None]
            peak = points[heights.argmax(axis=0)]
            reach = np.max(abs(points[:, None] - peak) * (found.shares > NEGLIGIBLE), axis=0)
            zoom = np.maximum(1 / (heights.max(axis=0) * np.sqrt(2 * np.pi)), reach / points[-2])
            centre, width = centre + width * peak, width * zoom
        return found

    @classmethod
    def on_grid(
        cls, log_densities: LogDensities, centre: np.ndarray, width: np.ndarray, size: int
    ) -> "Conditionals":
        points, spacing = _grid(size)
        shares = log_densities(centre + width * points[:, None])
        np.maximum(shares, -1e300, out=shares)
        top = shares.max(axis=0)
        shares -= top
        np.exp(shares, out=shares)
        shares *= spacing[:, None]
        total = shares.sum(axis=0)
        shares /= total
        return cls(centre, width, shares, top + np.log(total * width))

    def errors_of(self, rule: Rule, log_densities: LogDensities) -> np.ndarray:
        """Each household's log-integral of other densities by a rule, less that on its grid."""
        exact = self.on_grid(log_densities, self.centre, self.width, len(self.shares)).log_integral
        terms = log_densities(rule.places) + rule.log_weights - exact
        return np.asarray(np.log(np.exp(terms.clip(-300, 300)).sum(axis=0)))

    def parts(self, count: int) -> Iterator[tuple[Rule, np.ndarray]]:
        """The grids, `count` points at a time: each part as a rule, with its share of the law."""
        points, spacing = _grid(len(self.shares))
        peaks = points[self.shares.argmax(axis=0)]
        used = np.flatnonzero(self.shares.max(axis=1) > NEGLIGIBLE)
        for first in range(0, len(used), count):
            own = used.take(range(first, first + count), mode="clip")
            shares = self.shares[own] * (np.arange(first, first + count) < len(used))[:, None]
            # A point of no weight may lie where the density is not defined.
            counts = shares > NEGLIGIBLE
            places = self.centre + self.width * np.where(counts, points[own, None], peaks)
            log_weights = np.where(counts, np.log(spacing[own, None]), -500.0)
            yield Rule(places, log_weights), (shares * counts).sum(axis=0)

    def rule(self, log_densities: LogDensities, count: int) -> Rule:
        """With `count` nodes for each household."""
        points, _ = _grid(len(self.shares))
        parts = [_gauss_rules(points, shares, count) for shares in self._blocks()]
        nodes, weights = (np.hstack(each) for each in zip(*parts, strict=True))
        places = self.centre + self.width * nodes
        log_weights = np.log(weights) + self.log_integral - log_densities(places)
        # A node of no weight may lie where the density is not defined, so it joins the weightiest.
        is_idle = ~np.isfinite(log_weights) | (weights < NEGLIGIBLE)
        best = np.take_along_axis(places, weights.argmax(axis=0)[None], axis=0)
        return Rule(np.where(is_idle, best, places), np.where(is_idle, -np.inf, log_weights))

    def quantiles(self) -> np.ndarray:
        """The places below which the normal `SCORES` put their probability: (score, household)."""
        points, _ = _grid(len(self.shares))
        found = np.hstack([_quantiles(points, shares) for shares in self._blocks()])
        return np.asarray(self.centre + self.width * found)

    def skewness_and_kurtosis(self) -> tuple[np.ndarray, np.ndarray]:
        _, _, skewness, kurtosis = _moments(_grid(len(self.shares))[0], self.shares)
        return skewness, kurtosis

    def _blocks(self) -> Iterator[np.ndarray]:
        return (self.shares[:, at : at + BLOCK] for at in range(0, len(self.centre), BLOCK))


def by_mean_and_sd(
    on_score: np.ndarray, on_square: np.ndarray, skewness: np.ndarray, kurtosis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A statistic's derivatives by a row's mean and SD, from its covariances with z and z².

    Stein's lemma makes the two pairs equal for a normal z. For any other law they follow from
    the statistic's regression on z and z², which are then correlated.
    """
    square = (on_square - skewness * on_score) / (kurtosis - 1 - skewness**2)
    return on_score - skewness * square, 2 * square


def _grid(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Points that spread out into the tails, and the space that each stands for."""
    angles, step = np.linspace(-REACH, REACH, size, retstep=True)
    return BEND * np.sinh(angles), BEND * np.cosh(angles) * step


def _moments(points: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean, SD, skewness and kurtosis."""
    mean, second, third, fourth = points ** np.arange(1, 5)[:, None] @ shares
    variance = np.maximum(second - mean**2, 1e-12)
    fourth += mean * (6 * mean * second - 4 * third - 3 * mean**3)
    third += mean * (2 * mean**2 - 3 * second)
    return mean, np.sqrt(variance), third / variance**1.5, fourth / variance**2


def _gauss_rules(points: np.ndarray, shares: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Nodes and weights, by Lanczos's recurrence and then Golub and Welsch (1969).

    Heavy tails would draw the nodes away from the peak, so the rule is in a variable that is the
    more like a logarithm, the heavier they are in the typical household.
    """
    mean, sd, _, kurtosis = _moments(points, shares)
    unit = sd * STRAIGHT / np.sqrt(np.clip(np.median(kurtosis) - 3, 1e-5, 2))
    points = np.arcsinh((points[:, None] - mean) / unit)
    jacobi = np.zeros((shares.shape[1], count, count))
    now, before, size = np.sqrt(shares), np.zeros_like(shares), np.zeros(shares.shape[1])
    for degree in range(count):
        ahead = points * now - size * before
        jacobi[:, degree, degree] = level = np.einsum("ph,ph->h", ahead, now)
        ahead -= level * now
        size = np.sqrt(np.einsum("ph,ph->h", ahead, ahead))
        jacobi[:, degree + 1 : degree + 2, degree] = size[:, None]
        before, now = now, ahead / np.maximum(size, 1e-150)
    # The golden ratio's multiples follow no pattern that a table's order might have.
    jacobi[:, -1, -1] += size * np.where(np.arange(len(size)) * GOLDEN % 1 < 0.5, LEAN, -LEAN)
    nodes, vectors = np.linalg.eigh(jacobi)
    return mean + unit * np.sinh(nodes.T), np.maximum(vectors[:, 0].T ** 2, 1e-300)


def _quantiles(points: np.ndarray, shares: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    scores = ndtri((np.cumsum(shares, axis=0) - shares / 2).clip(1e-12, 1 - 1e-12))
    scores[0], scores[-1] = -8, 8
    # With the households' scores laid end to end, one interpolation serves them all.
    offsets = 20.0 * np.arange(shares.shape[1])[:, None]
    known = (scores.T + offsets).ravel(), np.tile(points, len(offsets))
    return np.asarray(np.interp(SCORES + offsets, *known).T)
