"""Refits of a two-sample estimator on one survey's replicate weights, with the other held fixed."""

import jax
import jax.numpy as jnp
import numpy as np

from estimators.arrays import AnyArray, namespace
from estimators.design import SurveyDesign
from estimators.two_sample.linear import linear_estimator, transformed
from estimators.two_sample.methods import TwoSampleMethod, impute
from estimators.two_sample.prediction import project
from estimators.two_sample.stacking import (
    ImputedOutcome,
    all_values,
    regress_imputed,
    regress_values,
)
from estimators.two_sample.surveys import Estimate, RightHandSide, Surveys
from estimators.two_sample.ts2sls import ts2sls

# The others draw donors, or would need replicates of each replicate for their weighting matrix.
REFITTED = ("rrp", "bpp", "rp", "ts2sls")
# A row that a replicate leaves out keeps so much weight, so that no category or household is lost.
LEAST_FACTOR = 1e-8


def linearised(method: TwoSampleMethod, surveys: Surveys) -> Estimate:
    """The coefficients of a method that is `REFITTED`, with both surveys' influence."""
    if method.name == "ts2sls":
        return ts2sls(surveys)
    second = linear_estimator(surveys.equation, surveys.recipient.weights)
    return regress_imputed(_imputed(method, surveys), second, surveys)


def without_zeros(factors: AnyArray) -> AnyArray:
    return namespace(factors).where(abs(factors) < LEAST_FACTOR, LEAST_FACTOR, factors)


def weights_alone(surveys: Surveys) -> Surveys:
    """The surveys without the rest of their designs, which a refit need not carry."""
    donor, recipient = surveys.donor.weights, surveys.recipient.weights
    return surveys._replace(donor=SurveyDesign(donor), recipient=SurveyDesign(recipient))


def refit(method: TwoSampleMethod, of_donor: bool, surveys: Surveys, factors: AnyArray) -> AnyArray:
    """Coefficients by replicate, given one survey's weights' `factors` by (replicate, row)."""
    xp = namespace(factors)
    weights = without_zeros(factors) * (surveys.donor if of_donor else surveys.recipient).weights

    def reweighted(weights: AnyArray) -> Surveys:
        design = SurveyDesign(weights)
        return surveys._replace(donor=design) if of_donor else surveys._replace(recipient=design)

    if method.name == "ts2sls":

        def coefficients(weights: AnyArray) -> AnyArray:
            return ts2sls(reweighted(weights)).values

    elif of_donor:
        second = linear_estimator(surveys.equation, surveys.recipient.weights)

        def coefficients(weights: AnyArray) -> AnyArray:
            values = all_values(_imputed(method, reweighted(weights)))
            return regress_values(values, second, surveys)[0]

    else:
        values = all_values(_imputed(method, surveys))

        def coefficients(weights: AnyArray) -> AnyArray:
            second = linear_estimator(_within_households(surveys, weights), weights)
            return regress_values(values, second, reweighted(weights))[0]

    return jax.vmap(coefficients)(weights) if xp is jnp else np.array([*map(coefficients, weights)])


def _imputed(method: TwoSampleMethod, surveys: Surveys) -> list[ImputedOutcome]:
    firsts = [project(group, design.weights) for group, design in surveys.each_group()]
    return impute(method, firsts)


def _within_households(surveys: Surveys, weights: AnyArray) -> RightHandSide:
    """The recipient's equation, with any fixed effects removed again under other weights."""
    panel = surveys.panel
    if panel is None or panel.units is None:
        return surveys.equation
    return jax.tree.map(lambda columns: transformed(columns, panel, weights), surveys.equation)
