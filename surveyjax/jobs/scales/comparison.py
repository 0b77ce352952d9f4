"""Engel's and Rothbarth's scales and the conventional ones, beside the fitted general scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.inequality import weighted_median
from estimators.scales.equivalence import Budgets, ProxyScales, engel_scales, rothbarth_scales
from surveyjax.data.formulas import Formulas
from surveyjax.data.persons import count_people
from surveyjax.data.placing import on_all_rows
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, InferenceWarning, listing
from surveyjax.io.write.summary import NotedTable, format_number, noted
from surveyjax.jobs.scales.data import BudgetSurvey, money_terms
from surveyjax.jobs.scales.fitted import FittedCurves
from surveyjax.log import Log
from surveyjax.results.base import critical_value

Count = str | float | None  # a column or term, or one number for all households
CONVENTIONS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "oecd": lambda adults, children: 1 + 0.7 * (adults - 1) + 0.5 * children,
    "modified-oecd": lambda adults, children: 1 + 0.5 * (adults - 1) + 0.3 * children,
    "square-root": lambda adults, children: np.sqrt(adults + children),
    "per-capita": lambda adults, children: adults + children,
}
LEAST_T = 4.0  # below this, a ratio to the slope is far from normal


class People(NamedTuple):
    """Counts for every row of the table."""

    adults: np.ndarray
    children: np.ndarray

    @classmethod
    def of(cls, survey: Survey, adults: Count, children: Count) -> "People":
        if adults is None or children is None:
            raise DataError("Conventional scales need adults= and children=: columns or numbers.")
        return cls(
            count_people(survey, adults, "adults", 1), count_people(survey, children, "children", 0)
        )

    def scale(self, name: str, survey: Survey, budgets: BudgetSurvey) -> np.ndarray:
        """Each kept row's conventional scale, over the mean of the reference type's."""
        values = CONVENTIONS[name](self.adults[survey.kept], self.children[survey.kept])
        return values / _by_type(values, survey, budgets)[budgets.reference]


def compare_scales(
    fitted: FittedCurves,
    log: Log,
    *,
    food: Formulas,
    adult_goods: Formulas,
    budget: Formulas,
    adults: Count,
    children: Count,
    alpha: float,
) -> NotedTable:
    budgets, survey = fitted.survey, fitted.survey.source.reopen(log)
    if budget is not None and food is None and adult_goods is None:
        raise DataError(
            "budget applies to Engel's and Rothbarth's scales: pass food= or adult_goods=."
        )
    people = None if adults is None and children is None else People.of(survey, adults, children)
    if people is None and food is None and adult_goods is None:
        raise DataError(
            "Name something to compare with: food= for Engel's scales, adult_goods= for "
            "Rothbarth's, or adults= and children= for the OECD and square-root scales."
        )
    figures = {
        "general": fitted.summarise(lambda c: fitted.scales(c).values[..., -1], alpha)[:, :4]
    }
    if food is not None or adult_goods is not None:
        figures |= _proxy_figures(survey, budgets, food, adult_goods, budget, alpha)
    if people is not None:
        for name in CONVENTIONS:
            means = _by_type(people.scale(name, survey, budgets), survey, budgets)
            figures[name] = np.column_stack([means, 0 * means, means, means])
        grown = _by_type(people.adults[survey.kept], survey, budgets)
        if "rothbarth" in figures and (other := abs(grown - grown[budgets.reference]) > 0.5).any():
            figures["rothbarth"][other] = np.nan
            log.note(
                "Rothbarth's scale is empty where the number of adults is not the reference's."
            )
    elif "rothbarth" in figures:
        log.note("Rothbarth's scale applies only to types with as many adults as the reference.")

    index = pd.MultiIndex.from_product([figures, budgets.types], names=["scale", budgets.type_name])
    table = pd.DataFrame(
        np.vstack(list(figures.values())), index, ["estimate", "se", "lower", "upper"]
    )
    return noted(table, log.footnotes)


def _proxy_figures(
    survey: Survey,
    budgets: BudgetSurvey,
    food: Formulas,
    adult_goods: Formulas,
    budget: Formulas,
    alpha: float,
) -> dict[str, np.ndarray]:
    given = {"food": food, "adult_goods": adult_goods, "budget": budget}
    amounts = {
        role: _total(survey, budgets, formula, role)
        for role, formula in given.items()
        if formula is not None
    }
    total = amounts.get("budget", on_all_rows(budgets.spending.sum(axis=1), budgets.source.kept))
    survey.drop(total <= 0, "budget zero or negative")
    kept, weights = survey.kept, survey.weights()
    kinds, design = _kinds(survey, budgets), survey.design()
    rows = Budgets(total[kept], kinds, budgets.reference, design)
    at = weighted_median(
        rows.budget[kinds == budgets.reference], weights[kinds == budgets.reference]
    )
    critical = critical_value(alpha, design.df)

    figures = {}
    if food is not None:
        found = _checked(engel_scales(amounts["food"][kept], rows), "Engel", -1, survey.log)
        spread = np.exp(critical * found.errors / found.scales)
        bounds = found.scales / spread, found.scales * spread
        figures["engel"] = np.column_stack([found.scales, found.errors, *bounds])
    if adult_goods is not None:
        found = rothbarth_scales(amounts["adult_goods"][kept], rows, at)
        found = _checked(found, "Rothbarth", 1, survey.log)
        bounds = found.scales - critical * found.errors, found.scales + critical * found.errors
        figures["rothbarth"] = np.column_stack([found.scales, found.errors, *bounds])
    survey.log.note(
        f"Engel's and Rothbarth's methods take zeros at face value and have robust errors. Their "
        f"budget is {'total spending on the goods' if budget is None else repr(budget)}, whose "
        f"median in the reference type is {format_number(at)}."
    )
    return figures


def _total(survey: Survey, budgets: BudgetSurvey, formula: Formulas, role: str) -> np.ndarray:
    """The sum of the named goods or terms, in every row of the table."""
    total = np.zeros(len(survey.kept))
    for part in formula if isinstance(formula, list | tuple) else [formula]:
        if part in budgets.goods:
            total += on_all_rows(
                budgets.spending[:, budgets.goods.index(part)], budgets.source.kept
            )
            continue
        for terms in money_terms(part, role, survey.frame).each():
            terms.screen(survey)
            total += on_all_rows(terms.encode_variable(survey), survey.kept)
    if role != "budget" and (negative := (total < 0) & survey.kept).any():
        raise survey.error(
            f"{role}={formula!r} is negative in {survey.where(negative)}. Correct it, or declare "
            "such values with missing=."
        )
    if not total[survey.kept].any():
        raise survey.error(f"{role}={formula!r} is zero in every row. Name a column of spending.")
    return total


def _checked(found: ProxyScales, name: str, sign: int, log: Log) -> ProxyScales:
    """Food's share must fall as the budget rises, and spending on adult goods must rise."""
    slope = f"{format_number(float(found.slope))} (s.e. {format_number(float(found.slope_error))})"
    if not sign * found.slope > 0:
        log.warn(
            InferenceWarning,
            f"{name}'s scales do not exist: their curve's slope, {slope}, has the wrong sign. "
            "Choose other goods.",
        )
        return found._replace(scales=np.nan * found.scales, errors=np.nan * found.errors)
    if sign * found.slope < LEAST_T * found.slope_error:
        log.warn(
            InferenceWarning,
            f"{name}'s scales divide by a slope of {slope}, too near zero for their intervals to "
            "hold. Choose other goods.",
        )
    return found


def _kinds(survey: Survey, budgets: BudgetSurvey) -> np.ndarray:
    kinds = budgets.kinds[survey.domain]
    if lost := [label for kind, label in enumerate(budgets.types) if kind not in kinds]:
        raise survey.error(
            f"no household of type {listing(lost)} is left after dropping rows for "
            f"{listing(survey.log.dropped)}. Fill those cells, or use other columns."
        )
    return kinds


def _by_type(values: np.ndarray, survey: Survey, budgets: BudgetSurvey) -> np.ndarray:
    kinds, weights = _kinds(survey, budgets), survey.weights()
    return np.bincount(kinds, weights * values) / np.bincount(kinds, weights)
