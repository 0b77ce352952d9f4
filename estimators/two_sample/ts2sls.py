"""Two-sample two-stage least squares (Inoue and Solon 2010), which imputes the regressors."""

from estimators.arrays import AnyArray, namespace
from estimators.two_sample.linear import linear_estimator
from estimators.two_sample.surveys import Estimate, RightHandSide, Surveys


def ts2sls(surveys: Surveys) -> Estimate:
    """The outcome on the regressors as predicted from the recipient, with both stages' influence.

    If the recipient has fewer controls than the donor, only the slopes are estimated.
    """
    (group,), (controls, regressors, _) = surveys.groups, surveys.equation
    xp, count = namespace(regressors), controls.shape[1]
    first = linear_estimator(
        RightHandSide(controls, group.recipient.proxies), surveys.recipient.weights
    )
    stage, errors = first.regress(regressors)
    whole = count == group.donor.controls.shape[1]
    design, loadings = group.donor.proxies, first.loadings[:, count:]
    if whole:
        design, loadings = xp.concatenate([group.donor.controls, design], axis=1), first.loadings
    predicted = design @ (stage if whole else stage[count:])
    second = linear_estimator(RightHandSide(group.donor.controls, predicted), surveys.donor.weights)
    coefficients, residuals = second.regress(group.outcome)
    slopes = coefficients[-regressors.shape[1] :]
    recipient = (loadings * (errors @ -slopes)[:, None]) @ (design.T @ second.loadings)
    estimate = Estimate(coefficients, second.loadings * residuals[:, None], recipient)
    return estimate if whole else estimate.last(len(slopes))


def naive_covariance(estimate: Estimate, surveys: Surveys) -> AnyArray:
    """The donor's regression alone, as if the predicted regressors were data."""
    fitted = surveys.groups[0].donor.controls.shape[1] + surveys.equation.regressors.shape[1]
    return surveys.donor.covariance(estimate.donor, fitted)
