"""`read_imputations`, from another program's tables to a result like our own."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from surveyjax.data.design import NO_DESIGN, Design, DesignArgument, DesignColumn
from surveyjax.data.implicates import within_implicate
from surveyjax.data.imputed_tables import ImputedTables, differs
from surveyjax.data.missing_codes import Missing
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, InferenceWarning
from surveyjax.io.names import match_name
from surveyjax.io.origin import anchored, letters_of
from surveyjax.io.read import Data
from surveyjax.jobs.multiple_imputation.completed import Completed
from surveyjax.jobs.multiple_imputation.means import means_of_supplied
from surveyjax.jobs.multiple_imputation.patterns import whole_table
from surveyjax.jobs.multiple_imputation.result import MultipleImputation
from surveyjax.jobs.multiple_imputation.supplied import Supplied
from surveyjax.log import Log, Report

VARIED = 10  # distinct values, which chance does not draw equally often in every imputation
ROUNDING = 1e-6  # between an original and its imputations, of which one may be in single precision


def read_imputations(
    data: Data | Sequence[Data],
    *,
    original: Data | None = None,
    imputed: Mapping[str, Sequence[str]] | None = None,
    design: DesignArgument = None,
    weights: DesignColumn = None,
    cluster: DesignColumn = None,
    missing: Missing = None,
) -> MultipleImputation:
    """Open imputations that were made elsewhere, as the result that `multiple_impute` gives.

    Args:
        data: A list of completed tables or paths; or one table or path, in Stata's `flong`, `mlong`
            or `wide` style, in mice's long form, or of stacked implicates.
        original: The unimputed table, if `data` lacks it. Without one, the imputed cells are
            those that differ between imputations.
        imputed: For a wide table with names of its own, each imputed column's versions, as in
            `{"x": ["x_a", "x_b"]}`. Names such as `_1_x`, `x_1` and `x.1` are recognised.
        design: The survey's `Design`. Its `implicate` names the column that numbers stacked
            imputations, and its `id` those that match their rows, unless they have the names that
            Stata or mice gives them. Without an id, rows are matched by their order.
        weights, cluster: Shorthands for a design with only those columns.
        missing: Codes that stand for a missing answer, by column.

    Returns:
        The completed tables, with `describe`, `inequality`, `regress`, `analyse` and `write`.

    >>> import surveyjax as sj
    >>> long = pd.DataFrame({".imp": [0, 0, 1, 1, 2, 2], "x": [1, None, 1, 2, 1, 4]})
    >>> mi = sj.read_imputations(long)
    >>> mi.m, mi.params.to_dict(), mi.datasets[1]["x"].tolist()
    (2, {'x': 2.0}, [1.0, 4.0])
    """
    declared, log = Design.of(design, weights, cluster), Log()
    given = ImputedTables.of(data, original, imputed, declared, missing, log)
    surveys = [whole_table(table, missing, log) for table in given.tables]
    before = None if given.original is None else whole_table(given.original, missing, log)
    frame, fillings = surveys[0].frame.copy(), dict[str, Any]()
    letters = letters_of(frame)
    for name in list(frame.columns):
        if len(holes := _holes(name, surveys, before)):
            whole = _stacked([each.frame[_own(name, each)] for each in surveys])
            places = holes + len(frame) * np.arange(len(surveys))[:, None]
            fillings[name] = Supplied(holes, whole.take(places.ravel()).reset_index(drop=True))
            first = whole.iloc[: len(frame)]
            first = first.convert_dtypes() if first.dtype.kind in "biu" else first
            frame[name] = first.mask(first.index.isin(holes)).array
            if name in letters:
                letters[name][holes] = 0
    if not fillings:
        raise DataError("data: the imputations are all alike, and fill no cell of an original.")
    _require_imputed(fillings, surveys)
    if before is None and declared.id is None:
        _doubt_order(fillings, surveys, log)
    if before is None:
        log.note(
            "Without the original, only cells that differ between imputations count as imputed."
        )
    sampled = within_implicate(declared) or NO_DESIGN
    completed = Completed(
        anchored(frame, letters), fillings, len(surveys), (), surveys[0].codes, sampled
    )
    facts = {
        "Data": sampled.describe(len(frame)),
        "Imputations": f"{len(surveys)}, made elsewhere; {given.layout}",
    }
    sizes = {name: len(filling.holes) for name, filling in fillings.items()}
    return MultipleImputation(
        **means_of_supplied(completed, log),
        nobs=len(frame),
        m=len(surveys),
        _report=Report.of("Multiple imputation", facts, log),
        _completed=completed,
        _methods=pd.DataFrame({"holes": sizes}).assign(method="", transform="", bounds=""),
        _checks=pd.DataFrame(),
        _traces={},
    )


def _own(name: str, survey: Survey) -> str:
    return match_name(name, survey.frame.columns) or name


def _holes(name: str, surveys: list[Survey], before: Survey | None) -> np.ndarray:
    """The cells in which the imputations differ, or which they fill in the original."""
    first, *others = each = [survey.column(name) for survey in surveys]
    varies = np.any([differs(first, other) for other in others], axis=0)
    if before is None or match_name(name, before.frame.columns) is None:
        return np.flatnonzero(varies)
    is_empty = before.column(name).isna().to_numpy()
    for number, column in enumerate(each if varies.any() else each[:1], 1):
        if (changed := differs(before.column(name), column, ROUNDING) & ~is_empty).any():
            raise DataError(
                f"data: {name!r} is observed in the original, but imputation {number} has another "
                f"value in {surveys[0].where(changed)}. If the rows are in another order, name "
                "those that match them with design=sj.Design(id=). If observed values were "
                "replaced on purpose, leave out the original."
            )
    return np.flatnonzero(varies | (is_empty & first.notna().to_numpy()))


def _require_imputed(fillings: dict[str, Supplied], surveys: list[Survey]) -> None:
    """Refuse the unimputed table among the imputations, as mice's `include = TRUE` lists it."""
    filled = np.zeros(len(surveys), int)
    for name, filling in fillings.items():
        filled += [each.column(name).iloc[filling.holes].count() for each in surveys]
    if filled.min() == 0:
        raise DataError(
            f"data: table {filled.argmin() + 1} of {len(surveys)} has no value in any cell that "
            "the others fill, so it is the unimputed table. Give it as original=, or if the tables "
            "are stacked, number it 0."
        )


def _doubt_order(fillings: dict[str, Supplied], surveys: list[Survey], log: Log) -> None:
    """Warn if a column's many values have only changed places, as ranks alone would rightly do."""
    for name in fillings:
        first, *others = (each.column(name) for each in surveys)
        if first.iloc[fillings[name].holes].nunique() < VARIED:
            continue
        counts = first.value_counts().to_dict()
        if all(other.value_counts().to_dict() == counts for other in others):
            log.warn(
                InferenceWarning,
                f"data: {name!r} has the same values in every imputation, but in other rows. If "
                "the rows are in different orders, observed cells count as imputed. Name the "
                "columns that match the rows, with design=sj.Design(id=).",
            )
            return


def _stacked(columns: list[pd.Series]) -> pd.Series:
    """One after another. Categories stay so, though some imputation lack one."""
    kinds = [column.dtype for column in columns]
    if all(isinstance(kind, pd.CategoricalDtype) for kind in kinds):
        widest_first = sorted((kind.categories for kind in kinds), key=len, reverse=True)
        levels = list(dict.fromkeys(level for own in widest_first for level in own))
        columns = [column.cat.set_categories(levels) for column in columns]
    return pd.concat(columns, ignore_index=True)
