"""Every two-sample estimator behind one function, which works under `jit` and `vmap`."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

from estimators.arrays import AnyArray
from estimators.sandwich import Contrast, Wald
from estimators.two_sample.demand import fit_demand, invert
from estimators.two_sample.donation import add_residual, hot_deck
from estimators.two_sample.exclusion import double_length
from estimators.two_sample.linear import linear_estimator
from estimators.two_sample.nlgmm import nlgmm
from estimators.two_sample.prediction import Projection, predict, project, rescaled
from estimators.two_sample.stacking import (
    ImputedOutcome,
    all_values,
    donated_residuals,
    regress_imputed,
    regress_values,
)
from estimators.two_sample.surveys import Surveys, recipient_covariance
from estimators.two_sample.ts2sls import naive_covariance, ts2sls

MethodName = Literal["rrp", "bpp", "nlgmm", "ts2sls", "rp", "rp-residual", "hotdeck"]
METHODS = get_args(MethodName)
DONATING = {"rp-residual": add_residual, "hotdeck": hot_deck}


class TwoSampleMethod(NamedTuple):
    """What to compute. It is hashable, to be a static argument of `jit`.

    `errors` is "sandwich", "proposition-6" or "naive"; `update` and `form` belong to nlGMM.
    """

    name: str = "rrp"
    errors: str = "sandwich"
    update: str = "two-step"
    form: str = "joint"


class Strength(NamedTuple):
    """A first stage's partial R², and the outcome's slopes on the proxies."""

    r_squared: AnyArray
    slopes: Contrast


class TwoSampleEstimate(NamedTuple):
    """Coefficients come controls first. `donated` is the part of `imputed` that was drawn."""

    coefficients: AnyArray
    covariance: AnyArray
    imputed: AnyArray | None = None
    donated: AnyArray | None = None
    strength: tuple[Strength, ...] = ()
    double_length: Contrast | None = None
    hansen: Wald | None = None
    converged: AnyArray = True


def fit(
    method: TwoSampleMethod, surveys: Surveys, uniforms: AnyArray | None = None
) -> TwoSampleEstimate:
    """`uniforms` has one random number for each recipient, for the methods that draw a donor."""
    if method.name == "ts2sls":
        estimate = ts2sls(surveys)
        if method.errors == "naive":
            return TwoSampleEstimate(estimate.values, naive_covariance(estimate, surveys))
        return TwoSampleEstimate(*estimate.contrast(surveys))

    firsts = [project(group, design.weights) for group, design in surveys.each_group()]
    second = linear_estimator(surveys.equation, surveys.recipient.weights)
    imputed = impute(method, firsts, uniforms)
    estimate = regress_imputed(imputed, second, surveys)
    proxies, regressors = firsts[0].donor_proxies.shape[1], second.regressors.shape[1]
    test, hansen, converged = None, None, True
    if method.name in ("rrp", "nlgmm") and proxies > 1 and regressors:
        test = double_length(firsts, second, surveys)
    if method.name == "nlgmm":
        gmm = nlgmm(firsts, second, surveys, estimate, method.update, method.form)
        estimate, hansen, converged = gmm
    values = all_values(imputed)
    if method.errors == "naive":
        covariance = recipient_covariance(regress_values(values, second, surveys)[1], surveys)
    else:
        covariance = estimate.contrast(surveys).covariance
    strength, donated = _strength(firsts, surveys), donated_residuals(imputed)
    return TwoSampleEstimate(
        estimate.values, covariance, values, donated, strength, test, hansen, converged
    )


def impute(
    method: TwoSampleMethod, firsts: Sequence[Projection], uniforms: AnyArray | None = None
) -> list[ImputedOutcome]:
    """Each group's imputed outcome. That of nlGMM is RRP's, from which it starts."""
    imputed, first_row, known = [], 0, method.errors == "proposition-6"
    for first in firsts:
        rows = slice(first_row, first_row := first_row + len(first.recipient_proxies))
        if method.name in DONATING:
            if uniforms is None:
                raise ValueError(f"{method.name} needs uniforms.")
            imputed.append(DONATING[method.name](first, uniforms[rows]))
        elif method.name == "rp":
            imputed.append(predict(first, first.forward))
        elif method.name == "bpp" and not known:
            imputed.append(invert(fit_demand(first.group, first.weights), first.group.recipient))
        else:  # Proposition 6 reaches BPP through its equality with RRP
            imputed.append(predict(first, rescaled(first, known)))
    return imputed


def _strength(firsts: Sequence[Projection], surveys: Surveys) -> tuple[Strength, ...]:
    strengths = []
    for first, (group, design) in zip(firsts, surveys.each_group(), strict=True):
        slopes, influence = first.forward
        fitted = group.donor.controls.shape[1] + len(slopes)
        covariance = design.covariance(influence, fitted)
        strengths.append(Strength(first.r_squared, Contrast(slopes, covariance)))
    return tuple(strengths)
