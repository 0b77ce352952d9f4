"""The `params` of a multiple imputation: the imputed columns' pooled means and shares."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from estimators.design import SurveyDesign
from estimators.pooling import Rubin
from surveyjax.io.names import match_name
from surveyjax.jobs.multiple_imputation.completed import Completed
from surveyjax.log import Log, Silent

MOST_LEVELS = 50


def pool_means(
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
    fields = pool_means(names, each())
    for reason, rows in said.dropped.items():
        log.note(f"{rows:,} rows are not in the pooled means ({reason}).")
    return fields
