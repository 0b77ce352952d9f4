"""The outcome's mean, variance and covariances, corrected by Proposition 5 of Crossley et al.

The rescaled or inverted proxy is the outcome plus classical noise. Its mean and its covariances
are right as they stand, and its variance σ²/R² is too large by σ²·(1 − R²)/R², the variance of
that noise, which the donor measures.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.arrays import AnyArray, namespace
from estimators.least_squares import least_squares
from estimators.two_sample.demand import DemandEquation, fit_demand, invert, shifters_of, slopes_of
from estimators.two_sample.prediction import Projection, predict, project, rescaled
from estimators.two_sample.stacking import (
    ImputedOutcome,
    all_values,
    donor_influence,
    joined,
    smooth_in,
)
from estimators.two_sample.surveys import Estimate, Group, Surveys


class SeriesMoments(NamedTuple):
    """An unbiased series and its noise's variance by group, with a method's own series."""

    surveys: Surveys
    unbiased: list[ImputedOutcome]
    noise: list[ImputedOutcome]
    uncorrected: np.ndarray
    regressors: np.ndarray

    @classmethod
    def of(
        cls, surveys: Surveys, by_demand: bool, uncorrected: np.ndarray, regressors: np.ndarray
    ) -> "SeriesMoments":
        """With BPP's series, or else RRP's."""
        unbiased, noise = [], []
        for group, design in surveys.each_group():
            if by_demand:
                demand = fit_demand(group, design.weights)
                unbiased.append(invert(demand, group.recipient))
                noise.append(noise_of_inverted(demand, group, design.weights))
            else:
                first = project(group, design.weights)
                unbiased.append(predict(first, rescaled(first)))
                noise.append(noise_of_rescaled(first))
        return cls(surveys, unbiased, noise, uncorrected, regressors)

    def among(self, rows: np.ndarray, critical: float) -> np.ndarray:
        """The mean, variance, SD and covariances of some recipients, one to a row.

        The columns are the estimate, its standard error and bounds, and the uncorrected figure.
        """
        shares = np.zeros(len(self.regressors))
        shares[rows] = self.surveys.recipient.weights[rows]
        shares /= shares.sum()
        corrected = corrected_moments(self.unbiased, self.noise, self.regressors, shares)
        values, covariance = corrected.contrast(self.surveys)
        errors = np.sqrt(np.diag(covariance))
        plain = shares @ plain_moments(self.uncorrected, self.regressors, shares)
        bounds = values - critical * errors, values + critical * errors
        figures = np.column_stack([values, errors, *bounds, plain])
        sd = np.sqrt(figures[1].clip(0))
        if values[1] > 0:
            sd[1] = errors[1] / (2 * sd[0])
        else:
            sd[:4] = np.nan
        return np.insert(figures, 2, sd, axis=0)


def noise_of_rescaled(first: Projection) -> ImputedOutcome:
    """The variance of the noise in each recipient's RRP value."""
    xp, index, shares = (
        namespace(first.outcome),
        rescaled(first),
        first.weights / first.weights.sum(),
    )
    errors = first.donor_proxies @ index.values - first.outcome
    variance = shares @ errors**2
    influence = shares * (errors**2 - variance)
    influence = influence + index.influence @ (2 * (shares * errors) @ first.donor_proxies)
    ones = xp.ones_like(first.recipient_proxies[:, :1])
    return smooth_in(variance * ones[:, 0], ones, influence[:, None])


def noise_of_inverted(demand: DemandEquation, group: Group, weights: AnyArray) -> ImputedOutcome:
    """var(u) over each recipient's squared slope.

    var(u) is the residual's covariance with the proxy, not its variance: with instruments the
    residual also holds the error in the donor's outcome.
    """
    rows, shares = group.recipient, weights / weights.sum()
    proxy = least_squares(group.donor.controls, group.donor.proxies[:, 0], weights).residuals
    variance, on_slopes = shares @ (demand.residuals * proxy), demand.influence
    on_slopes = on_slopes[:, rows.controls.shape[1] :]
    influence = shares * (demand.residuals * proxy - variance)
    influence = influence - on_slopes @ ((shares * proxy) @ demand.estimator.regressors)
    slopes = slopes_of(demand, rows)[:, None]
    gradient = joined([1 / slopes**2, -2 * variance * shifters_of(rows) / slopes**3], axis=1)
    influence = joined([influence[:, None], on_slopes], axis=1)
    return smooth_in(variance / slopes[:, 0] ** 2, gradient, influence)


def plain_moments(values: AnyArray, others: AnyArray, shares: AnyArray) -> AnyArray:
    """Each row's term in the mean, the variance and the covariance with each of `others`."""
    centred = (values - shares @ values)[:, None]
    return joined([values[:, None], centred**2, centred * (others - shares @ others)], axis=1)


def corrected_moments(
    imputed: Sequence[ImputedOutcome],
    noise: Sequence[ImputedOutcome],
    others: AnyArray,
    shares: AnyArray,
) -> Estimate:
    """The mean, variance and covariances among recipients whose `shares` sum to one."""
    xp, values, weights = namespace(shares, others), all_values(imputed), shares[:, None]
    is_variance = xp.eye(2 + others.shape[1])[1]
    terms = plain_moments(values, others, shares) - all_values(noise)[:, None] * is_variance
    centred = (values - shares @ values)[:, None]
    derivatives = joined([xp.ones_like(centred), 2 * centred, others - shares @ others], axis=1)
    donor = donor_influence(imputed, weights * derivatives)
    donor = donor - donor_influence(noise, weights) * is_variance
    return Estimate(shares @ terms, donor, weights * (terms - shares @ terms))
