"""The tables of a fit: those that its methods share, and those of its summary."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from estimators.covariates.shares import beta_bounds
from estimators.inequality import STATISTICS
from estimators.inequality_draws import OutcomeScale
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError
from surveyjax.jobs.covariate_imputation.backtest import (
    ONE_ROUND,
    backtest,
    warn_of_misfit,
    widened,
)
from surveyjax.jobs.covariate_imputation.inequality import (
    Observed,
    PredictedOutcome,
    population_of,
    usual_draws,
)
from surveyjax.jobs.covariate_imputation.pairing import FittedPair, Target
from surveyjax.log import Log, Silent
from surveyjax.results.estimates import critical_value
from surveyjax.results.inequality import with_scale
from surveyjax.results.inequality_options import InequalityOptions, InferenceTarget
from surveyjax.results.inequality_population import Population
from surveyjax.results.inequality_table import InequalityTable
from surveyjax.validate import require_choice

OF_AMOUNTS = ("mean", "p10", "p50", "p90", "gini", "share_below")
USUAL_LINES = (0.1, 0.25, 0.5)  # the donor's quantiles, where no line is given


@dataclass(frozen=True)
class Question:
    """An outcome, by the `name` that the user gave, and what is to be measured of it."""

    rounds: Sequence[FittedPair]
    name: str | None
    target: Target
    options: InequalityOptions

    @classmethod
    def of(
        cls,
        rounds: Sequence[FittedPair],
        name: str | None,
        log: Log,
        *,
        levels: bool = False,
        logged: bool | None = None,
        draws: int | None = None,
        **given: Any,
    ) -> "Question":
        """The options that are `given` are those of `InequalityOptions.of`."""
        require_choice("logged", logged, (None, True, False))
        require_choice("levels", levels, (True, False))
        fitted = rounds[-1]
        form = fitted.training.forms[(target := fitted.target(name)).outcome]
        if logged and form.kind != "continuous":
            raise DataError(f"logged=True does not apply to {form.describe()}.")
        logarithm = (
            form.logarithm if logged is None else (form.logarithm or "log") if logged else None
        )
        if logarithm is None and form.kind == "continuous":
            log.note(f"{form.name} is taken to be in levels; if it is a log, pass logged=True.")
        usual = (
            ["mean"] if form.is_discrete else OF_AMOUNTS if form.kind == "amount" else STATISTICS
        )
        given |= {} if draws is None else {"draws": draws}
        options = InequalityOptions.of(usual=given.pop("usual", list(usual)), **given)
        if form.is_discrete and (list(options.statistics) != ["mean"]):
            raise DataError(
                f'The only statistic of {form.describe()} is "mean", which is its share.'
            )
        target = target._replace(scale=OutcomeScale(logarithm, levels))
        if draws is None:
            options = replace(options, draws=usual_draws(fitted, target, options))
        return cls(rounds, name, target, options)

    def answer(self, survey: Survey) -> tuple[InequalityTable, Population]:
        """The figures of the recipient, which has been reopened, and whom they count."""
        fitted, options, log = self.rounds[-1], self.options, survey.log
        population, is_realised = population_of(survey, options), options.target == "sample"
        whom = "these households themselves" if is_realised else "the population"
        counted = "each household's own error" if is_realised else "the recipient's sampling"
        log.note(
            f"{100 * (1 - options.alpha):g}% intervals for {whom}, from {survey.describe()}. They "
            f"count the model's parameters and effects, and {counted}."
        )
        if (
            is_realised
            and fitted.households.cluster is None
            and fitted.training.households.cluster is not None
        ):
            log.note(
                "The recipient names no clusters, so each household has an effect of its own. If "
                "neighbours share one, as in the donor, the errors of small groups are too small."
            )
        if len(self.rounds) == 1:
            log.note(ONE_ROUND)
        warn_of_misfit(fitted, self.target, options, log)
        table = PredictedOutcome(fitted, self.target, is_realised).table(population, options)
        if len(self.rounds) > 1:
            table = widened(table, self.rounds, self.name, self.target, options, log)
        if not options.against:
            self._bound_shares(table, population)
        return with_scale(table, options, self.target.scale), population

    def _bound_shares(self, table: InequalityTable, population: Population) -> None:
        """A share's estimate is a posterior mean, so its interval is not symmetric in log-odds."""
        form, options = self.rounds[-1].training.forms[self.target.outcome], self.options
        is_count, is_share = [], []
        for kind, arguments in options.statistics.values():
            is_count.append(form.is_discrete or (kind == "poverty" and arguments[0] == 0))
            is_share.append(
                is_count[-1] or (kind == "poverty" and bool(self.target.scale.logarithm))
            )
        sizes = [len(rows) for rows in population.groups.values()]
        steps = np.outer(1 / np.array(sizes), is_count).ravel() * (options.target == "sample")
        figures = table["estimate"].to_numpy(), table["se"].to_numpy()
        bounds = beta_bounds(*figures, critical_value(options.alpha, table.df), steps)
        rows = np.tile(is_share, len(sizes)) & np.isfinite(bounds).all(axis=0)
        table.loc[rows, ["lower", "upper"]] = bounds.T[rows]

    def backtest(self) -> pd.DataFrame:
        return backtest(self.rounds, self.name, self.target, self.options)


def usual_lines(
    fitted: FittedPair, target: Target, logged: bool | None = None
) -> list[float] | None:
    """Some low quantiles of the donor's outcome in levels, to three digits."""
    training, form = fitted.training, fitted.training.forms[target.outcome]
    if form.is_discrete:
        return None
    logarithm = None if logged is False else form.logarithm or ("log" if logged else None)
    values = OutcomeScale(logarithm).levels(training.values[target.outcome])
    found = np.quantile(values, USUAL_LINES, weights=training.weights, method="inverted_cdf")
    return (
        list(dict.fromkeys(float(f"{line:.3g}") for line in found if line > values.min())) or None
    )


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


def headline(questions: dict[str, Question]) -> pd.DataFrame:
    """The recipient's figures, beside the donor's own."""
    tables = {}
    for name, question in questions.items():
        fitted, target = question.rounds[-1], question.target
        table, _ = question.answer(fitted.recipient.reopen(Silent()))
        values = fitted.training.values[target.outcome]
        donor = Observed.of(fitted.donor, values, target, question.options).estimates[()]
        tables[name] = pd.DataFrame(table).drop(columns="scale").assign(donor=donor)
    return stacked(tables)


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
