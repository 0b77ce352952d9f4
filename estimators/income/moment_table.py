"""The second moments of a panel's series, and their map to differences."""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from estimators.income.quasidifferences import Differencing
from estimators.moments import Moments, symmetric

# `y_start` and `y_end` are income at the two ends of a span, among those seen at both.
KINDS = ("y", "y_start", "y_end", "dy", "dc")


class NoChangesError(ValueError):
    """A variable, the argument, is not seen in two waves running."""


class MixedCohortsError(ValueError):
    """Moments of levels rest on different mixes of cohorts, so they cannot be differenced."""


class Series(NamedTuple):
    """An observed variable. A change, or a quasidifference `qy`, covers `span` years."""

    kind: str
    year: int
    span: int = 0

    def __str__(self) -> str:
        return f"{self.kind}[{self.year}]"


class MomentTable(NamedTuple):
    """Second moments: the k-th is the mean product of `series[first[k]]` and `series[second[k]]`.

    Moments follow the upper triangle row by row, and some may be absent. `shares` divides each
    moment's weight among the cohorts that began work in the years `entries`.
    """

    series: tuple[Series, ...]
    first: np.ndarray
    second: np.ndarray
    moments: Moments
    households: np.ndarray
    entries: tuple[int, ...]
    shares: np.ndarray

    @property
    def kinds(self) -> set[str]:
        return {series.kind for series in self.series}

    @property
    def is_full(self) -> bool:
        return len(self.first) == len(self.series) * (len(self.series) + 1) // 2

    @property
    def is_covariance_matrix(self) -> bool:
        return self.is_full and np.linalg.eigvalsh(symmetric(self.moments.means))[0] > 0

    @property
    def is_income(self) -> np.ndarray:
        """Which series are of income; the others are changes in consumption."""
        return np.array([series.kind != "dc" for series in self.series])

    @property
    def is_lagged_income(self) -> np.ndarray:
        """Which moments pair a change in consumption with income in the wave before."""
        year, span = np.array([(series.year, series.span) for series in self.series]).T
        pairs = self.is_income[:, None] & ~self.is_income & (year[:, None] == year - span)
        return (pairs | pairs.T)[self.first, self.second]

    def only(self, kinds: set[str]) -> "MomentTable":
        wanted = np.array([series.kind in kinds for series in self.series])
        kept, place = wanted[self.first] & wanted[self.second], wanted.cumsum() - 1
        return MomentTable(
            tuple(series for series in self.series if series.kind in kinds),
            place[self.first[kept]],
            place[self.second[kept]],
            Moments(self.moments.means[kept], self.moments.covariance[np.ix_(kept, kept)]),
            self.households[kept],
            self.entries,
            self.shares[:, kept],
        )

    def differenced(self, kind: str) -> tuple["MomentTable", Differencing]:
        """The table with income in changes at ρ = 1, named `kind`, and the map for any ρ."""
        place = {series: k for k, series in enumerate(self.series)}
        levels = [series for series in self.series if series.kind == "y"]
        ends = {
            Series(kind, now.year, now.year - before.year): (place[now], place[before])
            for before, now in pairwise(levels)
        }
        for series in self.series:
            if series.kind == "y_end" and (start := series._replace(kind="y_start")) in place:
                ends[series._replace(kind=kind)] = place[series], place[start]
            elif series.kind == "dc":
                ends[series] = place[series], place[series]
        if not any(series.kind == kind for series in ends):
            raise NoChangesError("income")
        sides = np.array(list(ends.values()))
        signs = np.array([[1, -(series.kind != "dc")] for series in ends])
        powers = np.array([[0, series.span] for series in ends])

        moment = np.full((len(place), len(place)), -1)
        moment[self.first, self.second] = moment[self.second, self.first] = range(len(self.first))
        first, second = np.triu_indices(len(ends))
        kept = (moment[sides[first, :, None], sides[second, None]] >= 0).all(axis=(1, 2))
        first, second = first[kept], second[kept]
        differencing = Differencing(
            moment[sides[first, :, None], sides[second, None]].reshape(-1, 4),
            (signs[first, :, None] * signs[second, None]).reshape(-1, 4),
            (powers[first, :, None] + powers[second, None]).reshape(-1, 4),
        )
        shares = self.shares[:, differencing.terms]
        if not np.allclose(shares, shares[..., :1]):
            raise MixedCohortsError
        table = MomentTable(
            tuple(ends),
            first,
            second,
            differencing(self.moments, 1.0),
            self.households[differencing.terms].min(axis=1),
            self.entries,
            shares[..., 0],
        )
        return table, differencing


def years_of(series: Iterable[Series]) -> list[int]:
    """The years at either end of any of the series."""
    return sorted({year for one in series for year in (one.year - one.span, one.year)})
