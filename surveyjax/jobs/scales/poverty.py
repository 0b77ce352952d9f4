"""Inequality and poverty of an equivalised variable, with the scales' uncertainty.

There are two errors. One is from sampling households, at given scales. The other is from the
scales, and is measured over their draws. If both come from one survey they are correlated, as the
households' influence on each shows.
"""

from dataclasses import dataclass

import numpy as np

from estimators.design import SurveyDesign
from estimators.inequality_draws import measure_equivalised
from estimators.inequality_influence import Contrast
from estimators.scales.equivalence import correlation_with_scales
from samplers.routes import Routed, batch_size
from surveyjax.errors import DataError, InferenceWarning
from surveyjax.jobs.scales.equivalence import Divisor
from surveyjax.jobs.scales.households import Households
from surveyjax.log import Silent
from surveyjax.results.inequality import GroupFigures, Measured
from surveyjax.results.inequality_checks import warn_of_tied_quantiles, warn_of_values
from surveyjax.results.inequality_options import InequalityOptions
from surveyjax.results.inequality_population import Linearised, Population, StackedPopulation

BLOCK_NUMBERS = 2**19
COPIES = 24  # of the incomes at one draw, while they are measured
REMEDY = 'Pass nonpositive="drop" to leave them out.'

_measure_equivalised = Routed(measure_equivalised, static_argnums=(0, 1))


@dataclass(frozen=True)
class EquivalisedVariable:
    """The `amounts` in each table row over a scale, as `inequality` measures them."""

    name: str
    households: Households
    amounts: np.ndarray
    divisor: Divisor

    @property
    def other_designs(self) -> list[SurveyDesign]:
        if self.households.is_sample or self.divisor.draws is None:
            return []
        return [self.households.budgets.source.reopen(Silent()).design()]

    def measure(self, population: Population, options: InequalityOptions) -> Measured:
        divisor, rows = self.divisor, population.survey.fitted
        amounts, kinds = (self.amounts / divisor.known)[rows], divisor.kinds[rows].clip(0)
        point, scales = self._scales(np.bincount(kinds, population.rows, len(divisor.point)) > 0)
        scales = scales[
            np.linspace(0, len(scales) - 1, min(options.draws, len(scales))).astype(int)
        ]
        typical = amounts / point[kinds]
        points, medians, influence = Linearised.of(typical, population, options)
        draws = {key: found[None] for key, found in points.items()}
        if divisor.draws is not None:
            stacked = StackedPopulation(population, options)
            size = batch_size(len(scales), len(amounts), copies=COPIES, on_cpu=BLOCK_NUMBERS)
            how = stacked.measures, size
            varied = _measure_equivalised(*how, amounts, scales, kinds, stacked.layout)
            stacked.medians(varied)  # which must be positive at every draw
            draws = stacked.estimates(varied)
        figures = {
            key: GroupFigures(draws[key], draws[key].mean(0) if divisor.is_posterior else own, own)
            for key, own in points.items()
        }
        of_scales = self._deviations(population) if options.target == "population" else None

        def variance(contrast: Contrast, draws: np.ndarray) -> np.ndarray:
            sampling, spread = population.variance(influence, contrast), draws.var(axis=0)
            if of_scales is None:
                return sampling + spread
            members, (own,) = influence.of(contrast)
            whole = np.zeros((len(amounts), own.shape[1]))
            whole[members] = own
            deviations = population.design.deviations(whole)
            correlation = correlation_with_scales(deviations, of_scales, draws, scales)
            return sampling + spread + 2 * correlation * np.sqrt(sampling * spread)

        warn_of_values(typical, points, medians, population, options, REMEDY)
        warn_of_tied_quantiles(typical, points, population, options)
        self._describe(options, len(scales))
        return Measured(figures, variance, medians)

    def _scales(self, needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `needed` types' scales, and the draws in which all exist. Other types have one."""
        divisor, households = self.divisor, self.households
        if lack := divisor.lacking(households, needed):
            raise DataError(
                f"{lack} To go without them, pass the other households as data=; any relative "
                "line is then set by those alone."
            )
        point = np.where(needed, divisor.point, 1.0)
        scales = point[None] if divisor.draws is None else np.where(needed, divisor.draws, 1.0)
        exists = np.isfinite(scales)
        if not (complete := exists.all(axis=1)).all():
            fault = (
                f"The scale of type {households.named(np.flatnonzero(~exists.all(axis=0)))} does "
                f"not exist in {(~complete).sum():,} of {len(scales):,} draws"
            )
            if complete.mean() < 0.5:
                raise DataError(f"{fault}. {divisor.remedy}")
            message = f"{fault}, which are left out. {divisor.remedy}"
            households.survey.log.warn(InferenceWarning, message)
        return point, scales[complete]

    def _deviations(self, population: Population) -> np.ndarray | None:
        """The design's deviations of the scales, unless their error is apart from the sampling.

        The general scale is fitted given income, so the model makes its error unrelated to that.
        """
        budgets, rows = self.households.budgets, population.survey.fitted
        if self.divisor.influence is None or not self.households.is_sample:
            return None
        fitted = self.amounts[budgets.source.kept]
        if self.divisor.given_income and ((fitted == budgets.income) | np.isnan(fitted)).all():
            return None
        return np.asarray(population.design.deviations(self.divisor.influence()[rows]))

    def _describe(self, options: InequalityOptions, draws: int) -> None:
        survey, is_estimated = self.households.survey, self.divisor.draws is not None
        survey.log.note(f"{self.name} over {self.divisor.words}, in {survey.describe()}.")
        sources = ["sampling error"] if options.target == "population" else []
        if is_estimated:
            apart = "" if self.households.is_sample else ", from a survey taken to be independent"
            sources.append(f"the scales' uncertainty ({draws:,} draws{apart})")
        survey.log.note(
            f"{100 * (1 - options.alpha):g}% intervals hold "
            f"{' and '.join(sources) or 'no uncertainty'}."
            + " 'point' uses the estimated scales alone."
            * is_estimated
        )
