"""The posterior of one survey's latent outcomes, from their exact conditional at each draw."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimators.sandwich import Clusters
from jaxmodels.imputation.factor import Rows
from surveyjax.imputation.standardising import rows_by_pattern


@dataclass(frozen=True, eq=False)
class LatentOutcome:
    """Given draw d of the globals, a row's outcome is normal with mean
    `centre + scale · values @ means[d, pattern]` and SD `scale · sds[d, pattern]`.
    """

    rows: Rows
    clusters: Clusters | None
    means: np.ndarray  # (draw, pattern, row)
    sds: np.ndarray  # (draw, pattern)
    centre: float
    scale: float
    seed: int

    @cached_property
    def mean(self) -> np.ndarray:
        average, mean = self.means.mean(axis=0), np.empty(len(self.rows.values))
        for pattern, members in self._blocks:
            mean[members] = self.rows.values[members] @ average[pattern]
        return self.centre + self.scale * mean

    @cached_property
    def sd(self) -> np.ndarray:
        """By the law of total variance, so it holds the globals' uncertainty too."""
        variance = (self.sds**2).mean(axis=0)[self.rows.pattern]
        spreads = [np.cov(means.T) for means in self.means.swapaxes(0, 1)]
        for pattern, members in self._blocks:
            values = self.rows.values[members]
            variance[members] += np.einsum("nr,nr->n", values @ spreads[pattern], values)
        return self.scale * np.sqrt(np.maximum(variance, 0.0))

    def draw(self, numbers: range) -> tuple[np.ndarray, np.ndarray]:
        """The numbered draws, (draw, row), and the standard normals that made them.

        A draw depends on the seed and its number alone. RandomState is used because NumPy
        promises never to change its streams.
        """
        count = len(self.rows.values)
        normals = np.stack([self._stream(1, number).standard_normal(count) for number in numbers])
        chosen = self._stream(0).permutation(len(self.means))[np.array(numbers) % len(self.means)]
        values = self.sds[chosen][:, self.rows.pattern] * normals
        for pattern, members in self._blocks:
            values[:, members] += self.means[chosen, pattern] @ self.rows.values[members].T
        return self.centre + self.scale * values, normals

    @cached_property
    def _blocks(self) -> list[tuple[int, np.ndarray]]:
        return rows_by_pattern(self.rows)

    def _stream(self, *purpose: int) -> np.random.RandomState:
        sequence = np.random.SeedSequence(self.seed, spawn_key=(100, *purpose))
        return np.random.RandomState(np.random.PCG64(sequence))
