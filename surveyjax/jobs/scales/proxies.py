"""Engel's and Rothbarth's scales, which read a household's welfare from one kind of spending."""

from typing import NamedTuple

import numpy as np

from estimators.inequality import weighted_median
from estimators.scales.equivalence import Budgets, ProxyScales, engel_scales, rothbarth_scales
from surveyjax.data.formulas import Formulas
from surveyjax.data.placing import on_all_rows
from surveyjax.data.survey import Survey
from surveyjax.errors import InferenceWarning
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.scales.data import BudgetSurvey, money_terms
from surveyjax.jobs.scales.households import Households
from surveyjax.log import Log
from surveyjax.results.base import critical_value

LEAST_T = 4.0  # below this, a ratio to the slope is far from normal


class Proxies(NamedTuple):
    """The scales that were `found`, under "engel" and "rothbarth", on the survey's kept rows."""

    found: dict[str, ProxyScales]
    df: float | None

    def figures(self, name: str, alpha: float) -> np.ndarray:
        """Estimate, error and bounds by type. Engel's interval is symmetric in logarithms."""
        scales, errors = self.found[name].scales, self.found[name].errors
        margins = np.outer(critical_value(alpha, self.df) * errors, [-1, 1])
        if name == "engel":
            bounds = scales[:, None] * np.exp(margins / scales[:, None])
        else:
            bounds = scales[:, None] + margins
        return np.column_stack([scales, errors, bounds])


def fit_proxies(
    households: Households, food: Formulas, adult_goods: Formulas, budget: Formulas
) -> Proxies:
    """Engel's scales if there is `food`, and Rothbarth's if there are `adult_goods`."""
    survey, budgets = households.survey, households.budgets
    given = {"food": food, "adult_goods": adult_goods, "budget": budget}
    amounts = {
        role: _total(survey, budgets, formula, role)
        for role, formula in given.items()
        if formula is not None
    }
    total = amounts.get("budget", on_all_rows(budgets.spending.sum(axis=1), budgets.source.kept))
    survey.drop(total <= 0, "budget zero or negative")
    households.require_types(range(len(budgets.types)))
    kept, design = survey.kept, survey.design()
    rows = Budgets(total[kept], households.kinds[kept], budgets.reference, design)
    own = rows.types == budgets.reference
    at = weighted_median(rows.budget[own], design.weights[own])

    found = {}
    if food is not None:
        scales = engel_scales(amounts["food"][kept], rows)
        found["engel"] = _checked(scales, "Engel", -1, survey.log)
    if adult_goods is not None:
        scales = rothbarth_scales(amounts["adult_goods"][kept], rows, at)
        found["rothbarth"] = _checked(scales, "Rothbarth", 1, survey.log)
    methods = " and ".join(f"{name.title()}'s" for name in found)
    survey.log.note(
        f"{methods} scales take zeros at face value and have robust errors. Their budget is "
        f"{'total spending on the goods' if budget is None else repr(budget)}, whose median in the "
        f"reference type is {format_number(at)}."
    )
    return Proxies(found, design.df)


def other_adults(households: Households, adults: np.ndarray) -> np.ndarray:
    """Which types have more or fewer adults than the reference, and so no Rothbarth scale."""
    means = households.by_type(adults)
    return abs(means - means[households.budgets.reference]) > 0.5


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
        return found._replace(scales=np.nan * found.scales, covariance=np.nan * found.covariance)
    if sign * found.slope < LEAST_T * found.slope_error:
        log.warn(
            InferenceWarning,
            f"{name}'s scales divide by a slope of {slope}, too near zero for their intervals to "
            "hold. Choose other goods.",
        )
    return found
