"""The `params` of a multiple imputation: the imputed columns' pooled means and shares."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from estimators.design import SurveyDesign
from estimators.pooling import Rubin
from surveyjax.data.design import Design
from surveyjax.data.sampling_units import warn_of_few_effective
from surveyjax.data.survey import Survey
from surveyjax.io.names import match_name
from surveyjax.jobs.multiple_imputation.columns import Column
from surveyjax.jobs.multiple_imputation.completed import Completed
from surveyjax.log import Log, Silent

MOST_LEVELS = 50


def pooled_rows(survey: Survey, columns: Design) -> tuple[Survey, SurveyDesign]:
    """The rows in the pooled means, and their design. The others are imputed all the same."""
    pooled = Survey(survey.frame, "data", Silent(), survey.codes, columns)
    pooled.drop_by_design()
    for reason, rows in pooled.log.dropped.items():
        survey.log.note(f"{rows:,} rows are imputed, but not in the pooled means ({reason}).")
    if (name := columns.weights) is not None:
        survey.screen_for_codes([name])
        warn_of_few_effective(pooled.weights(), f"data: the weight {name!r}", survey.log)
    if not columns.is_plain:
        pooled.log = survey.log
    return pooled, pooled.design()


def pooled_means(
    completed: Completed, columns: list[Column], survey: Survey, sampling: SurveyDesign
) -> dict[str, Any]:
    """The estimates of a `MultipleImputation`, under the survey's design."""
    columns = [column for column in columns if column.method != "constant"]
    names, blocks = [], []
    for column in columns:
        names += column.labels
        blocks.append(column.values if column.levels else survey.numbers(column.name))

    def table(imputation: int) -> np.ndarray:
        parts = [np.zeros((len(completed.frame), 0))]
        for column, block in zip(columns, blocks, strict=True):
            filling, values = completed.fillings[column.name], block.copy()
            values[filling.holes] = filling.values(block, imputation)
            encoded = column.encode(values) if column.levels else values[:, None]
            parts.append(np.where(np.isnan(values)[:, None], np.nan, encoded))
        return np.hstack(parts)[survey.kept]

    return _pooled(names, ((table(imputation), sampling) for imputation in range(completed.m)))


def _pooled(
    names: Sequence[str], each: Iterable[tuple[np.ndarray, SurveyDesign]]
) -> dict[str, Any]:
    """A result's fields, from each imputation's values by (row, name), NaN where none applies."""
    estimates, covariances = [], []
    for table, sampling in each:
        applies = ~np.isnan(table)
        shares = applies * sampling.weights[:, None]
        with np.errstate(invalid="ignore"):
            shares /= shares.sum(axis=0)
        table = np.where(applies, table, 0.0)
        estimates.append((shares * table).sum(axis=0))
        influence = (table - estimates[-1]) * shares
        covariances.append(sampling.covariance(influence, fitted=1) if names else np.zeros((0, 0)))
    rubin = Rubin.of(np.array(estimates), np.array(covariances))
    return {
        "_names": tuple(names),
        "_estimates": rubin.estimate,
        "_covariance": rubin.total,
        "_df": rubin.degrees_of_freedom(sampling.df or sampling.units - 1),
    }


def means_of_supplied(completed: Completed, log: Log) -> dict[str, Any]:
    """Those of another program's imputations, in which even the weights may differ."""
    design, names, levels = completed.design, list[str](), dict[str, list[Any] | None]()
    of_design = design.columns_in(completed.frame)
    first = completed.survey(0, design, Silent())
    for name in completed.fillings:
        if match_name(name, of_design) is not None:
            continue
        if pd.api.types.is_numeric_dtype(column := first.column(name)):
            levels[name] = None
            names.append(name)
        elif len(found := pd.factorize(column, sort=True)[1]) <= MOST_LEVELS:
            levels[name] = list(found[1:])
            names += [f"{name}[{level}]" for level in found[1:]]
    design_varies = any(match_name(name, completed.fillings) for name in of_design)

    def each() -> Iterable[tuple[np.ndarray, SurveyDesign]]:
        for imputation in range(completed.m):
            survey = completed.survey(imputation, design, Silent() if imputation else said)
            survey.drop_by_design()
            if not imputation or design_varies:
                sampling = survey.design()
            parts = [np.zeros((0, len(completed.frame)))]
            for name, own in levels.items():
                if own is None:
                    parts.append(survey.numbers(name))
                    continue
                cells = survey.column(name)
                parts += [np.where(cells.isna(), np.nan, cells.isin([level])) for level in own]
            yield np.vstack(parts).T[survey.kept], sampling

    said = Log(notes=log.notes, warnings=log.warnings)
    fields = _pooled(names, each())
    for reason, rows in said.dropped.items():
        log.note(f"{rows:,} rows are not in the pooled means ({reason}).")
    return fields
