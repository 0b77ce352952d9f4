"""Inequality of the imputed outcome, from the full posterior."""

from dataclasses import dataclass

import numpy as np

from estimators.design import SurveyDesign
from estimators.inequality_draws import (
    Measurement,
    OutcomeScale,
    Totals,
    empty_totals,
    joined,
    measure_draws,
    project_influence,
)
from estimators.inequality_influence import Contrast
from jaxmodels.imputation.models import NOISE_RATIO
from samplers.routes import Routed, batch_size, batches
from surveyjax.data.survey import Survey
from surveyjax.errors import InferenceWarning, listing
from surveyjax.jobs.imputation.donor_check import DonorCheck
from surveyjax.jobs.imputation.group_check import warn_of_shrunken_differences
from surveyjax.jobs.imputation.group_models import Fitted, models_of
from surveyjax.jobs.imputation.latent import Outcomes
from surveyjax.log import Log
from surveyjax.results.inequality import GroupFigures, Measured, inequality, with_scale
from surveyjax.results.inequality_checks import warn_of_thin_tails, warn_of_uncounted
from surveyjax.results.inequality_options import InequalityOptions
from surveyjax.results.inequality_population import Population, StackedPopulation
from surveyjax.results.inequality_table import InequalityTable

# Averaging influence over this many draws leaves under 1% of noise in a standard error.
INFLUENCE_DRAWS = 100
BLOCK_NUMBERS = 2**17
COPIES = 64  # of a draw, while the influence of up to nine statistics is found

_empty_totals = Routed(empty_totals, static_argnums=(0, 1))
_measure = Routed(measure_draws, static_argnums=0)
_project = Routed(project_influence, static_argnums=0, donate_argnames="totals")


@dataclass(frozen=True)
class ImputedRecipient:
    """The recipient's imputed outcome, as `inequality` measures it."""

    fitted: Fitted
    scale: OutcomeScale
    check: DonorCheck | None  # None for a fit that was saved without its donor

    @property
    def other_designs(self) -> list[SurveyDesign]:
        return [self.fitted.donor_design]

    def table(self, survey: Survey, options: InequalityOptions) -> InequalityTable:
        """The statistics, with the `scale` that each is on."""
        return with_scale(inequality(self, survey, options), options, self.scale)

    def measure(self, population: Population, options: InequalityOptions) -> Measured:
        fitted, latent, log = self.fitted, self.fitted.recipient, population.survey.log
        stacked, design = StackedPopulation(population, options, self.scale), population.design
        measurement, totals = _measure_draws(latent, stacked, options)
        medians = stacked.medians(measurement)
        once = StackedPopulation(population, options, self.scale, in_numpy=True)
        points = once.estimates(measure_draws(once.measures, latent.mean[None], once.layout))
        figures = {
            key: GroupFigures(draws, draws.mean(axis=0), points[key][0])
            for key, draws in stacked.estimates(measurement).items()
        }
        if len(figures) > 1:
            weights = population.weights
            groups = {key: (rows, weights[rows]) for key, rows in population.groups.items()}
            warn_of_shrunken_differences(fitted, groups, design, log)
        influence = stacked.influence(totals, medians)

        def variance(contrast: Contrast, draws: np.ndarray) -> np.ndarray:
            members, projections = influence.of(contrast)
            rows = np.zeros(len(latent.mean), bool)
            rows[members] = True
            own, on_score, on_square = map(_without_nan, projections)
            by_mean, by_sd = latent.by_mean_and_sd(members, on_score, on_square)
            covariance = fitted.covariance(rows, own, by_mean, by_sd, design)
            return np.diag(covariance) + draws.var(axis=0) / len(draws)

        uncounted = warn_of_uncounted(population)
        warn_of_thin_tails(population, options)
        if counted := [each.estimate for key, each in figures.items() if key not in uncounted]:
            _warn_of_undefined(np.stack(counted), options, log)
        self._describe(population.survey, options)
        if self.check is not None:
            self.check.warn(population, options, self.scale)
        return Measured(figures, variance, medians)

    def _describe(self, survey: Survey, options: InequalityOptions) -> None:
        whom = "the population" if options.target == "population" else "the sampled households"
        survey.log.note(
            f"{100 * (1 - options.alpha):g}% intervals for {whom}, from {survey.describe()} and "
            f"{options.draws:,} draws. 'point' uses the posterior means alone and understates "
            "spread."
        )
        fitted = models_of(self.fitted)[0].fitted
        if not NOISE_RATIO.is_in(fitted.mode):
            survey.log.note(
                "The spread assumes that the proxies' noise is "
                f"{float(fitted.model.noise_ratio):g} times as large in the recipient as in "
                "the donor, which one proxy cannot test. Vary proxy_noise_ratio to see how much "
                "that matters."
            )


def _measure_draws(
    latent: Outcomes, stacked: StackedPopulation, options: InequalityOptions
) -> tuple[Measurement, Totals]:
    """The statistics by draw, and the rows' projected influence if that is needed."""
    wanted = min(INFLUENCE_DRAWS, options.draws) if options.target == "population" else 0
    copies = COPIES + 4 * max(len(options.statistics) - 9, 0)
    size = batch_size(wanted or options.draws, latent.cells, copies=copies, on_cpu=BLOCK_NUMBERS)
    draw, measures, layout = latent.drawer(), stacked.measures, stacked.layout
    totals = _empty_totals(measures, 3 if wanted else 0, layout)
    every, found, counted = range(options.draws), [], []
    for numbers, count in [*batches(every[:wanted], size), *batches(every[wanted:], size)]:
        values, normals = draw(numbers)
        counted.append(np.arange(len(numbers)) < count)
        if numbers[0] < wanted:
            shares = counted[-1] / wanted
            measurement, totals = _project(measures, values, layout, normals, shares, totals)
        else:
            measurement = _measure(measures, values, layout)
        found.append(measurement)
    return joined(found, np.concatenate(counted)), totals


def _without_nan(values: np.ndarray) -> np.ndarray:
    return values if np.isfinite(values).all() else np.nan_to_num(values)


def _warn_of_undefined(estimates: np.ndarray, options: InequalityOptions, log: Log) -> None:
    names = list(options.statistics)
    if undefined := [names[place] for place in np.flatnonzero(np.isnan(estimates).any(0))]:
        log.warn(
            InferenceWarning,
            f"Some imputed levels are negative, which leaves {listing(undefined)} undefined and "
            "inflates the Gini. Impute the outcome in logs; if its column holds logs already, "
            "pass logged=True.",
        )
    outside = {
        options.lines[int(arguments[1])]: None
        for (kind, arguments), shares in zip(options.statistics.values(), estimates.T, strict=True)
        if kind == "poverty" and not options.relative
        if shares.max() < 1e-9 or (arguments[0] == 0 and shares.min() > 1 - 1e-9)
    }
    for line in outside:
        log.warn(
            InferenceWarning,
            f"The line {line if isinstance(line, str) else format(line, 'g')} lies outside all "
            "imputed values. Give it in levels, also for a logged outcome.",
        )
