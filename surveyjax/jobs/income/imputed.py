"""Consumption taken from a fit of `impute` or `two_sample`.

Insurance needs the inverted proxy, whose error is classical and so becomes part of u. Posterior
means, draws and predictions are shrunken, and would attenuate φ and ψ.
"""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from surveyjax.data.formulas import Terms
from surveyjax.data.missing_codes import declared_codes
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError
from surveyjax.io.metadata import unread_names
from surveyjax.io.names import match_name
from surveyjax.io.read import Data, as_frame
from surveyjax.jobs.income.data import PanelColumns
from surveyjax.jobs.income.result import IncomeFit
from surveyjax.log import Log

MOST_LOG_SD = 10
COLUMN = "imputed_consumption"


@dataclasses.dataclass(frozen=True, eq=False)
class ImputedPanel:
    """A table with the column `COLUMN`, and by (row, shift) that column's standard errors."""

    fit: Any
    frame: pd.DataFrame
    shifts: np.ndarray
    columns: PanelColumns

    @classmethod
    def of(
        cls, fit: Any, data: Data | None, columns: PanelColumns, design: tuple[Any, Any]
    ) -> "ImputedPanel":
        """`design` is the weights and the cluster as given: None for those of the recipient."""
        if not hasattr(fit, "_inverted_proxy"):
            raise DataError(
                "consumption must be a formula term, or the result of impute or two_sample, not "
                f"{type(fit).__name__}."
            )
        (values, shifts), recipient = fit._inverted_proxy(), fit._recipient
        _require_like_income(fit.outcome, values, columns.variables["income"])
        cluster = recipient.design.cluster if recipient.design.cluster != columns.id else None
        columns = dataclasses.replace(
            columns,
            weights=recipient.design.weights if design[0] is None else columns.weights,
            cluster=cluster if design[1] is None else columns.cluster,
        )
        frame = recipient.table
        if data is not None:
            frame = as_frame(data, "data", needs=(list(vars(columns).values()), recipient.codes))
            places = _places(frame, recipient.table, [columns.id, columns.time])
            values, shifts = values[places], shifts[places]
        name = COLUMN
        while _has(frame, name):
            name += "_"
        codes = {key: own for key, own in recipient.codes.items() if match_name(key, frame.columns)}
        columns = dataclasses.replace(
            columns,
            variables=columns.variables | {"consumption": name},
            missing=codes | declared_codes(columns.missing, [frame]),
        )
        frame = frame.copy(deep=False)
        frame[name] = values
        return cls(fit, frame, shifts, columns)

    def credit(self, result: IncomeFit) -> IncomeFit:
        """The result, with the series that it used and the doubts of the fit behind it."""
        report, source = result._report, self.fit._report
        series, inherited = self._described()
        notices = [
            "var_measurement includes the proxies' noise. moment_covariance holds the imputed "
            "series fixed, so a fit to the exported moments would leave out the imputation's error."
        ]
        if Terms(self.fit.outcome, "outcome").logarithm is None:
            notices.append(f"{self.fit.outcome} is taken to be a logarithm already.")
        if empty := int(self.frame[self.columns.variables["consumption"]].isna().sum()):
            notices.append(
                f"{empty:,} of {len(self.frame):,} rows have no consumption: the imputation "
                "dropped them, or had no proxy to invert. Their income is still used."
            )
        failure = source.failure and f"The imputation of consumption failed. {source.failure}"
        report = dataclasses.replace(
            report,
            facts=(("Consumption", series), *report.facts),
            notes=(*report.notes, *notices),
            warnings=(*(f"In the imputation: {doubt}" for doubt in inherited), *report.warnings),
            failure=" ".join(filter(None, [report.failure, failure])) or None,
        )
        return dataclasses.replace(result, _report=report)

    def _described(self) -> tuple[str, list[str]]:
        """The series in words, and the doubts that bear on it."""
        if hasattr(self.fit, "_describe_inverted_proxy"):
            return self.fit._describe_inverted_proxy()
        words = f"{self.fit.outcome} by inverting the imputation's demand equation"
        return f"{words}, not its means or draws", list(self.fit._report.warnings)


def _require_like_income(outcome: str, values: np.ndarray, income: Any) -> None:
    """φ and ψ are elasticities only if both series are logarithms to one base."""
    own, other = (Terms(term, "income").logarithm for term in (outcome, income))
    bases = {name.removesuffix("1p") for name in (own, other) if name}
    if len(bases) > 1 or (other and not own and np.nanstd(values) > MOST_LOG_SD):
        raise DataError(
            f"The imputed {outcome} is not on the scale of {income}, so φ and ψ would not be "
            f"elasticities. Impute again with the outcome inside {other}()."
        )


def _has(frame: pd.DataFrame, name: str) -> bool:
    return match_name(name, [*frame.columns, *unread_names(frame)]) is not None


def _places(frame: pd.DataFrame, recipient: pd.DataFrame, keys: list[Any]) -> np.ndarray:
    """Each row's place in the recipient: found by the index, and confirmed by the columns."""
    advice = "Give the recipient's table, or some of its rows with their index, or leave data out."
    places = np.arange(len(frame))
    if not frame.index.equals(recipient.index):
        if not recipient.index.is_unique:
            raise DataError(
                "data has other rows than the recipient of the consumption fit, whose index "
                "repeats, so they cannot be matched. Reset that index and fit again."
            )
        places = recipient.index.get_indexer(frame.index)
        if (unknown := places < 0).any():
            raise DataError(
                f"data: {unknown.sum():,} rows (first at row {frame.index[unknown.argmax()]}) are "
                f"not in the recipient of the consumption fit. {advice}"
            )
    if not all(isinstance(key, str) and _has(frame, key) and _has(recipient, key) for key in keys):
        keys = [name for name in frame.columns if isinstance(name, str) and _has(recipient, name)]
    if not keys:
        raise DataError(f"data has no column of the consumption fit's recipient. {advice}")
    given, fitted = Survey(frame, "data", Log()), Survey(recipient, "recipient", Log())
    for name in keys:
        here = given.column(name).to_numpy(object, na_value=None)
        there = fitted.column(name).to_numpy(object, na_value=None)[places]
        if (differs := here != there).any():
            row = int(differs.argmax())
            raise DataError(
                f"data does not line up with the recipient of the consumption fit: in row "
                f"{frame.index[row]}, {name!r} is {here[row]!r} here and {there[row]!r} there. "
                + advice
            )
    return places
