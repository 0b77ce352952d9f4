"""Equivalised income, and its inequality and poverty with the scales' uncertainty.

Two errors add up. One is from sampling incomes, at given scales. The other is from the scales,
which are fitted to spending given income and type, so the model makes the two uncorrelated.
"""

from dataclasses import dataclass
from typing import Literal, get_args

import jax
import numpy as np
import pandas as pd

from estimators.inequality import (
    MEDIAN,
    STATISTICS,
    Inequality,
    measure_with_gap,
    response_to_line,
)
from estimators.inequality_draws import measure_equivalised
from estimators.scales.equivalence import Curves
from samplers.routes import Routed, batch_size
from surveyjax.data.groups import Key
from surveyjax.data.placing import on_all_rows
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, InferenceWarning, listing
from surveyjax.io.write.summary import format_number, noted_data
from surveyjax.jobs.scales.comparison import Count, People
from surveyjax.jobs.scales.data import BudgetSurvey
from surveyjax.jobs.scales.fitted import FittedCurves
from surveyjax.log import Log
from surveyjax.results.inequality import (
    GroupFigures,
    InequalityOptions,
    Line,
    Population,
    require_positive_line,
)
from surveyjax.results.stacked_groups import StackedGroups
from surveyjax.validate import require_choice, require_number

ScaleName = Literal["general", "oecd", "modified-oecd", "square-root", "per-capita"]
FIGURES = (*STATISTICS, "poverty_gap")
POVERTY = [FIGURES.index("share_below"), FIGURES.index("poverty_gap")]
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
    statistics = FIGURES
    other_designs = ()

    def measure(
        self, population: Population, options: InequalityOptions
    ) -> dict[Key, GroupFigures]:
        fitted, line, log = self.fitted, options.line, population.survey.log
        budgets, weights, groups = fitted.survey, population.weights, population.groups
        income, kinds = budgets.income[population.rows], budgets.kinds[population.rows]
        if self.conventional is None:
            point, scales = _general_scales(fitted, self.equivalence, options.draws, log)
            typical = income / point[kinds]
            varied = _measure_groups(income, weights, scales, kinds, groups, line)
        else:
            typical = income / self.conventional[population.rows]
            varied = _measure_groups(typical, weights, np.ones((1, 1)), 0 * kinds, groups, line)

        amount = line.find(typical, weights)
        design = population.design.take(population.rows).compacted()
        on_line = np.zeros(len(typical))
        if line.share is not None:
            on_line = line.share * _influence(_measure(typical, weights, amount))[MEDIAN]
        figures = {}
        for (key, members), draws in zip(groups.items(), varied, strict=True):
            measured, variance = _measure(typical[members], weights[members], amount), None
            if options.target == "population":
                influence = np.zeros((len(typical), len(FIGURES)))
                influence[members] = _influence(measured).T
                response = response_to_line(typical[members], weights[members], amount)
                influence[:, POVERTY] += np.outer(on_line, response)
                variance = np.diag(design.covariance(influence, fitted=1)) + draws.var(axis=0)
            estimate = draws.mean(axis=0) if fitted.normal is None else measured.estimates
            figures[key] = GroupFigures(draws, estimate, measured.estimates, variance)
        _describe(fitted, self.equivalence, line, amount, typical, log)
        self._describe_intervals(options, varied.shape[1], log)
        return figures

    def _describe_intervals(self, options: InequalityOptions, draws: int, log: Log) -> None:
        sources = ["sampling error"] if options.target == "population" else []
        if self.conventional is None:
            sources.append(f"the scales' uncertainty ({draws:,} draws)")
        counted = "households" if options.persons is None else f"persons ({options.persons})"
        log.note(
            f"Figures count {counted}. {100 * (1 - options.alpha):g}% intervals hold "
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


@np.errstate(invalid="ignore")
def _measure(incomes: np.ndarray, weights: np.ndarray, line: float) -> Inequality:
    return measure_with_gap(incomes, weights, line, influence=True)


def _influence(measured: Inequality) -> np.ndarray:
    return np.asarray(measured.influence)


@np.errstate(invalid="ignore", divide="ignore")
def _measure_groups(
    income: np.ndarray,
    weights: np.ndarray,
    scales: np.ndarray,
    kinds: np.ndarray,
    groups: dict[Key, np.ndarray],
    line: Line,
) -> np.ndarray:
    """`FIGURES` by group and by draw of the scales."""
    stacked = StackedGroups({key: (rows, weights[rows]) for key, rows in groups.items()})
    size = batch_size(len(scales), len(income), copies=COPIES, on_cpu=BLOCK_NUMBERS)
    how = size, line.share is not None, line.share or line.amount
    lines, figures = jax.device_get(
        _measure_equivalised(*how, income, weights, scales, kinds, stacked.stacks)
    )
    require_positive_line(lines.min())
    by_group = stacked.by_group([np.moveaxis(found, 0, -2) for found in figures])
    return np.stack(list(by_group.values()))


def _describe(
    fitted: FittedCurves,
    equivalence: Equivalence,
    line: Line,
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
    basis = "" if line.share is None else f", {line.share:.0%} of the median"
    log.note(
        f"Income is divided by the {equivalence.scale} scale, which is one for type "
        f"{survey.types[survey.reference]!r}. The poverty line is {format_number(amount)}{basis}."
    )
