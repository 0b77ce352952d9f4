"""The tables that describe a fit: its headline figures, its variances and its coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from surveyjax.jobs.covariate_imputation.inequality import DirectEstimates
from surveyjax.jobs.covariate_imputation.pairing import FittedPair
from surveyjax.jobs.covariate_imputation.question import Question, usual_lines
from surveyjax.log import Silent
from surveyjax.results.inequality_options import InferenceTarget
from surveyjax.results.inequality_table import FiguresTable, least_df


def headline_questions(
    rounds: Sequence[FittedPair], whom: InferenceTarget, alpha: float, has_lines: bool = True
) -> dict[str, Question]:
    """By outcome or category, its mean and its share below the usual lines."""
    found, fitted = {}, rounds[-1]
    for name, target in fitted.targets().items():
        lines = usual_lines(fitted, target) if has_lines else None
        given: Any = {"line": lines, "usual": ["mean", "share_below"]}
        found[name] = Question.of(
            rounds, name, Silent(), levels=True, target=whom, alpha=alpha, **given
        )
    return found


def headline(questions: dict[str, Question]) -> FiguresTable:
    """The recipient's figures, beside the donor's own."""
    tables, df = {}, []
    for name, question in questions.items():
        fitted, target = question.rounds[-1], question.target
        table, _ = question.answer(fitted.recipient.reopen(Silent()))
        donor = DirectEstimates.of(fitted, target, question.options).estimates[()]
        df.append(least_df(table))
        tables[name] = pd.DataFrame(table).drop(columns="scale").assign(donor=donor)
    return FiguresTable.of(stacked(tables), (), min(df))


def stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """One table as it is, or several under their outcomes' names."""
    return pd.concat(tables, names=["outcome"]) if len(tables) > 1 else next(iter(tables.values()))


def variance_parts(fitted: FittedPair) -> pd.DataFrame:
    """By equation, the SD in the donor of what the covariates explain, and of what they leave."""
    training, rows = fitted.training, {}
    thinned = training.take(
        np.arange(0, len(training.weights), len(training.weights) // 20_000 + 1)
    )
    design = thinned.design()
    for form, values, equations in zip(
        training.forms, thinned.values, fitted.equations, strict=True
    ):
        for equation in equations:
            draws = equation.draws
            log_spread = design @ draws.spread_coefficients.mean(axis=0) + draws.log_spread.mean()
            rows[equation.name] = [
                np.std(design @ draws.coefficients.mean(axis=0)),
                draws.area_sd.mean(),
                draws.cluster_sd.mean(),
                np.exp(2 * log_spread).mean() ** 0.5,
            ]
        design = np.column_stack([design, *form.columns(values).values()])
    table = pd.DataFrame(rows, ["covariates", "area", "cluster", "household"]).T
    return table.loc[:, table.any()]


def coefficient_table(fitted: FittedPair) -> pd.DataFrame:
    """Each equation's β and κ, for a unit of each column."""
    training, tables = fitted.training, {}
    names = [*training.covariates.names, *training.products]
    scales = [*training.covariates.scales, *[1.0] * len(training.products)]
    for form, equations in zip(training.forms, fitted.equations, strict=True):
        for equation in equations:
            slopes, spread = (
                equation.draws.coefficients / scales,
                equation.draws.spread_coefficients / scales,
            )
            columns = {"estimate": slopes.mean(axis=0), "sd": slopes.std(axis=0, ddof=1)}
            columns |= {
                "log_spread": spread.mean(axis=0),
                "log_spread_sd": spread.std(axis=0, ddof=1),
            }
            tables[equation.name] = pd.DataFrame(columns, pd.Index(names, name="term"))
        names += list(form.columns(np.zeros(0)))
        scales += [1.0] * (len(form.labels) - 1) + [form.scales[place] for place in form.sized]
    return pd.concat(tables, names=["equation"]) if len(tables) > 1 else tables[equation.name]
