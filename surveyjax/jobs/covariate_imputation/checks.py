"""The checks of an imputation from covariates: in the donor, across rounds and between surveys."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from surveyjax.data.groups import By
from surveyjax.errors import DataError
from surveyjax.io.write.summary import noted
from surveyjax.jobs.covariate_imputation.households import _ImputedHouseholds
from surveyjax.jobs.covariate_imputation.question import Question, usual_lines
from surveyjax.jobs.covariate_imputation.validation import validate
from surveyjax.log import Log
from surveyjax.options import on_device
from surveyjax.results.inequality_options import Lines, Names, RelativeLines


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _CheckedImputation(_ImputedHouseholds):
    """The part of a `CovariateImputation` that says how far to trust it."""

    @property
    def shifts(self) -> pd.DataFrame:
        """How far each covariate differs between the surveys, with the largest first.

        Returns:
            For each term, at its level that differs most: the weighted mean in the `donor` and the
            `recipient`, their `difference` in SDs, each survey's share of empty cells, and the
            recipient's share far `outside` the donor's values.
        """
        return self._fitted.training.covariates.shifts.copy()

    def validate(
        self,
        folds: int = 5,
        *,
        by: By = None,
        outcome: str | None = None,
        line: Lines = None,
        persons: str | None = None,
        subpopulation: str | None = None,
        level: float = 0.9,
        logged: bool | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Hide the outcome in each fold of the donor in turn, impute it, and compare.

        Args:
            folds: How many parts the donor is divided into. A cluster stays in one.
            line: Poverty lines in levels; by default the donor's 10th, 25th and 50th percentiles.
            by, outcome, persons, subpopulation, logged: As in `inequality`, of the donor's columns.
            level: The level of the intervals whose coverage is measured.
            seed: For the division into folds, and for their chains.

        Returns:
            In each group, rows for the RMSE, quantile loss and coverage, and for the mean and the
            poverty rates with their errors. The columns are the `truth`, this model, and least
            squares with normal errors.
        """
        fitted, log = self._fitted, Log.after(self._report)
        line = usual_lines(fitted, fitted.target(outcome), logged) if line is None else line
        given: Any = {"by": by, "line": line, "persons": persons, "subpopulation": subpopulation}
        asked = Question.of(
            self._rounds,
            outcome,
            log,
            logged=logged,
            target="sample",
            usual=["mean", "share_below"],
            **given,
        )
        with on_device(None):
            table = validate(
                fitted, asked.target, asked.options, folds=folds, level=level, seed=seed, log=log
            )
        return noted(table, log.footnotes)

    def backtest(
        self,
        by: By = None,
        *,
        outcome: str | None = None,
        statistics: Names = None,
        line: Lines = None,
        relative_line: RelativeLines = None,
        persons: str | None = None,
        levels: bool = False,
        logged: bool | None = None,
    ) -> pd.DataFrame:
        """Each round of the donor, as it is imputed from the round before and as it was observed.

        Args:
            statistics: By default the mean and, given a line, the share below it.
            by, outcome, line, relative_line, persons, levels, logged: As in `inequality`.

        Returns:
            By pair of rounds, group and statistic: `imputed`, `observed`, their difference `miss`,
            and the `se` that it would have if the relation to the covariates had held.
        """
        if len(self._rounds) == 1:
            raise DataError('A backtest needs several rounds, as in donor={"2018": a, "2020": b}.')
        log = Log.after(self._report)
        question = Question.of(
            self._rounds,
            outcome,
            log,
            by=by,
            statistics=statistics,
            line=line,
            relative_line=relative_line,
            persons=persons,
            levels=levels,
            logged=logged,
            usual=["mean", "share_below"],
        )
        return noted(question.backtest(), log.footnotes)
