"""Confidence sets that hold with weak proxies (Fieller 1954; Anderson and Rubin 1949).

A slope β is a ratio ρ / γ, where ρ holds each proxy's slope on the regressor in one survey, and γ
its slope on the outcome in the other. The set is every b for which ρ − b·γ may be zero.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from estimators.arrays import AnyArray
from estimators.design import SurveyDesign
from estimators.sandwich import Contrast, wald
from estimators.two_sample.demand import fit_demand
from estimators.two_sample.linear import linear_estimator, transformed
from estimators.two_sample.prediction import project
from estimators.two_sample.surveys import RightHandSide, Surveys, recipient_covariance


class Ratio(NamedTuple):
    numerator: Contrast
    denominator: Contrast


def proxy_ratio(surveys: Surveys, combination: AnyArray) -> Ratio:
    """The ratio for a `combination` of the coefficients, with one group and one demand slope."""
    (group,), weights = surveys.groups, surveys.recipient.weights
    second = linear_estimator(surveys.equation, weights)
    slopes, residuals = second.regress(transformed(group.recipient.proxies, surveys.panel, weights))
    influence = (second.loadings @ combination)[:, None] * residuals
    numerator = Contrast(combination @ slopes, recipient_covariance(influence, surveys))
    if group.instruments is None:
        gamma, on_gamma = project(group, surveys.donor.weights).reverse
    else:
        demand = fit_demand(group, surveys.donor.weights)
        gamma, on_gamma = demand.coefficients[-1:], demand.influence[:, -1:]
    covariance = surveys.donor.covariance(on_gamma, group.donor.controls.shape[1] + 1)
    return Ratio(numerator, Contrast(gamma, covariance))


def instrument_ratio(surveys: Surveys, combination: AnyArray) -> Ratio:
    """For two-sample 2SLS with one regressor: the reduced form over the first stage."""
    (group,), (controls, regressors, _) = surveys.groups, surveys.equation
    donor = RightHandSide(group.donor.controls, group.donor.proxies)
    recipient = RightHandSide(controls, group.recipient.proxies)
    return Ratio(
        robust_slopes(donor, combination[-1] * group.outcome, surveys.donor),
        robust_slopes(recipient, regressors[:, 0], surveys.recipient),
    )


def robust_slopes(equation: RightHandSide, response: AnyArray, design: SurveyDesign) -> Contrast:
    estimator, count = linear_estimator(equation, design.weights), equation.controls.shape[1]
    coefficients, residuals = estimator.regress(response)
    influence = estimator.loadings[:, count:] * residuals[:, None]
    return Contrast(coefficients[count:], design.covariance(influence, len(coefficients)))


def anderson_rubin(ratio: Ratio, slope: AnyArray) -> AnyArray:
    """The statistic for β = `slope`: chi-squared with L degrees of freedom, however weak γ is."""
    (rho, of_rho), (gamma, of_gamma) = ratio
    return wald(rho - slope * gamma, of_rho + slope**2 * of_gamma).statistic


def fieller_set(ratio: Ratio, critical: float) -> list[tuple[float, float]]:
    """The slopes whose statistic is at most `critical`, as intervals in order. NumPy only.

    The ends solve det(critical·V(b) − c(b)·c(b)') = 0, a quadratic eigenvalue problem.
    """
    from scipy.linalg import eigvals

    sizes = [np.sqrt(values**2 + np.diag(covariance)) for values, covariance in ratio]
    unit = np.linalg.norm(sizes[0] / sizes[1])
    (rho, of_rho), (gamma, of_gamma) = (
        (values / size, covariance / np.outer(size, size))
        for (values, covariance), size in zip(ratio, (unit * sizes[1], sizes[1]), strict=True)
    )
    constant = critical * of_rho - np.outer(rho, rho)
    linear = np.outer(rho, gamma) + np.outer(gamma, rho)
    square = critical * of_gamma - np.outer(gamma, gamma)
    one, zero = np.eye(len(rho)), np.zeros_like(constant)
    roots = eigvals(
        np.block([[zero, one], [-constant, -linear]]), np.block([[one, zero], [zero, square]])
    )
    ends = unit * np.unique(roots[np.isfinite(roots) & (abs(roots.imag) < 1e-9)].real)
    far = 2 * (unit + abs(ends).max(initial=0))
    pieces: list[tuple[float, float]] = []
    for low, high in pairwise([-np.inf, *ends, np.inf]):
        if anderson_rubin(ratio, (max(low, -far) + min(high, far)) / 2) <= critical:
            low = pieces.pop()[0] if pieces and pieces[-1][1] == low else low
            pieces.append((float(low), float(high)))
    return pieces
