"""A design's replicate weights as a table holds them, checked and scaled."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimators.arrays import AnyArray, in_threads
from estimators.replicate_columns import ColumnRatios
from estimators.replicates import Replicates
from surveyjax.data.design import Design
from surveyjax.errors import DataError, InferenceWarning, listing
from surveyjax.io.names import plain
from surveyjax.log import Log

THREADED_ROWS = 50_000
CHECKED_ROWS = 5000  # enough to show whether the replicates are plausible
FAR, FAR_FOR_ALL = 5, 2  # times the full sample's total weight, or that much less
ABSENT = 0.01  # of the rows, which a short bootstrap may never draw
SOUND_VARIANCE = 0.4, 2.5  # of a row's ratio; mistaking Fay's method for BRR gives 0.25


class ReplicateColumns(NamedTuple):
    """The replicates' `names` in a table. `read` gives a column, and `where` words for rows."""

    design: Design
    names: list[str]
    multiplicities: list[str]
    read: Callable[[str], np.ndarray]
    where: Callable[[np.ndarray], str]
    label: str
    log: Log

    def replicates(
        self, rows: np.ndarray, in_place: bool = False, searched: bool = True
    ) -> Replicates:
        """Those of the rows that a mask marks. A row without a weight is whole in them all.

        If all those rows have weights, the replicates can stay `in_place` in the table. If they are
        not `searched` for empty cells, and a sum of them is not finite, read them again.
        """
        if len(self.names) < 2:
            raise DataError(
                f"{self.label}: replicates={self.design.replicates!r} is only the column "
                f'{self.names[0]!r}. Give a list, or a pattern such as "repwt*".'
            )
        design, full = self.design, self.read(str(self.design.weights))
        weighted, which = full > 0, slice(None) if rows.all() else rows
        divisor = np.where(weighted, full if design.combined_weights else 1.0, np.nan)
        needed = rows & weighted if searched or design.empty_as_zero else None
        columns = list(self._columns(full, needed))
        ratios: AnyArray
        if in_place:
            ratios = ColumnRatios(
                columns, None if rows.all() else rows.nonzero()[0], divisor[which]
            )
        else:
            ratios = _divided(columns, which, divisor[which])
            ratios[:, ~weighted[which]] = 1.0
        # Scales and checks belong to the whole sample: a subpopulation may lack whole strata.
        replicates = Replicates(ratios, self._scales(columns, divisor), design.mse)
        probe = _probe(np.flatnonzero(weighted))
        sample = ColumnRatios(columns, None, divisor)[:, probe]
        if (is_known := np.isfinite(sample).all(axis=0)).any():
            self._check(replace(replicates, ratios=sample[:, is_known]), full[probe][is_known])
        return replicates

    def _columns(self, full: np.ndarray, needed: np.ndarray | None) -> Iterator[np.ndarray]:
        unweighted = np.flatnonzero(full == 0)
        for name, times in zip(self.names, self.paired_multiplicities(), strict=True):
            values = self._column(name, needed)
            if times is not None:
                values = values * self._column(times, needed)
            if self.design.combined_weights and np.nan_to_num(values[unweighted]).any():
                raise DataError(
                    f"{self.label}: {name!r} gives weight to rows whose {self.design.weights!r} is "
                    f"zero, in {self.where((full == 0) & (np.nan_to_num(values) != 0))}. Check "
                    "that these replicates belong to that weight, or leave such rows out."
                )
            yield values

    def _column(self, name: str, needed: np.ndarray | None) -> np.ndarray:
        values = self.read(name)
        if needed is None or np.isfinite(values.sum()):
            return values
        if self.design.empty_as_zero:
            values = np.where(np.isnan(values), 0.0, values)
        if (bad := ~np.isfinite(values) & needed).any():
            raise DataError(
                f"{self.label}: the replicate weight {name!r} is empty or infinite in "
                f"{self.where(bad)}. If an empty cell means that the row is out of that replicate, "
                "as in the CE and the SCF, give the Design empty_as_zero=True."
            )
        return values

    def paired_multiplicities(self) -> list[str | None]:
        """Each replicate's column of multiplicities: the one that ends in the same number."""
        if not self.multiplicities:
            return [None] * len(self.names)
        by_number = {_number(name): name for name in self.multiplicities}
        numbers = [_number(name) for name in self.names]
        if len(by_number) != len(self.multiplicities) or sorted(numbers) != sorted(by_number):
            raise DataError(
                f"{self.label}: the {len(self.multiplicities)} multiplicities and the "
                f"{len(self.names)} replicates must end in the same numbers. Check both patterns."
            )
        return [by_number[number] for number in numbers]

    def _scales(self, columns: list[np.ndarray], divisor: np.ndarray) -> np.ndarray:
        design, count = self.design, len(self.names)
        own = {
            "brr": 1 / count,
            "fay": 1 / count / (1 - (design.fay or 0)) ** 2,
            "sdr": 4 / count,
            "jk1": (count - 1) / count,
            "bootstrap": 1 / (count - 1),
        }
        each = np.array(1.0 if design.rscales is None else design.rscales)
        if each.size not in (1, count):
            raise DataError(
                f"{self.label}: there are {each.size} rscales for {count} replicate weights."
            )
        if design.method == "jkn" and design.rscales is None and design.scale is None:
            ratios = (values / divisor for values in columns)
            each = np.array(list(map(self._jackknife_scale, self.names, ratios)))
        return np.full(count, design.scale or own.get(str(design.method), 1.0)) * each

    def _jackknife_scale(self, name: str, ratios: np.ndarray) -> float:
        """(m − 1) / m, since the rest of the dropped cluster's stratum is raised by its inverse."""
        ratios = ratios[np.isfinite(ratios)]
        raised = ratios.max()
        gaps = np.abs(ratios[:, None] - [0, 1, raised]).min(axis=1)
        if raised <= 1 or gaps.max() > 1e-3 * (raised - 1):
            raise DataError(
                f'{self.label}: method="jkn" needs rscales=, the multipliers in the survey\'s '
                f"manual. They cannot be read from {name!r}, which was adjusted after a cluster "
                "was dropped, or lacks the rest of that stratum because the table was filtered."
            )
        return float(1 / raised)

    def _check(self, replicates: Replicates, full: np.ndarray) -> None:
        design, shares = self.design, replicates.totals(full) / full.sum()
        if not 1 / FAR_FOR_ALL < (typical := np.median(shares)) < FAR_FOR_ALL:
            remedy = (
                "If they only multiply it, give the Design combined_weights=False."
                if design.combined_weights
                else "If they are whole weights, leave out combined_weights=False."
            )
            raise DataError(
                f"{self.label}: the replicate weights sum to {typical:.3g} times {design.weights!r}"
                f". Check that they belong to it, in the same units. {remedy}"
            )
        if odd := [
            repr(name)
            for name, share in zip(self.names, shares, strict=True)
            if not 1 / FAR < share < FAR
        ]:
            self.log.warn_once(
                InferenceWarning,
                f"{self.label}: {listing(odd)} sums to far from what {design.weights!r} does, and "
                "may be no replicate weight. Check replicates=.",
            )
        elif (absent := np.mean(~replicates.factors().any(axis=0))) > ABSENT:
            self.log.warn_once(
                InferenceWarning,
                f"{self.label}: about {absent:.0%} of the rows are in no replicate at all, which "
                "distorts the errors. If the replicate weights were merged in, check the merge.",
            )
        elif isinstance(design.replicates, str) and (series := _series(self.names))[1:]:
            self.log.warn_once(
                InferenceWarning,
                f"{self.label}: replicates={design.replicates!r} fits columns of several kinds, "
                f"such as {listing(list(map(repr, series)))}, and all count as replicates. Use a "
                "narrower pattern, in which [0-9] stands for a digit, or give a list.",
            )
        elif not SOUND_VARIANCE[0] < (variance := replicates.own_variance()) < SOUND_VARIANCE[1]:
            stated = {
                key: design.given[key] for key in ("method", "fay", "scale") if key in design.given
            }
            words = listing([f"{key}={value!r}" for key, value in stated.items()]) or "rscales"
            self.log.warn_once(
                InferenceWarning,
                f"{self.label}: the replicates vary too {'much' if variance > 1 else 'little'}"
                f" for {words}, which would make errors about {variance**0.5:.2g} times what they "
                "should be. Check the method in the survey's manual.",
            )


def _divided(
    columns: list[np.ndarray], rows: np.ndarray | slice, divisor: np.ndarray
) -> np.ndarray:
    ratios = np.empty((len(columns), len(divisor)))
    most = None if len(divisor) > THREADED_ROWS else 1
    in_threads(lambda one, own: np.divide(one[rows], divisor, out=own), columns, ratios, most=most)
    return ratios


def _probe(rows: np.ndarray) -> np.ndarray:
    """Rows at random, since replicates often repeat in a cycle that even steps could match."""
    if len(rows) <= 2 * CHECKED_ROWS:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, CHECKED_ROWS))


def _series(names: list[str]) -> list[str]:
    """One name from each numbered series; none if no two differ only in their numbers."""
    firsts = {re.sub(r"\d+", "#", plain(name)): name for name in reversed(names)}
    return sorted(firsts.values()) if len(firsts) < len(names) else []


def _number(name: str) -> int:
    return int(found.group()) if (found := re.search(r"\d+$", name)) else -1
