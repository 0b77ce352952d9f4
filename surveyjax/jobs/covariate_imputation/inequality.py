"""Inequality and poverty of an outcome that is predicted from covariates.

A census's figures are those that its households realise. A survey's stand for its population, where
the households' own errors average out, and the sampling of their covariates takes their place.
"""

from dataclasses import dataclass, replace

import numpy as np

from estimators.covariate_imputation.prediction import realised_variance
from estimators.design import SurveyDesign
from estimators.inequality import Statistic
from estimators.inequality_draws import empty_totals, joined, measure_draws, project_influence
from estimators.inequality_influence import Contrast, GroupInfluence, variance_among
from samplers.routes import Routed, batch_size, batches
from surveyjax.data.groups import Key
from surveyjax.data.survey import Survey
from surveyjax.errors import InferenceWarning, listing
from surveyjax.jobs.covariate_imputation.fitting import DRAWS
from surveyjax.jobs.covariate_imputation.outcomes import ANTILOGS
from surveyjax.jobs.covariate_imputation.pairing import Estimand, FittedPair
from surveyjax.jobs.covariate_imputation.predictor import BLOCK_NUMBERS, NO_LINE
from surveyjax.log import Silent
from surveyjax.results.inequality import GroupFigures, Measured, tabulate
from surveyjax.results.inequality_checks import has_no_error, warn_of_thin_tails, warn_of_uncounted
from surveyjax.results.inequality_options import InequalityOptions
from surveyjax.results.inequality_population import Linearised, Population, StackedPopulation
from surveyjax.results.inequality_table import InequalityTable

INFLUENCE_DRAWS = 100
COPIES = 64  # of a draw, while its influence is found
FEW_BELOW = 0.005  # of the donor
MANY_ROWS, DRAWS_OF_MANY = 100_000, 100

_empty_totals = Routed(empty_totals, static_argnums=(0, 1))
_measure = Routed(measure_draws, static_argnums=0)
_project = Routed(project_influence, static_argnums=0, donate_argnames="totals")


def is_average(statistic: Statistic, target: Estimand, options: InequalityOptions) -> bool:
    """Whether it is a mean of terms whose expectations are in closed form."""
    is_linear = statistic.kind == "mean" or (statistic.kind == "poverty" and not options.relative)
    return is_linear and target.outcome == 0


def usual_draws(fitted: FittedPair, target: Estimand, options: InequalityOptions) -> int:
    simulates = not all(is_average(own, target, options) for own in options.statistics.values())
    return DRAWS_OF_MANY if simulates and fitted.predictor.rows > MANY_ROWS else DRAWS


def population_of(survey: Survey, options: InequalityOptions) -> Population:
    return Population.of(survey, options, any_size=options.target == "sample")


