"""The second stage, with the first stage's sampling error carried into it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from estimators.arrays import AnyArray, namespace
from estimators.two_sample.linear import LinearEstimator, loadings_on_levels, times, transformed
from estimators.two_sample.surveys import Estimate, Surveys


class ImputedOutcome(NamedTuple):
    """One group's imputed `values`. `donated` is the part that is a drawn donor's residual.

    `influence(loadings)` is each donor's influence on `values @ loadings`.
    """

    values: AnyArray
    influence: Callable[[AnyArray], AnyArray]
    donated: AnyArray | None = None


def smooth_in(values: AnyArray, gradient: AnyArray, influence: AnyArray) -> ImputedOutcome:
    """Values that have a `gradient` by parameters, on which the donors have an `influence`."""
    return ImputedOutcome(values, lambda loadings: times(influence, gradient.T @ loadings))


def joined(parts: Sequence[AnyArray], axis: int = 0) -> AnyArray:
    return parts[0] if len(parts) == 1 else namespace(*parts).concatenate(parts, axis=axis)


def side_by_side(estimates: Sequence[Estimate]) -> Estimate:
    return Estimate(*(joined(parts, axis=-1) for parts in zip(*estimates, strict=True)))


def all_values(imputed: Sequence[ImputedOutcome]) -> AnyArray:
    return joined([group.values for group in imputed])


def donated_residuals(imputed: Sequence[ImputedOutcome]) -> AnyArray | None:
    return None if imputed[0].donated is None else joined([group.donated for group in imputed])


def donor_influence(imputed: Sequence[ImputedOutcome], loadings: AnyArray) -> AnyArray:
    """Each donor's influence on `all_values(imputed) @ loadings`."""
    parts, first = [], 0
    for group in imputed:
        parts.append(group.influence(loadings[first : (first := first + len(group.values))]))
    return joined(parts)


def regress_values(
    values: AnyArray, second: LinearEstimator, surveys: Surveys
) -> tuple[AnyArray, AnyArray]:
    """The coefficients, and each recipient's influence on them, were the values observed."""
    response = transformed(values[:, None], surveys.panel, surveys.recipient.weights)
    coefficients, residuals = second.regress(response)
    return coefficients[:, 0], second.loadings * residuals


def regress_imputed(
    imputed: Sequence[ImputedOutcome], second: LinearEstimator, surveys: Surveys
) -> Estimate:
    values = all_values(imputed)
    donor = donor_influence(imputed, loadings_on_levels(second.loadings, surveys.panel))
    coefficients, recipient = regress_values(values, second, surveys)
    if (donated := donated_residuals(imputed)) is not None:
        _, recipient = regress_values(values - donated, second, surveys)
    return Estimate(coefficients, donor, recipient)
