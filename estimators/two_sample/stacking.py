"""The second stage, with the first stage's sampling error carried into it."""

from collections.abc import Sequence
from typing import NamedTuple

from estimators.arrays import AnyArray, namespace, sum_by_group
from estimators.two_sample.linear import LinearEstimator, loadings_on_levels, transformed
from estimators.two_sample.surveys import Estimate, Surveys


class Donation(NamedTuple):
    """Recipient j's value includes the first-stage residual `residuals[donors[j]]`."""

    donors: AnyArray
    residuals: AnyArray


class Imputed(NamedTuple):
    """One group's imputed `values`, which depend on Q parameters of the first stage.

    `gradient` (recipients, Q) is their derivative, and `influence` (donors, Q) is each donor's
    on the parameters.
    """

    values: AnyArray
    gradient: AnyArray
    influence: AnyArray
    donation: Donation | None = None


def joined(parts: Sequence[AnyArray], axis: int = 0) -> AnyArray:
    return parts[0] if len(parts) == 1 else namespace(*parts).concatenate(parts, axis=axis)


def side_by_side(estimates: Sequence[Estimate]) -> Estimate:
    return Estimate(*(joined(parts, axis=-1) for parts in zip(*estimates, strict=True)))


def all_values(imputed: Sequence[Imputed]) -> AnyArray:
    return joined([group.values for group in imputed])


def donated_residuals(imputed: Sequence[Imputed]) -> AnyArray | None:
    donations = [group.donation for group in imputed if group.donation is not None]
    return joined([given.residuals[given.donors] for given in donations]) if donations else None


def donor_influence(imputed: Sequence[Imputed], loadings: AnyArray) -> AnyArray:
    """Each donor's influence on `all_values(imputed) @ loadings`."""
    parts, first = [], 0
    for group in imputed:
        own = loadings[first : (first := first + len(group.values))]
        part = group.influence @ (group.gradient.T @ own)
        if group.donation is not None:
            # A residual that serves several recipients counts once (Abadie and Imbens 2006).
            donors, residuals = group.donation
            part = part + sum_by_group(own, donors, len(residuals)) * residuals[:, None]
        parts.append(part)
    return joined(parts)


def regress_values(
    values: AnyArray, second: LinearEstimator, surveys: Surveys
) -> tuple[AnyArray, AnyArray]:
    """The coefficients, and each recipient's influence on them, were the values observed."""
    response = transformed(values[:, None], surveys.panel, surveys.recipient.weights)
    coefficients, residuals = second.regress(response)
    return coefficients[:, 0], second.loadings * residuals


def regress_imputed(
    imputed: Sequence[Imputed], second: LinearEstimator, surveys: Surveys
) -> Estimate:
    values = all_values(imputed)
    coefficients, recipient = regress_values(values, second, surveys)
    if (donated := donated_residuals(imputed)) is not None:
        _, recipient = regress_values(values - donated, second, surveys)
    loadings = loadings_on_levels(second.loadings, surveys.panel)
    return Estimate(coefficients, donor_influence(imputed, loadings), recipient)
