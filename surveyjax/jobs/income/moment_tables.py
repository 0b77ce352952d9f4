"""Tables of second moments as the user sees them: read, narrowed to a method, and written."""

import os
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from estimators.income.moment_table import KINDS, MomentTable, Series
from estimators.moments import Moments
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, listing
from surveyjax.io.read import Data, as_frame
from surveyjax.jobs.income.options import FitRequest
from surveyjax.log import Log

Covariance: TypeAlias = ArrayLike | pd.DataFrame | str | os.PathLike[str]
SHARE = "entered_"


def as_table(table: MomentTable, **more: np.ndarray) -> pd.DataFrame:
    """The moments in the form that `read_tables` takes, beside any `more` columns."""
    fields = dict(zip(("series", "year", "span"), zip(*table.series, strict=True), strict=True))
    columns = {
        f"{name}_{side}": np.array(values)[places]
        for side, places in (("a", table.first), ("b", table.second))
        for name, values in fields.items()
    }
    columns |= {"moment": table.moments.means, "households": table.households}
    columns |= {f"{SHARE}{year}": table.shares[k] for k, year in enumerate(table.entries)}
    return pd.DataFrame(columns | more)


def usable_part(table: MomentTable, request: FitRequest, log: Log) -> MomentTable:
    """The part of a table that the method can use."""
    ends = {"y_start", "y_end"}
    choices = {
        "qml": [{"y"}, {"dy"}],
        "bayes": [{"y"}],
        "levels": [{"y"}],
        "differences": [{"dy"}, ends, {"y"}],
        "quasidifferences": [ends, {"y"}],
    }[request.method]
    kinds = next((choice for choice in choices if choice <= table.kinds), None)
    if kinds is None:
        needed = " or ".join(" with ".join(sorted(choice)) for choice in choices)
        raise DataError(
            f'moments: method="{request.method}" needs the series {needed}, but the table has '
            f"{listing(sorted(table.kinds))}. Use another method, or export a table with this one."
        )
    if request.spec.consumption:
        if "dc" not in table.kinds:
            raise DataError("moments: insurance needs the series dc, the growth of consumption.")
        kinds = kinds | {"dc"}
    if kinds != table.kinds:
        log.note(f"The moments of {listing(sorted(table.kinds - kinds))} are not used.")
        table = table.only(kinds)
    if "differences" in request.method and "y" in kinds and np.ptp(table.households) > 0:
        log.note("The levels come from different households, which makes their differences noisy.")
    if request.method == "quasidifferences" and table.entries:
        log.note("Quasidifferences remove the initial variance, so ages do not change the fit.")
    return table


def require_one_source(data: object, moments: object, covariance: object) -> None:
    if (data is None) == (moments is None) or (moments is None) != (covariance is None):
        raise DataError("Give either data, or moments together with their covariance.")


def read_tables(
    moments: Data, covariance: Covariance | None, by: str | None, log: Log
) -> dict[str, MomentTable]:
    """One table for each value of the column `by`, or a single one under the name ""."""
    known = [f"{name}_{side}" for name in ("series", "year", "span") for side in "ab"]
    frame = as_frame(moments, "moments", needs=(known, "moment", "households", by), whole=True)
    survey = Survey(frame, "moments", log)
    matrix = read_covariance(covariance, survey.frame.index)

    def column(name: str, whole: bool = False) -> np.ndarray:
        values = survey.numbers(name)
        if (bad := ~np.isfinite(values) | (whole & (values != values.round()))).any():
            kind = "a whole number" if whole else "a number"
            raise survey.error(f"{name!r} must be {kind}, but is not in {survey.where(bad)}.")
        return values.astype(int) if whole else values

    years = {side: column(f"year_{side}", whole=True) for side in "ab"}
    spacing = int(np.gcd.reduce(np.diff(np.union1d(*years.values())))) or 1
    sides = []
    for side in "ab":
        kinds = survey.column(f"series_{side}").astype(str).to_numpy(object)
        if strays := sorted(set(map(str, kinds)) - set(KINDS)):
            raise survey.error(f"series_{side} holds {listing(strays)}; it takes {listing(KINDS)}.")
        spans = np.full(len(kinds), spacing)
        if f"span_{side}" in survey.frame.columns:
            spans = column(f"span_{side}", whole=True)
        elif side == "a" and set(kinds) != {"y"}:
            log.note(
                f"The table gives no spans, so each change is taken to cover {spacing} year(s)."
            )
        if (bad := (spans < 1) & (kinds != "y")).any():
            raise survey.error(f"a change must span a year or more, unlike {survey.where(bad)}.")
        sides.append(
            list(map(Series, kinds, years[side].tolist(), (spans * (kinds != "y")).tolist()))
        )

    means, columns = column("moment"), [str(name) for name in survey.frame.columns]
    households = column("households") if "households" in columns else np.full(len(means), np.nan)
    cohorts = [name for name in columns if name.startswith(SHARE) and name[len(SHARE) :].isdigit()]
    shares = np.array([column(name) for name in cohorts] or [np.ones(len(means))])
    if (bad := (np.abs(shares.sum(axis=0) - 1) > 1e-3) | (shares < 0).any(axis=0)).any():
        raise survey.error(f"the shares {SHARE}… do not add up to 1 in {survey.where(bad)}.")
    entries = tuple(int(name[len(SHARE) :]) for name in cohorts)

    labels = np.full(len(means), "") if by is None else survey.column(by).astype(str).to_numpy(str)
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
            raise survey.error(f"{twice} appears twice. Keep one, or name the groups with by=.")
        order = np.lexsort(pairs.T[::-1])
        (first, second), rows = pairs[order].T, rows[order]
        values = Moments(means[rows], matrix[np.ix_(rows, rows)])
        tables[label] = MomentTable(
            tuple(series), first, second, values, households[rows], entries, shares[:, rows]
        )
    return tables


def read_covariance(covariance: Covariance | None, index: pd.Index) -> np.ndarray:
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
