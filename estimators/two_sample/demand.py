"""A demand equation, inverted row by row (Blundell, Pistaferri and Preston 2008).

proxy = B'controls + (γ'shifters)·outcome + u
"""

from typing import NamedTuple

from estimators.arrays import AnyArray, namespace
from estimators.design import SurveyDesign
from estimators.least_squares import least_squares
from estimators.sandwich import Contrast, Wald
from estimators.two_sample.linear import LinearEstimator, linear_estimator
from estimators.two_sample.stacking import ImputedOutcome, smooth_in
from estimators.two_sample.surveys import Group, GroupRows, RightHandSide


class DemandEquation(NamedTuple):
    """`coefficients` holds B and then γ, and `influence` is each donor's on them."""

    coefficients: AnyArray
    influence: AnyArray
    residuals: AnyArray
    estimator: LinearEstimator


def shifters_of(rows: GroupRows) -> AnyArray:
    if rows.shifters is None:
        return namespace(rows.proxies).ones_like(rows.proxies[:, :1])
    return rows.shifters


def demand_terms(group: Group) -> RightHandSide:
    endogenous = shifters_of(group.donor) * group.outcome[:, None]
    return RightHandSide(group.donor.controls, endogenous, group.instruments)


def fit_demand(group: Group, weights: AnyArray) -> DemandEquation:
    estimator = linear_estimator(demand_terms(group), weights)
    coefficients, residuals = estimator.regress(group.donor.proxies[:, 0])
    return DemandEquation(
        coefficients, estimator.loadings * residuals[:, None], residuals, estimator
    )


def slopes_of(demand: DemandEquation, rows: GroupRows) -> AnyArray:
    return shifters_of(rows) @ demand.coefficients[rows.controls.shape[1] :]


def invert(demand: DemandEquation, rows: GroupRows) -> ImputedOutcome:
    xp, slopes = namespace(demand.coefficients), slopes_of(demand, rows)
    explained = rows.controls @ demand.coefficients[: rows.controls.shape[1]]
    values = (rows.proxies[:, 0] - explained) / slopes
    design = xp.concatenate([rows.controls, shifters_of(rows) * values[:, None]], axis=1)
    return smooth_in(values, design / -slopes[:, None], demand.influence)


def sargan(demand: DemandEquation, weights: AnyArray) -> Wald:
    """n times the R² of the residuals on the instruments, for independent errors of one size."""
    instruments, residuals = demand.estimator.instruments, demand.residuals
    rest = least_squares(instruments, residuals, weights).residuals
    statistic = len(weights) * (1 - (weights @ rest**2) / (weights @ residuals**2))
    return Wald(statistic, instruments.shape[1] - demand.estimator.regressors.shape[1])


def robust_sargan(demand: DemandEquation, design: SurveyDesign) -> Contrast:
    """The moments that 2SLS leaves unmatched, whose Wald statistic is Hansen's J."""
    instruments, regressors = demand.estimator.instruments, demand.estimator.regressors
    xp, weights = namespace(instruments), design.weights
    axes, _ = xp.linalg.qr((instruments.T * weights) @ regressors, mode="complete")
    rows = instruments @ axes[:, regressors.shape[1] :] * (weights * demand.residuals)[:, None]
    return Contrast(rows.sum(axis=0), design.covariance(rows))
