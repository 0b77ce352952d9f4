"""Consumption taken from a fit of `impute` or `two_sample`.

Insurance needs the inverted proxy, whose error is classical and so becomes part of u. Posterior
means, draws and predictions are shrunken, and would attenuate φ and ψ.
"""

import dataclasses
import warnings

import numpy as np
import pandas as pd

from surveyjax.data.design import DesignArgument, DesignColumn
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
from surveyjax.results import footers
from surveyjax.results.inverted_proxy import HasInvertedProxy

MOST_LOG_SD = 10
IMPUTED_COLUMN = "imputed_consumption"


@dataclasses.dataclass(frozen=True, eq=False)
class ImputedPanel:
    """A table with a column of imputed consumption, and that column's errors by (row, shift)."""

    fit: HasInvertedProxy
    frame: pd.DataFrame
    shifts: np.ndarray
    columns: PanelColumns

    @classmethod
    def of(
        cls,
        fit: object,
        data: Data | None,
        columns: PanelColumns,
        design: DesignArgument,
        weights: DesignColumn,
        cluster: DesignColumn,
    ) -> "ImputedPanel":
        """The panel has the design of the fit's recipient, unless the last three override it."""
        if not isinstance(fit, HasInvertedProxy):
            raise DataError(
                "consumption must be a formula term, or the result of impute or two_sample, not "
                f"{type(fit).__name__}."
            )
        (values, shifts), recipient = fit._inverted_proxy(), fit._recipient
        _require_like_income(fit.outcome, values, columns.variables["income"])
        if design is None and cluster is None and recipient.design.cluster == columns.id:
            cluster = False  # households are the units in any case
        columns = dataclasses.replace(
            columns, design=recipient.design.overridden(design, weights, cluster)
        )
        frame = recipient.table
        if data is not None:
            needs = columns.needs, recipient.codes
            frame = as_frame(data, "data", needs)
            places = _places(frame, recipient.table, [columns.id, columns.time])
            values, shifts = values[places], shifts[places]
        name = IMPUTED_COLUMN
        while _has(frame, name):
            name += "_"
        codes = {key: x for key, x in recipient.codes.items() if match_name(key, frame.columns)}
        columns = dataclasses.replace(
            columns,
            variables=columns.variables | {"consumption": name},
            missing=codes | declared_codes(columns.missing, [frame]),
        )
        frame = frame.copy(deep=False)
        # A file with replicate weights has so many columns that pandas would complain of one more.
        with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
            frame[name] = values
        return cls(fit, frame, shifts, columns)

    def credit(self, result: IncomeFit) -> IncomeFit:
        """The result, with the series that it used and the troubles of the fit behind it."""
        series, doubts = self.fit._describe_inverted_proxy()
        imputation, report = Log.after(self.fit._report), result._report
        notes = [
            "var_measurement includes the proxies' noise. moment_covariance holds the imputed "
            "series fixed, so a fit to the exported moments would leave out the imputation's error."
        ]
        if Terms(self.fit.outcome, "outcome").logarithm is None:
            notes.append(f"{self.fit.outcome} is taken to be a logarithm already.")
        if empty := int(self.frame[self.columns.variables["consumption"]].isna().sum()):
            notes.append(
                f"{empty:,} of {len(self.frame):,} rows have no consumption: the imputation "
                "dropped them, or had no proxy to invert. Their income is still used."
            )
        # The income in those rows is used, so the imputation's losses stay out of `dropped`.
        notes += [f"In the imputation: {line}" for line in Log(imputation.dropped).footnotes]
        failures = [report.failure] if report.failure else []
        if imputation.failure:
            failures.append(f"The imputation of consumption failed. {imputation.failure}")
        report = dataclasses.replace(
            report,
            facts=(("Consumption", series), *report.facts),
            notes=(*report.notes, *notes),
            warnings=(*(f"In the imputation: {line}" for line in doubts), *report.warnings),
            failure=" ".join(failures) or None,
            footer=((footers.DONORS, self.fit._footer()[footers.DONORS]),),
        )
        return dataclasses.replace(result, _report=report)


def _require_like_income(outcome: str, values: np.ndarray, income: str | None) -> None:
    """φ and ψ are elasticities only if both series are logarithms to one base."""
    imputed, given = (Terms(term, "income").logarithm for term in (outcome, income))
    bases = {name.removesuffix("1p") for name in (imputed, given) if name}
    if len(bases) > 1 or (given and not imputed and np.nanstd(values) > MOST_LOG_SD):
        raise DataError(
            f"The imputed {outcome} is not on the scale of {income}, so φ and ψ would not be "
            f"elasticities. Impute again with the outcome inside {given}()."
        )


def _has(frame: pd.DataFrame, name: str) -> bool:
    return match_name(name, [*frame.columns, *unread_names(frame)]) is not None


def _places(frame: pd.DataFrame, recipient: pd.DataFrame, keys: list[str | None]) -> np.ndarray:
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
    names = [
        key for key in keys if isinstance(key, str) and _has(frame, key) and _has(recipient, key)
    ]
    if len(names) < len(keys):
        names = [name for name in frame.columns if isinstance(name, str) and _has(recipient, name)]
    if not names:
        raise DataError(f"data has no column of the consumption fit's recipient. {advice}")
    given, fitted = Survey(frame, "data", Log()), Survey(recipient, "recipient", Log())
    for name in names:
        values = given.column(name).to_numpy(object, na_value=None)
        expected = fitted.column(name).to_numpy(object, na_value=None)[places]
        if (differs := values != expected).any():
            row = int(differs.argmax())
            raise DataError(
                f"data does not line up with the recipient of the consumption fit: in row "
                f"{frame.index[row]}, {name!r} is {values[row]!r} here and "
                f"{expected[row]!r} there. {advice}"
            )
    return places
