"""`missing_summary`: where a table's missing cells are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from estimators.patterns import Patterns
from surveyjax.data.missing_codes import Missing, declared_codes
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError
from surveyjax.io.names import listed, require_name
from surveyjax.io.read import Data, as_frame
from surveyjax.log import Log, Report
from surveyjax.results.base import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_SHOWN = 15


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MissingSummary(Result):
    """A table's missing values. `params` is each column's share of them."""

    _patterns: np.ndarray  # (pattern, column), commonest first
    _rows: np.ndarray

    @property
    def counts(self) -> pd.DataFrame:
        """Each column's values `observed` and `missing`, and the `share` missing."""
        missing = self._rows @ self._patterns
        columns = {"observed": self.nobs - missing, "missing": missing, "share": self._estimates}
        return pd.DataFrame(columns, pd.Index(self._names, name="column"), copy=True)

    @property
    def patterns(self) -> pd.DataFrame:
        """True where a column is missing, indexed by each pattern's number of rows."""
        holed = self._estimates > 0
        index = pd.Index(self._rows, name="rows", copy=True)
        return pd.DataFrame(self._patterns[:, holed], index, np.array(self._names)[holed])

    @property
    def pvalues(self) -> pd.Series:
        """Refused with a `DataError`: a share that was counted needs no test against zero."""
        raise DataError("A summary of missing values tests nothing, so it has no pvalues.")

    def plot(self) -> "Figure":
        """The commonest patterns, with each column's share missing and each pattern's rows.

        Returns:
            A matplotlib figure.
        """
        from surveyjax.jobs.multiple_imputation.plots import plot_patterns

        return plot_patterns(self.patterns.head(2 * MOST_SHOWN), self.params, self._report.title)

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        tables, patterns = {"Columns": self.counts.rename_axis(None)}, self.patterns
        if len(patterns.columns):
            shown = patterns.head(MOST_SHOWN)
            names = [", ".join(shown.columns[row]) or "(none)" for row in shown.to_numpy()]
            rows = shown.index.to_numpy()
            caption = f"Columns missing together: {len(shown)} of {len(patterns):,} patterns"
            tables[caption] = pd.DataFrame({"rows": rows, "share": rows / self.nobs}, names)
        return tables

    def _exports(self) -> dict[str, pd.DataFrame]:
        return {"counts": self.counts, "patterns": self.patterns.astype(int)}


def missing_summary(
    data: Data, *, columns: str | Sequence[str] | None = None, missing: Missing = None
) -> MissingSummary:
    """Count the missing values of each column, and the patterns in which they occur together.

    Args:
        data: A DataFrame or a path. Blank text counts as missing.
        columns: The columns to describe; by default, all.
        missing: Codes that stand for a missing answer, by column.

    Returns:
        The `counts` by column, and the `patterns`.

    >>> table = pd.DataFrame({"age": [30, 41, None, 52], "income": [None, 10, None, 12]})
    >>> missing_summary(table).counts["missing"].to_dict()
    {'age': 1, 'income': 2}
    """
    log = Log()
    frame = as_frame(data, "data", needs=(columns, missing), whole=columns is None, missing=missing)
    survey = whole_table(frame, missing, log)
    names = (
        list(survey.frame.columns) if columns is None else named_columns("columns", columns, survey)
    )
    if not names:
        raise DataError("There is no column to describe.")
    survey.screen_for_codes(names)
    holes = np.column_stack([survey.column(name).isna().to_numpy() for name in names])
    _, examples, rows = Patterns.of(holes)
    patterns = holes[examples]
    order = np.argsort(-rows, kind="stable")
    shares, count = holes.mean(axis=0), len(holes)
    nested = patterns[:, np.argsort(shares, kind="stable")]
    facts = {
        "Rows": f"{count:,}, of which {(~holes.any(axis=1)).sum():,} are complete",
        "Cells": f"{holes.sum():,} of {holes.size:,} are missing",
        "Monotone": "yes" if (nested[:, 1:] >= nested[:, :-1]).all() else "no",
    }
    return MissingSummary(
        nobs=count,
        _names=tuple(names),
        _estimates=shares,
        _covariance=((patterns.T * (rows / count)) @ patterns - np.outer(shares, shares)) / count,
        _report=Report.of("Missing values", facts, log),
        _patterns=patterns[order],
        _rows=rows[order],
    )


def whole_table(frame: pd.DataFrame, missing: Missing, log: Log) -> Survey:
    """All of a table's rows, with its columns named by text."""
    codes = {str(name): found for name, found in declared_codes(missing, [frame]).items()}
    return Survey(frame.set_axis(list(map(str, frame.columns)), axis=1), "data", log, codes)


def named_columns(option: str, given: Any, survey: Survey) -> list[str]:
    """The names in an option, each of which must be a column."""
    names = [] if given is None else map(str, listed(given))
    return list(dict.fromkeys(require_name(option, name, survey.frame.columns) for name in names))
