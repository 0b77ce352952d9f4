"""What is asked of a fit, and the table that answers it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from estimators.covariate_imputation.prediction import varies_within
from estimators.covariate_imputation.shares import beta_bounds
from estimators.inequality import STATISTICS
from estimators.inequality_draws import OutcomeScale
from surveyjax.data.design import as_names
from surveyjax.data.formulas import read_terms
from surveyjax.data.subpopulation import restrict
from surveyjax.data.survey import Survey
from surveyjax.errors import AttenuationWarning, DataError, listing
from surveyjax.jobs.covariate_imputation.backtest import (
    ONE_ROUND,
    backtest,
    check_in_donor,
    widened,
    with_misfit,
)
from surveyjax.jobs.covariate_imputation.inequality import (
    PredictedOutcome,
    population_of,
    usual_draws,
)
from surveyjax.jobs.covariate_imputation.pairing import Estimand, FittedPair
from surveyjax.log import Log, Silent
from surveyjax.results.estimates import critical_value
from surveyjax.results.inequality import with_scale
from surveyjax.results.inequality_options import InequalityOptions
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
    target: Estimand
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
        logarithm = form.logarithm_if(logged)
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
        self._warn_of_unused(population)
        misses = check_in_donor(fitted, self.target, options, log)
        table = PredictedOutcome(fitted, self.target, is_realised).table(population, options)
        if len(self.rounds) > 1:  # a backtest's miss has the misfit in it
            table = widened(table, self.rounds, self.name, self.target, options, log)
        elif len(misses) and not options.against:
            table = with_misfit(table, misses, log)
        if not options.against:
            self._bound_shares(table, population)
        return with_scale(table, options, self.target.scale), population

    def _warn_of_unused(self, population: Population) -> None:
        """Of columns that select or weigh households, but that the model never saw."""
        fitted, options, survey = self.rounds[-1], self.options, population.survey
        if isinstance(survey.log, Silent):
            return
        households, unused = fitted.households, list[str]()
        known = {*fitted.training.covariates.sources, *fitted.area}
        if fitted.training.households.cluster is not None:
            known |= {*as_names(fitted.recipient.design.cluster)}
        columns = list(options.by)
        if options.subpopulation is not None:
            columns += restrict(fitted.recipient.reopen(Silent()), options.subpopulation)
        for role in ("persons", "counted"):
            if isinstance(count := getattr(options, role), str):
                columns += read_terms(count, role, survey.frame).columns
        for name in dict.fromkeys(name for name in columns if name not in known):
            values = pd.factorize(survey.column(name)[survey.fitted])[0]
            rows = values >= 0
            if not any(  # the areas or a covariate may determine it, unless they name each row
                not varies_within(values[rows], own[rows]).any()
                and np.count_nonzero(np.bincount(own[rows])) <= max(rows.sum() / 2, 1)
                for own in (households.area, *households.codes)
            ):
                unused.append(name)
        if unused:
            survey.log.warn(
                AttenuationWarning,
                f"The imputation did not use {listing(unused)}, so households differ by it only as "
                "their covariates and areas do. These figures may be biased toward the average, "
                "by more than their errors. If the donor has it, add it to covariates or area.",
            )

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
    fitted: FittedPair, target: Estimand, logged: bool | None = None
) -> list[float] | None:
    """Some low quantiles of the donor's outcome in levels, to three digits."""
    training, form = fitted.training, fitted.training.forms[target.outcome]
    if form.is_discrete:
        return None
    values = OutcomeScale(form.logarithm_if(logged)).levels(training.values[target.outcome])
    found = np.quantile(values, USUAL_LINES, weights=training.weights, method="inverted_cdf")
    return (
        list(dict.fromkeys(float(f"{line:.3g}") for line in found if line > values.min())) or None
    )
