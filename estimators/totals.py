"""Totals and their ratios by group, of which a mean is one, with their sampling variance.

`values` are by (row, variable), and estimates by (group, variable). A row is in one group, so no
array has a column for every group in every row.
"""

import functools
from typing import NamedTuple

import numpy as np

from estimators.arrays import PARTS, AnyArray, Mapper, namespace, sum_by_group, sum_in_batches
from estimators.design import SurveyDesign
from estimators.replicate_columns import ColumnRatios

BLOCK_CELLS = 2**20


class GroupTotals(NamedTuple):
    """The totals of `values` in each of so many `groups`, over those of any `denominator`."""

    values: np.ndarray
    denominator: np.ndarray | None
    weights: np.ndarray
    codes: np.ndarray
    groups: int

    def weighted(self) -> np.ndarray:
        """What each row adds to the sums, of which any denominator's is the last."""
        others = [] if self.denominator is None else [self.denominator]
        columns = np.vstack([self.values.T, *others])
        return np.multiply(columns, self.weights, out=columns).T

    def estimates(self, sums: np.ndarray) -> np.ndarray:
        """From sums of `weighted` by (..., group, column). Not finite if a denominator is zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return sums if self.denominator is None else sums[..., :-1] / sums[..., -1:]

    def linearised(self, sums: np.ndarray) -> np.ndarray:
        """The variables whose weighted totals err, to first order, as the estimates do."""
        if self.denominator is None:
            return self.values
        residuals = self.estimates(sums).take(self.codes, axis=0)
        residuals *= -self.denominator[:, None]
        residuals += self.values
        residuals /= sums[:, -1:].take(self.codes, axis=0)
        return residuals

    def simple_variances(self, linearised: np.ndarray, replace: bool) -> np.ndarray:
        """The variances if each group's rows were a simple random sample of it (Kish 1965).

        Unless it is drawn with replacement, the weights must sum to the group's population.
        """
        rows = np.bincount(self.codes, minlength=self.groups)[:, None]
        people = np.bincount(self.codes, self.weights, self.groups)[:, None]
        if self.denominator is None:  # a ratio's residuals average zero already
            sums = sum_by_group(linearised * self.weights[:, None], self.codes, self.groups)
            linearised = linearised - (sums / people)[self.codes]
        squares = sum_by_group(linearised**2 * self.weights[:, None], self.codes, self.groups)
        unsampled = 1.0 if replace else (1 - rows / people).clip(0)
        return squares * people * unsampled / np.where(rows > 1, rows - 1, np.nan)


def replicate_sums(
    count: int, size: int, ratios: AnyArray, weighted: AnyArray, codes: AnyArray
) -> AnyArray:
    """Sums by (replicate, group, column), as one product for each `size` rows: for a GPU."""
    xp = namespace(ratios, weighted)

    def block(ratios: AnyArray, columns: AnyArray, codes: AnyArray) -> AnyArray:
        spread = xp.where(codes == xp.arange(count)[:, None, None], columns, 0.0)
        return xp.einsum("rn,gcn->rgc", ratios, spread)

    return sum_in_batches(block, size, ratios, weighted.T, codes)


def replicate_sums_in_numpy(
    count: int, ratios: ColumnRatios, weighted: np.ndarray, codes: np.ndarray, mapper: Mapper = map
) -> np.ndarray:
    """The same at a cost that is free of `count`, by sorting each block of rows by group.

    `mapper` may spread the blocks over threads.
    """
    size = max(BLOCK_CELLS // len(ratios), 1)
    small = codes.astype(np.min_scalar_type(count))  # these sort by radix

    def part(firsts: range) -> np.ndarray:
        sums, buffer = (
            np.zeros((count, len(ratios), weighted.shape[1])),
            np.empty((len(ratios), size)),
        )
        for first in firsts:
            own = small[first : first + size]
            rows = first + own.argsort(kind="stable")
            weights = ratios.gather(rows, buffer[:, : len(rows)])
            values = (weighted.T.take(rows, axis=1) / ratios.divisor.take(rows)).T
            ends = np.bincount(own).cumsum().tolist()
            for total, start, end in zip(sums, [0, *ends], ends, strict=False):
                if end > start:
                    total += weights[:, start:end] @ values[start:end]
        return sums

    firsts = range(0, len(codes), size)
    parts = [firsts[place::PARTS] for place in range(min(PARTS, len(firsts)))]
    return np.swapaxes(functools.reduce(np.add, mapper(part, parts)), 0, 1)


def covariance_by_group(
    influence: np.ndarray, codes: np.ndarray, count: int, design: SurveyDesign
) -> np.ndarray:
    """The joint covariance, group after group, from each row's influence on its own group.

    The design has strata, as `Survey.full_design` gives without replicates.
    """
    strata = design.strata
    assert strata is not None
    if count == 1:
        return design.covariance(influence)
    return strata.covariance(
        design.unit_codes,
        lambda scales, sets: _cross_products(influence * scales[:, None], codes, count, sets.codes),
    )


def _cross_products(
    influence: np.ndarray, codes: np.ndarray, count: int, sets: np.ndarray
) -> np.ndarray:
    """Those of the totals of `sets` of rows, which are zero in the groups that a set lacks."""
    from scipy import sparse

    cells, places = np.unique(sets.astype(np.int64) * count + codes, return_inverse=True)
    starts = np.append(0, np.bincount(cells // count).cumsum())
    blocks = sum_by_group(influence, places, len(cells))[:, None]
    shape = len(starts) - 1, count * influence.shape[1]
    totals = sparse.bsr_array((blocks, cells % count, starts), shape)
    return (totals.T @ totals).toarray()
