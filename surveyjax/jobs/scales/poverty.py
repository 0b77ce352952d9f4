"""Equivalised income, and its inequality and poverty with the scales' uncertainty.

Two errors add up. One is from sampling incomes, at given scales. The other is from the scales,
which are fitted to spending given income and type, so the model makes the two uncorrelated.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from estimators.design import SurveyDesign
from estimators.inequality import (
    MEDIAN,
    STATISTICS,
    Inequality,
    measure_with_gap,
    response_to_line,
    weighted_median,
)
from estimators.inequality_draws import measure_equivalised
from estimators.scales.equivalence import Curves
from samplers.routes import Routed, batch_size
from surveyjax.data.groups import By
from surveyjax.data.placing import on_index
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, InferenceWarning, listing
from surveyjax.io.write.summary import NotedTable, format_number, noted
from surveyjax.jobs.scales.comparison import CONVENTIONS, Count, People, count_people
from surveyjax.jobs.scales.fitted import FittedCurves
from surveyjax.log import Log
from surveyjax.results.base import critical_value
from surveyjax.results.inequality import (
    StackedGroups,
    find_groups,
    inequality_table,
    symmetric_bounds,
)
from surveyjax.validate import require_choice, require_number

FIGURES = (*STATISTICS, "poverty_gap")
POVERTY = [FIGURES.index("share_below"), FIGURES.index("poverty_gap")]
USUAL_SHARE = 0.6
BLOCK_NUMBERS = 2**19
COPIES = 24  # of the incomes at one draw, while they are measured

_measure_equivalised = Routed(measure_equivalised, static_argnums=(0, 1))


@dataclass(frozen=True)
class Equivalence:
    """The options that choose a scale, checked."""

    scale: str
    reference_income: float | None
    adults: Count
    children: Count

    def __post_init__(self) -> None:
        require_choice("scale", self.scale, ("general", *CONVENTIONS))
        if self.scale == "general" and (self.adults, self.children) != (None, None):
            raise DataError('adults and children apply to conventional scales, such as "oecd".')
        if self.reference_income is not None:
            require_number("reference_income", self.reference_income, 0)
            if self.scale != "general":
                raise DataError('reference_income applies to scale="general" only.')

    def people(self, sample: Survey) -> People | None:
        return None if self.scale == "general" else People.of(sample, self.adults, self.children)

    def general(self, fitted: FittedCurves, curves: Curves) -> np.ndarray:
        return fitted.scales(curves, self.reference_income).values[..., -1]


@dataclass(frozen=True)
class Line:
    """A poverty line: an `amount`, or a `share` of the median equivalised income."""

    amount: float | None
    share: float | None

    @classmethod
    def of(cls, line: float | None, relative_line: float | None) -> "Line":
        if line is None:
            share = USUAL_SHARE if relative_line is None else relative_line
            return cls(None, require_number("relative_line", share, 0, 2))
        if relative_line is not None:
            raise DataError("Pass line or relative_line, not both.")
        return cls(require_number("line", line, 0), None)

    def find(self, incomes: np.ndarray, weights: np.ndarray) -> Any:
        if self.share is None:
            return self.amount
        return _positive_line(self.share * weighted_median(incomes, weights))


def equivalised_income(
    fitted: FittedCurves, equivalence: Equivalence, alpha: float, log: Log
) -> pd.DataFrame:
    survey, sample = fitted.survey, fitted.survey.source.reopen(log)
    people = equivalence.people(sample)
    rows = sample.kept[survey.source.kept]
    if people is None:
        factors = fitted.summarise(lambda curves: 1 / equivalence.general(fitted, curves), alpha)
        factors = factors[survey.kinds, :4]
    else:
        factors = np.outer(1 / people.scale(equivalence.scale, sample, survey), [1, 0, 1, 1])
    values = survey.income[rows, None] * factors
    values[:, 1], values[:, 2:] = np.abs(values[:, 1]), np.sort(values[:, 2:], axis=1)
    columns = ["estimate", "sd", "lower", "upper"]
    return on_index(values, sample.kept, survey.source.table.index, columns)


def equivalised_inequality(
    fitted: FittedCurves,
    equivalence: Equivalence,
    line: Line,
    log: Log,
    *,
    by: By,
    persons: str | None,
    target: str,
    alpha: float,
    draws: int,
) -> NotedTable:
    survey, sample = fitted.survey, fitted.survey.source.reopen(log)
    people = equivalence.people(sample)
    sizes = (
        np.ones(len(sample.kept))
        if persons is None
        else count_people(sample, persons, "persons", 1)
    )
    before = sample.kept
    groups = find_groups(sample, by)
    # Households in no group still count toward the median.
    places, sample.kept = np.flatnonzero(sample.kept[before]), before
    groups = {key: places[members] for key, members in groups.items()}
    weights = sample.weights() * sizes[sample.kept]
    income, kinds = (
        values[sample.kept[survey.source.kept]] for values in (survey.income, survey.kinds)
    )

    if people is None:
        point, scales = _general_scales(fitted, equivalence, draws, log)
        typical = income / point[kinds]
        varied = _measure_groups(income, weights, scales, kinds, groups, line)
    else:
        typical = income / people.scale(equivalence.scale, sample, survey)
        varied = _measure_groups(typical, weights, np.ones((1, 1)), 0 * kinds, groups, line)

    amount = line.find(typical, weights)
    line_influence = np.zeros(len(typical))
    if line.share is not None:
        line_influence = line.share * _influence(_measure(typical, weights, amount))[MEDIAN]
    design = sample.design() if target == "population" else SurveyDesign(weights)
    critical = critical_value(alpha, design.df)
    figures = {}
    for (key, members), values in zip(groups.items(), varied, strict=True):
        own = _measure(typical[members], weights[members], amount)
        estimate = values.mean(axis=0) if fitted.normal is None else own.estimates
        if target == "sample":
            bounds = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0)
        else:
            influence = np.zeros((len(typical), len(FIGURES)))
            influence[members] = _influence(own).T
            response = response_to_line(typical[members], weights[members], amount)
            influence[:, POVERTY] += np.outer(line_influence, response)
            variance = np.diag(design.covariance(influence, fitted=1)) + values.var(axis=0)
            bounds = symmetric_bounds(estimate, critical * np.sqrt(variance), POVERTY)
        figures[key] = np.vstack([estimate, bounds, own.estimates])

    _describe(fitted, equivalence, line, amount, typical, log)
    sources = ["sampling error"] * (target == "population")
    sources += [f"the scales' uncertainty ({varied.shape[1]:,} draws)"] * (people is None)
    log.note(
        f"Figures count {'households' if persons is None else f'persons ({persons})'}. "
        f"{100 * (1 - alpha):g}% intervals hold {' and '.join(sources) or 'no uncertainty'}. "
        "'point' uses the estimated scales alone."
    )
    table = inequality_table(figures, by, dict.fromkeys(FIGURES, "levels"), log, FIGURES)
    return noted(table.drop(columns="scale"), table.notes)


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
    groups: dict[Any, np.ndarray],
    line: Line,
) -> np.ndarray:
    """`FIGURES` by group and by draw of the scales."""
    stacked = StackedGroups({key: (rows, weights[rows]) for key, rows in groups.items()})
    size = batch_size(len(scales), len(income), copies=COPIES, on_cpu=BLOCK_NUMBERS)
    how = size, line.share is not None, line.share or line.amount
    lines, figures = jax.device_get(
        _measure_equivalised(*how, income, weights, scales, kinds, stacked.stacks)
    )
    _positive_line(lines.min())
    by_group = stacked.by_group([np.moveaxis(found, 0, -2) for found in figures])
    return np.stack(list(by_group.values()))


def _positive_line(amount: float) -> float:
    if amount <= 0:
        raise DataError("The median income is not positive. Pass an amount as line=.")
    return amount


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
