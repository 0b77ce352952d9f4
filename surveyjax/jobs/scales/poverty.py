"""Equivalised income, and its inequality and poverty with the scales' uncertainty.

Two errors add up. One is from sampling incomes, at given scales. The other is from the scales,
which are fitted to spending given income and type, so the model makes the two uncorrelated.
"""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd

from estimators.inequality_draws import measure_equivalised
from estimators.inequality_influence import Contrast
from estimators.scales.equivalence import Curves
from samplers.routes import Routed, batch_size
from surveyjax.data.placing import on_all_rows
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, InferenceWarning, listing
from surveyjax.io.write.summary import noted_data
from surveyjax.jobs.scales.comparison import Count, People
from surveyjax.jobs.scales.data import BudgetSurvey
from surveyjax.jobs.scales.fitted import FittedCurves
from surveyjax.log import Log
from surveyjax.results.inequality import GroupFigures, Measured
from surveyjax.results.inequality_options import InequalityOptions
from surveyjax.results.inequality_population import Linearised, Population, StackedPopulation
from surveyjax.validate import require_choice, require_number

ScaleName = Literal["general", "oecd", "modified-oecd", "square-root", "per-capita"]
BLOCK_NUMBERS = 2**19
COPIES = 24  # of the incomes at one draw, while they are measured

_measure_equivalised = Routed(measure_equivalised, static_argnums=(0, 1))


@dataclass(frozen=True)
class Equivalence:
    """The options that choose a scale, checked."""

    scale: ScaleName
    reference_income: float | None
    adults: Count
    children: Count

    def __post_init__(self) -> None:
        require_choice("scale", self.scale, get_args(ScaleName))
        if self.scale == "general" and (self.adults, self.children) != (None, None):
            raise DataError('adults and children apply to conventional scales, such as "oecd".')
        if self.reference_income is not None:
            require_number("reference_income", self.reference_income, 0)
            if self.scale != "general":
                raise DataError('reference_income applies to scale="general" only.')

    def conventional(self, survey: Survey, budgets: BudgetSurvey) -> np.ndarray | None:
        """Each fitted row's conventional scale, if one is chosen; NaN where it lacks a count."""
        if self.scale == "general":
            return None
        scales = People.of(survey, self.adults, self.children).scale(self.scale, survey, budgets)
        return on_all_rows(scales, survey.domain)

    def general(self, fitted: FittedCurves, curves: Curves) -> np.ndarray:
        return fitted.scales(curves, self.reference_income).values[..., -1]


def equivalised_income(
    fitted: FittedCurves, equivalence: Equivalence, alpha: float, log: Log
) -> pd.DataFrame:
    budgets = fitted.survey
    scales = equivalence.conventional(budgets.source.reopen(log), budgets)
    if scales is None:
        factors = fitted.summarise(lambda curves: 1 / equivalence.general(fitted, curves), alpha)
        factors = factors[budgets.kinds, :4]
    else:
        factors = np.outer(1 / scales, [1, 0, 1, 1])
    values = budgets.income[:, None] * factors
    values[:, 1], values[:, 2:] = np.abs(values[:, 1]), np.sort(values[:, 2:], axis=1)
    table = budgets.source.on_index(values, ["estimate", "sd", "lower", "upper"])
    return noted_data(table, log.footnotes)


@dataclass(frozen=True)
class EquivalisedIncome:
    """Income over a scale, as `inequality` measures it.

    `conventional` is each fitted row's scale, unless that is the general one.
    """

    fitted: FittedCurves
    equivalence: Equivalence
    conventional: np.ndarray | None
    other_designs = ()

    def measure(self, population: Population, options: InequalityOptions) -> Measured:
        fitted, log = self.fitted, population.survey.log
        income, kinds = fitted.survey.income, fitted.survey.kinds
        if self.conventional is None:
            point, scales = _general_scales(fitted, self.equivalence, options.draws, log)
            typical = income / point[kinds]
        else:
            typical = income = income / self.conventional
            scales, kinds = np.ones((1, 1)), 0 * kinds
        stacked = StackedPopulation(population, options)
        size = batch_size(len(scales), len(income), copies=COPIES, on_cpu=BLOCK_NUMBERS)
        varied = _measure_equivalised(stacked.measures, size, income, scales, kinds, stacked.layout)
        stacked.medians(varied)  # which must be positive at every draw
        points, medians, influence = Linearised.of(typical, population, options)
        figures = {}
        for key, draws in stacked.estimates(varied).items():
            estimate = draws.mean(axis=0) if fitted.normal is None else points[key]
            figures[key] = GroupFigures(draws, estimate, points[key])

        def variance(contrast: Contrast, draws: np.ndarray) -> np.ndarray:
            return population.variance(influence, contrast) + draws.var(axis=0)

        amount = float(options.lines[0]) * medians.get((), 1.0)
        _describe(fitted, self.equivalence, amount, typical[population.rows], log)
        self._describe_intervals(options, len(scales), log)
        return Measured(figures, variance, medians)

    def _describe_intervals(self, options: InequalityOptions, draws: int, log: Log) -> None:
        sources = ["sampling error"] if options.target == "population" else []
        if self.conventional is None:
            sources.append(f"the scales' uncertainty ({draws:,} draws)")
        log.note(
            f"{100 * (1 - options.alpha):g}% intervals hold "
            f"{' and '.join(sources) or 'no uncertainty'}. 'point' uses the estimated scales alone."
        )


def _general_scales(
    fitted: FittedCurves, equivalence: Equivalence, count: int, log: Log
) -> tuple[np.ndarray, np.ndarray]:
    """The estimated scales, and `count` evenly spaced draws of those in which all exist."""
    scales = equivalence.general(fitted, fitted.draws)
    point = fitted.summarise(lambda curves: equivalence.general(fitted, curves))[:, 0]
    exists = np.isfinite(scales)
    complete = np.flatnonzero(exists.all(axis=1))
    if len(complete) < len(scales):
        types = np.array(fitted.survey.types)[~exists.all(axis=0)]
        fault = (
            f"The general scale of type {listing(types)} does not exist in "
            f"{len(scales) - len(complete):,} of {len(scales):,} draws"
        )
        if len(complete) < len(scales) / 2 or np.isnan(point).any():
            raise DataError(f"{fault}. Fit with restricted=True, or merge goods or types.")
        log.warn(InferenceWarning, f"{fault}, which are left out. See restricted=True.")
    chosen = np.linspace(0, len(complete) - 1, min(count, len(complete))).astype(int)
    return point, scales[complete[chosen]]


def _describe(
    fitted: FittedCurves,
    equivalence: Equivalence,
    amount: float,
    incomes: np.ndarray,
    log: Log,
) -> None:
    survey = fitted.survey
    if (negative := incomes < 0).any():
        log.warn(
            InferenceWarning,
            f"{negative.sum():,} incomes are negative, which leaves the Theil index undefined and "
            'inflates the Gini and the poverty gap. Fit with nonpositive="drop".',
        )
    if not incomes.min() < amount < incomes.max():
        log.warn(
            InferenceWarning,
            f"The line {amount:g} lies outside all equivalised incomes. Give it in the money and "
            "period of income, or pass relative_line for a share of the median.",
        )
    log.note(
        f"Income is divided by the {equivalence.scale} scale, which is one for type "
        f"{survey.types[survey.reference]!r}."
    )