@dataclass(frozen=True)
class PredictedOutcome:
    """The recipient's outcome, as `inequality` measures it.

    Where the model `is_fitted` to these very households, its parameters' errors follow theirs, and
    add nothing to a miss. The variance is then that of the households' own errors alone.
    """

    fitted: FittedPair
    target: Estimand
    is_realised: bool
    is_fitted: bool = False

    @property
    def other_designs(self) -> list[SurveyDesign]:
        return [self.fitted.donor_design]

    def table(self, population: Population, options: InequalityOptions) -> InequalityTable:
        """Intervals come from variances for either target, since most figures need no draws."""
        return tabulate(self, population, replace(options, target="population"))

    def measure(self, population: Population, options: InequalityOptions) -> Measured:
        exact = np.array([is_average(s, self.target, options) for s in options.statistics.values()])
        parts, items = list[Measured](), list(options.statistics.items())
        for route, chosen in ((self._averaged, exact), (self._simulated, ~exact)):
            if chosen.any():
                own = dict(items[place] for place in np.flatnonzero(chosen))
                parts.append(route(population, replace(options, statistics=own)))
        order = np.argsort(~exact, kind="stable").argsort()
        figures = {
            key: GroupFigures(
                *(
                    np.concatenate([each.figures[key][k] for each in parts], -1)[..., order]
                    for k in (0, 1)
                )
            )
            for key in population.groups
        }

        def variance(contrast: Contrast, draws: np.ndarray) -> np.ndarray:
            split = [own for own in (draws[:, exact], draws[:, ~exact]) if own.size]
            found = [each.variance(contrast, own) for each, own in zip(parts, split, strict=True)]
            return np.concatenate(found)[order]

        self._warn(population, options, figures)
        return Measured(figures, variance, parts[-1].medians)

    def _averaged(self, population: Population, options: InequalityOptions) -> Measured:
        """The estimates take one pass over the rows, and their draws one over cells of them."""
        predictor, groups = self.fitted.predictor, population.groups
        group = np.full(predictor.rows, len(groups))
        for place, rows in enumerate(groups.values()):
            group[rows] = place
        averages, terms, shares, by_weights = [], [], [], dict[bool, np.ndarray]()
        for kind, arguments in options.statistics.values():
            power, line = None, NO_LINE
            if kind == "poverty":
                power, line = int(arguments[0]), population.lines[int(arguments[1])]
            averages.append((self.fitted.average(self.target, power), line))
            terms.append(predictor.terms(*averages[-1], self.is_realised))
            if (
                is_counted := power is not None and population.counted is not None
            ) not in by_weights:
                weights = population.weights * (population.counted if is_counted else 1.0)
                weights = np.where(group < len(groups), weights, 0)
                by_weights[is_counted] = np.nan_to_num(weights / np.bincount(group, weights)[group])
            shares.append(by_weights[is_counted])
        draws = np.empty((len(groups), options.draws, len(averages)))
        for weights in by_weights.values():
            own = [place for place, each in enumerate(shares) if each is weights]
            found = predictor.by_draw([averages[k] for k in own], group, weights, options.draws)
            draws[..., own] = found[: len(groups)]
        figures = {}
        for (key, rows), varied in zip(groups.items(), draws, strict=True):
            pairs = zip(shares, terms, strict=True)
            estimate = np.array([w[rows] @ x[0, rows] / w[rows].sum() for w, x in pairs])
            figures[key] = GroupFigures(estimate + varied - varied.mean(axis=0), estimate)

        def variance(contrast: Contrast, draws: np.ndarray) -> np.ndarray:
            rows, sizes = (
                np.concatenate([groups[k] for k in contrast]),
                [len(groups[k]) for k in contrast],
            )
            signed = [each[rows] * np.repeat(list(contrast.values()), sizes) for each in shares]
            if self.is_realised:
                cluster = predictor.households.cluster
                cluster, pairs = (
                    None if cluster is None else cluster[rows],
                    zip(signed, terms, strict=True),
                )
                noise = [realised_variance(w, x[1, rows], x[2:, rows], cluster) for w, x in pairs]
                return draws.var(axis=0, ddof=1) * (not self.is_fitted) + noise
            centres = np.repeat([figures[key].estimate for key in contrast], sizes, axis=0)
            influence = np.transpose(signed) * (np.transpose([x[0, rows] for x in terms]) - centres)
            return draws.var(axis=0, ddof=1) + variance_among(rows, influence, population.design)

        return Measured(figures, variance, {})

    def _simulated(self, population: Population, options: InequalityOptions) -> Measured:
        """For a population, draws come in pairs that share the parameters and no noise.

        Their covariance is then the parameters' part of the variance.
        """
        predictor, target, count = self.fitted.predictor, self.target, options.draws
        stacked = StackedPopulation(population, options, target.scale)
        measures, layout, ceiling = stacked.measures, stacked.layout, np.inf
        if logarithm := target.scale.logarithm:
            ceiling = predictor.forms[target.outcome].link(0, ANTILOGS[logarithm]).ceiling
        wanted = 0 if self.is_realised else min(INFLUENCE_DRAWS, count)
        totals, found, counted = _empty_totals(measures, int(wanted > 0), layout), [], []
        sharing = 1 if self.is_realised and not self.is_fitted else 2
        for numbers in predictor.batches(count):
            values = target.of(predictor.simulate(target.outcome, numbers // sharing, numbers))
            values = np.minimum(values, ceiling)
            size = batch_size(len(numbers), predictor.rows, copies=COPIES, on_cpu=BLOCK_NUMBERS)
            for places, own in batches(range(len(numbers)), size):
                counted.append(np.arange(len(places)) < own)
                if (shares := counted[-1] * (numbers[places] < wanted) / max(wanted, 1)).any():
                    measurement, totals = _project(
                        measures, values[places], layout, None, shares, totals
                    )
                else:
                    measurement = _measure(measures, values[places], layout)
                found.append(measurement)
        measurement = joined(found, np.concatenate(counted))
        medians, estimates = stacked.medians(measurement), stacked.estimates(measurement)
        influence = stacked.influence(totals, medians)

        def variance(contrast: Contrast, draws: np.ndarray) -> np.ndarray:
            spread = draws.var(axis=0, ddof=1)
            if sharing == 1:
                return spread * (1 + 1 / count)
            noise = np.mean((draws[: count - 1 : 2] - draws[1::2]) ** 2, axis=0) / 2
            if self.is_fitted:
                return noise + 2 * spread / count
            of_parameters = (spread - noise).clip(0)
            return of_parameters + spread / count + influence.variance(contrast, population.design)

        if not self.is_realised:
            warn_of_thin_tails(population, options)
        figures = {key: GroupFigures(own, own.mean(axis=0)) for key, own in estimates.items()}
        return Measured(figures, variance, medians)

    def _warn(
        self, population: Population, options: InequalityOptions, figures: dict[Key, GroupFigures]
    ) -> None:
        log, uncounted = population.survey.log, warn_of_uncounted(population)
        found = [own.estimate for key, own in figures.items() if key not in uncounted]
        gaps = np.isnan(np.reshape(found, (-1, len(options.statistics)))).any(axis=0)
        if undefined := np.array(list(options.statistics))[gaps].tolist():
            log.warn(
                InferenceWarning,
                f"Some imputed levels are zero or negative, which leaves {listing(undefined)} "
                "undefined. If the outcome's column holds logs, pass logged=True.",
            )
        scale, values = self.target.scale, self.fitted.training.values[self.target.outcome]
        levels = scale.levels(values)
        for line, amounts in zip(options.lines, population.lines, strict=True):
            below = np.mean(levels <= (typical := np.nanmedian(amounts)))
            # A real survey has a few tiny amounts, among which a logged line would lie.
            is_log = scale.logarithm and below < FEW_BELOW and typical < values.max()
            if not options.relative and (is_log or not below or typical > levels.max()):
                log.warn(
                    InferenceWarning,
                    f"The line {line if isinstance(line, str) else format(line, 'g')} lies outside "
                    "nearly all the donor's values. Give it in levels, also for a logged outcome"
                    f"{'' if scale.logarithm else '; if its column holds logs, pass logged=True'}.",
                )


@dataclass(frozen=True)
class DirectEstimates:
    """The donor's own figures, by group, for the outcome that it records."""

    population: Population
    estimates: dict[Key, np.ndarray]
    influence: GroupInfluence

    @classmethod
    def of(
        cls, fitted: FittedPair, target: Estimand, options: InequalityOptions
    ) -> "DirectEstimates":
        options = replace(options, target="population")
        population = Population.of(fitted.donor.reopen(Silent()), options, any_size=True)
        values = target.of(fitted.training.values[target.outcome])
        with np.errstate(invalid="ignore", divide="ignore"):
            found = Linearised.of(values, population, options, target.scale)
        return cls(population, found.estimates, found.influence)

    def errors(self, key: Key) -> np.ndarray:
        """A group's. Where `sj.inequality` would warn that there is none, they are empty."""
        estimates = self.estimates[key]
        if key in self.population.lonely:
            return np.full(len(estimates), np.nan)
        with np.errstate(invalid="ignore", divide="ignore"):
            se = np.sqrt(self.population.variance(self.influence, {key: 1.0}))
        return np.where(has_no_error(estimates, se), np.nan, se)
