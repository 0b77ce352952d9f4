"""A survey's replicate weights, and the variance that estimates on them imply."""

from dataclasses import dataclass, field, replace

import jax
import numpy as np

from estimators.arrays import AnyArray, namespace

PROBE_ROWS = 4000  # enough, as a rule, to show that the replicates have full rank
RANK_TOLERANCE = 1e-5  # that of R's survey


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Replicates:
    """Each replicate's weights as `ratios` to the full sample's, by (replicate, row).

    A variance is the sum over replicates of `scales` times squared deviations. These are taken
    from the full sample's estimate if `mse`, and otherwise from the replicates' mean.
    """

    ratios: AnyArray
    scales: AnyArray
    mse: bool = field(default=True, metadata={"static": True})

    @property
    def count(self) -> int:
        return len(self.scales)

    def factors(self, which: slice = slice(None)) -> AnyArray:
        """The ratios of some replicates, by (replicate, row)."""
        return self.ratios[which]

    def totals(self, values: AnyArray) -> AnyArray:
        """Each replicate's sums of `values`, which carry the full sample's weights already."""
        return self.ratios @ values

    def deviations(self, estimates: AnyArray, full: AnyArray) -> AnyArray:
        """Estimates by (replicate, estimate), centred and scaled so that D'D is the covariance."""
        used = 1.0 * (self.scales > 0)
        centre = full if self.mse else used @ estimates / used.sum()
        return (estimates - centre) * namespace(self.scales).sqrt(self.scales)[:, None]

    def filled(self, estimates: np.ndarray, full: np.ndarray) -> np.ndarray:
        """Estimates in which each that a replicate cannot give adds nothing to a variance.

        R's survey discards such a replicate. Here the other estimates still use it.
        """
        is_known = np.isfinite(estimates)
        known, used = np.where(is_known, estimates, 0.0), is_known & (self.scales > 0)[:, None]
        mean = (used * known).sum(axis=0) / used.sum(axis=0).clip(1)
        return np.where(is_known, estimates, full if self.mse else mean)

    def take(self, rows: np.ndarray | slice) -> "Replicates":
        return replace(self, ratios=self.ratios[:, rows])

    def separated(self, source: np.ndarray) -> "Replicates":
        """Those of independent surveys in one table: each survey's in turn, with the rest whole."""
        each = [np.where(source == one, self.ratios, 1.0) for one in np.unique(source)]
        return Replicates(np.vstack(each), np.tile(self.scales, len(each)), self.mse)

    def rank(self, weights: np.ndarray) -> int:
        """How many replicates are no combination of earlier ones, in the rows that have weight."""
        for step in dict.fromkeys([max(len(weights) // PROBE_ROWS, 1), 1]):
            gram = np.zeros((self.count, self.count))
            for first in range(0, len(weights), step * PROBE_ROWS):
                rows = slice(first, first + step * PROBE_ROWS, step)
                block = self.ratios[:, rows] * weights[rows]
                gram += block @ block.T
            if (found := _rank(gram)) == self.count:
                break
        return found

    def own_variance(self) -> float:
        """The typical row's variance of its ratio. It is near one if the scales are right."""
        probe = self.ratios[:, :: max(self.ratios.shape[1] // PROBE_ROWS, 1)]
        return float(np.median(self.scales @ (probe - 1) ** 2))


def _rank(gram: np.ndarray) -> int:
    least, rank = RANK_TOLERANCE**2 * gram.diagonal(), 0
    for place in range(len(gram)):
        if (left := gram[place, place]) > least[place]:
            column = gram[place:, place].copy()
            gram[place:, place:] -= np.outer(column, column / left)
            rank += 1
    return rank
