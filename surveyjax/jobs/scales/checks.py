"""Warnings about scales that may not exist, and about intervals that may be too narrow."""

import numpy as np

from estimators.scales.equivalence import Curves, subsistence_with_total, system_scales
from estimators.scales.normal import NormalApproximation, Quantity
from surveyjax.errors import InferenceWarning, PriorWarning, listing
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.scales.data import BudgetSurvey
from surveyjax.jobs.scales.fitted import FittedCurves
from surveyjax.log import Log

TOLERATED_RATIO = 1.3
BINDING_SHARE = 0.05


def check_errors(
    model: NormalApproximation,
    robust: NormalApproximation,
    survey: BudgetSurvey,
    income: float,
    log: Log,
) -> None:
    def scales(curves: Curves) -> np.ndarray:
        values = system_scales(curves, survey.reference, income).continued
        return np.delete(values, survey.reference, axis=-2)

    def ratio(quantity: Quantity) -> float:
        sds = [np.linalg.norm(normal.linearise(quantity)[1], axis=0) for normal in (robust, model)]
        return float(np.median(sds[0] / sds[1]))

    of_scales, of_slopes = ratio(scales), ratio(lambda curves: curves.slopes)
    if max(of_scales, of_slopes) > TOLERATED_RATIO:
        log.warn(
            InferenceWarning,
            f"Robust standard errors are typically {of_scales:.1f} times the model's for the "
            f"scales, and {of_slopes:.1f} times for the slopes, as when spending varies more at "
            'high incomes. Pass errors="robust".',
        )
    elif survey.source.design.weights:
        log.note('errors="model" treats weights as counts of independent households.')


def check_restriction(unrestricted: FittedCurves, log: Log) -> None:
    share, cause = _violations(unrestricted)
    if share > BINDING_SHARE:
        log.warn(
            PriorWarning,
            f"The restriction binds. Without it, about {share:.0%} of draws would have {cause}. "
            "The scales concerned rest on the prior. Where the reference type's subsistence is "
            "near zero their means are unstable, so quote intervals.",
        )


def check_scales(fitted: FittedCurves, log: Log) -> None:
    survey, draws = fitted.survey, fitted.draws
    lacking = ~fitted.scales(draws).exists
    if count := int(lacking.any(axis=(1, 2)).sum()):
        share, cause = _violations(fitted)
        source = "" if fitted.normal is None else " from the estimates' normal approximation"
        handling = (
            "Each scale is summarised over the draws in which it exists, and left empty if those "
            "are fewer than half"
            if fitted.normal is None
            else "A scale that does not exist at the maximum is left empty"
        )
        log.warn(
            InferenceWarning,
            f"In {count:,} of {len(lacking):,} draws{source}, some scale does not exist because "
            f"of {cause if share else 'a reference income far below subsistence'}. {handling}; "
            "`undefined` has the counts. Merge goods or types, or sample with restricted=True.",
        )
    check_income(fitted, fitted.reference_income, log)
    falling = (draws.slopes < 0).mean(axis=0) > 0.975
    if falling.any():
        log.warn(
            InferenceWarning,
            f"Spending on {listing(np.array(survey.goods)[falling])} falls as income rises, which "
            "the model's utility function rules out. Merge it with another good.",
        )


def check_income(fitted: FittedCurves, income: float, log: Log) -> None:
    need = fitted.summarise(subsistence_with_total)[fitted.survey.reference, -1, 0]
    if need > income:
        log.warn(
            InferenceWarning,
            f"The reference income, {format_number(income)}, is below that "
            f"type's subsistence spending, {format_number(float(need))}. The general scale "
            "continues the formula to where the model has no utility. Check that income and "
            "spending cover the same period, or pass a higher reference_income.",
        )


def _violations(fitted: FittedCurves) -> tuple[float, str]:
    """The share of draws outside the restriction, and words for what they break."""
    survey, draws = fitted.survey, fitted.draws
    no_saving = draws.slopes.sum(axis=-1) >= 1
    negative = subsistence_with_total(draws)[..., :-1] <= 0
    counts = negative.sum(axis=0)
    worst = sorted(np.argwhere(counts), key=lambda place: -counts[tuple(place)])
    places = [f"{survey.goods[good]}[{survey.types[kind]}]" for kind, good in worst]
    causes = ["slopes that sum to one or more"] * bool(no_saving.any())
    causes += [f"negative subsistence for {listing(places, most=4)}"] * bool(places)
    return float((no_saving | negative.any(axis=(1, 2))).mean()), " or ".join(causes)
