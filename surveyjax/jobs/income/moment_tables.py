"""Tables of second moments: made from a panel, mapped to differences, read and written."""

import os
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.income.quasidifferences import Differencing
from estimators.moments import Moments
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, listing
from surveyjax.io.read import as_frame
from surveyjax.log import Log

# `y_start` and `y_end` are income at the two ends of a span, among those seen at both.
KINDS = ("y", "y_start", "y_end", "dy", "dc")
SHARE = "entered_"


class Series(NamedTuple):
    """An observed variable. A change, or a quasidifference `qy`, covers `span` years."""

    kind: str
    year: int
    span: int = 0

    def __str__(self) -> str:
        return f"{self.kind}[{self.year}]"


class MomentTable(NamedTuple):
    """Moment k is the mean product of `series[first[k]]` and `series[second[k]]`.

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

    def frame(self) -> pd.DataFrame:
        fields = dict(zip(("series", "year", "span"), zip(*self.series, strict=True), strict=True))
        columns = {
            f"{name}_{side}": np.array(values)[places]
            for side, places in (("a", self.first), ("b", self.second))
            for name, values in fields.items()
        }
        columns |= {"moment": self.moments.means, "households": self.households}
        columns |= {f"{SHARE}{year}": self.shares[k] for k, year in enumerate(self.entries)}
        return pd.DataFrame(columns)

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
            raise DataError("Too few periods: income is not seen in two waves running.")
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
            raise DataError(
                "moments: the mix of cohorts changes from one moment of levels to the next, so "
                "they cannot be differenced. Export the table from a fit with this method."
            )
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


def require_one_source(data: Any, moments: Any, covariance: Any) -> None:
    if (data is None) == (moments is None) or (moments is None) != (covariance is None):
        raise DataError("Give either data, or moments together with their covariance.")


def read_tables(moments: Any, covariance: Any, by: str | None, log: Log) -> dict[str, MomentTable]:
    """One table for each value of the column `by`, or a single one under the name ""."""
    known = [f"{name}_{side}" for name in ("series", "year", "span") for side in "ab"]
    frame = as_frame(moments, "moments", needs=(known, "moment", "households", by), whole=True)
    sample = Survey(frame, "moments", log)
    matrix = read_covariance(covariance, sample.frame.index)

    def column(name: str, whole: bool = False) -> np.ndarray:
        values = sample.numbers(name)
        if (bad := ~np.isfinite(values) | (whole & (values != values.round()))).any():
            kind = "a whole number" if whole else "a number"
            raise sample.error(f"{name!r} must be {kind}, but is not in {sample.where(bad)}.")
        return values.astype(int) if whole else values

    years = {side: column(f"year_{side}", whole=True) for side in "ab"}
    spacing = int(np.gcd.reduce(np.diff(np.union1d(*years.values())))) or 1
    sides = []
    for side in "ab":
        kinds = sample.column(f"series_{side}").astype(str).to_numpy(object)
        if strays := sorted(set(map(str, kinds)) - set(KINDS)):
            raise sample.error(f"series_{side} holds {listing(strays)}; it takes {listing(KINDS)}.")
        spans = np.full(len(kinds), spacing)
        if f"span_{side}" in sample.frame.columns:
            spans = column(f"span_{side}", whole=True)
        elif side == "a" and set(kinds) != {"y"}:
            log.note(
                f"The table gives no spans, so each change is taken to cover {spacing} year(s)."
            )
        if (bad := (spans < 1) & (kinds != "y")).any():
            raise sample.error(f"a change must span a year or more, unlike {sample.where(bad)}.")
        sides.append(
            list(map(Series, kinds, years[side].tolist(), (spans * (kinds != "y")).tolist()))
        )

    means, columns = column("moment"), [str(name) for name in sample.frame.columns]
    households = column("households") if "households" in columns else np.full(len(means), np.nan)
    cohorts = [name for name in columns if name.startswith(SHARE) and name[len(SHARE) :].isdigit()]
    shares = np.array([column(name) for name in cohorts] or [np.ones(len(means))])
    if (bad := (np.abs(shares.sum(axis=0) - 1) > 1e-3) | (shares < 0).any(axis=0)).any():
        raise sample.error(f"the shares {SHARE}… do not add up to 1 in {sample.where(bad)}.")
    entries = tuple(int(name[len(SHARE) :]) for name in cohorts)

    labels = np.full(len(means), "") if by is None else sample.column(by).astype(str).to_numpy(str)
    if (matrix[labels[:, None] != labels] != 0).any():
        raise DataError(f"covariance links the groups of {by!r}, which are fitted as independent.")
    tables = {}
    for label in dict.fromkeys(labels.tolist()):
        rows = np.flatnonzero(labels == label)
        series = sorted({side[row] for side in sides for row in rows}, key=_order)
        place = {one: k for k, one in enumerate(series)}
        pairs = np.sort([[place[side[row]] for side in sides] for row in rows], axis=1)
        if (repeats := pd.DataFrame(pairs).duplicated()).any():
            twice = " × ".join(str(series[k]) for k in pairs[repeats.argmax()])
            raise sample.error(f"{twice} appears twice. Keep one, or name the groups with by=.")
        order = np.lexsort(pairs.T[::-1])
        (first, second), rows = pairs[order].T, rows[order]
        values = Moments(means[rows], matrix[np.ix_(rows, rows)])
        tables[label] = MomentTable(
            tuple(series), first, second, values, households[rows], entries, shares[:, rows]
        )
    return tables


def read_covariance(covariance: Any, index: pd.Index) -> np.ndarray:
    """The matrix, from an array, a DataFrame, or a CSV file with or without labels."""
    count = len(index)
    try:
        if isinstance(covariance, str | os.PathLike):
            cells = pd.read_csv(covariance, header=None, dtype=str).to_numpy()
            covariance = cells[int(len(cells) == count + 1) :]
        if isinstance(covariance, pd.DataFrame):
            labels = covariance.index
            if set(labels) == set(index) and not labels.equals(index):
                raise DataError("its rows are in another order than the moments")
        cells = np.asarray(covariance)
        matrix = (cells[:, 1:] if cells.shape == (count, count + 1) else cells).astype(float)
    except (OSError, ValueError, TypeError) as error:
        raise DataError(f"covariance cannot be read as the moments' matrix: {error}.") from None
    if matrix.shape != (count, count):
        raise DataError(
            f"covariance must be {count} × {count}, with one row for each moment in the same "
            f"order, but has shape {matrix.shape}."
        )
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    with np.errstate(invalid="ignore"):
        scaled = matrix / np.outer(*[np.where(sizes > 0, sizes, 1.0)] * 2)
    if not np.isfinite(scaled).all() or np.abs(scaled - scaled.T).max() > 1e-4:
        raise DataError("covariance must be a symmetric matrix of finite numbers.")
    # Rounding in a file can leave a singular matrix a little indefinite.
    if np.linalg.eigvalsh(scaled)[0] < -1e-3:
        raise DataError("covariance has a negative eigenvalue, so it is not a covariance matrix.")
    return (matrix + matrix.T) / 2


def _order(series: Series) -> tuple[int, int, int]:
    return KINDS.index(series.kind), series.year, series.span
