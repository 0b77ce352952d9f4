"""Regression prediction (RP) and its rescaled form (RRP).

Both impute D'π + (Z − Λ'D)'b, where π and Λ regress the donor's outcome and proxies on the
controls D. RP takes b = ζ, the outcome's slopes on the proxies, and RRP takes ζ over the partial
R². Dividing the whole prediction by R² would spoil the controls' coefficients.
"""

from typing import NamedTuple

from estimators.arrays import AnyArray, namespace
from estimators.least_squares import least_squares
from estimators.two_sample.stacking import Imputed
from estimators.two_sample.surveys import Group


class Slopes(NamedTuple):
    """One coefficient for each proxy, and each donor's influence on them."""

    values: AnyArray
    influence: AnyArray


class Projection(NamedTuple):
    """A group's first stage. `outcome` and both sets of proxies are net of the controls.

    `forward` is ζ, and `reverse` is γ, each proxy's slope on the outcome.
    """

    group: Group
    weights: AnyArray
    bread: AnyArray
    outcome_on_controls: AnyArray
    outcome: AnyArray
    donor_proxies: AnyArray
    recipient_proxies: AnyArray
    residuals: AnyArray
    r_squared: AnyArray
    forward: Slopes
    reverse: Slopes


def project(group: Group, weights: AnyArray) -> Projection:
    xp = namespace(weights, group.outcome)
    measures = xp.concatenate([group.outcome[:, None], group.donor.proxies], axis=1)
    partial = least_squares(group.donor.controls, measures, weights)
    outcome, proxies = partial.residuals[:, 0], partial.residuals[:, 1:]
    forward = least_squares(proxies, outcome, weights)
    weighted = weights * outcome
    total = weighted @ outcome
    reverse = weighted @ proxies / total
    on_reverse = (proxies - outcome[:, None] * reverse) * (weighted / total)[:, None]
    return Projection(
        group,
        weights,
        partial.bread,
        partial.coefficients[:, 0],
        outcome,
        proxies,
        group.recipient.proxies - group.recipient.controls @ partial.coefficients[:, 1:],
        forward.residuals,
        forward.coefficients @ reverse,
        Slopes(forward.coefficients, forward.influence(proxies, weights)),
        Slopes(reverse, on_reverse),
    )


def rescaled(first: Projection, known_r_squared: bool = False) -> Slopes:
    """ζ / R². Proposition 6 takes R² as known; the stacked sandwich does not."""
    slopes, influence = (part / first.r_squared for part in first.forward)
    if known_r_squared:
        return Slopes(slopes, influence)
    squares = first.weights * first.outcome**2
    on_r_squared = squares * (1 - first.r_squared) - first.weights * first.residuals**2
    on_r_squared = on_r_squared / squares.sum()
    return Slopes(slopes, influence - on_r_squared[:, None] * (slopes / first.r_squared))


def inverted(first: Projection, proxy: int) -> Slopes:
    """1 / γ for one proxy, and zero for the others."""
    slope, influence = first.reverse.values[proxy], first.reverse.influence[:, proxy]
    chosen = namespace(slope).eye(len(first.reverse.values))[proxy]
    return Slopes(chosen / slope, influence[:, None] * (-chosen / slope**2))


def predict(first: Projection, slopes: Slopes, with_outcome: bool = True) -> Imputed:
    """D'π + (Z − Λ'D)'b in the recipient; its second term alone if not `with_outcome`."""
    group, xp = first.group, namespace(first.weights, first.outcome)
    values, errors = first.recipient_proxies @ slopes.values, first.donor_proxies @ -slopes.values
    if with_outcome:
        values = values + group.recipient.controls @ first.outcome_on_controls
        errors = errors + first.outcome
    on_controls = (group.donor.controls @ first.bread) * (first.weights * errors)[:, None]
    return Imputed(
        values,
        xp.concatenate([group.recipient.controls, first.recipient_proxies], axis=1),
        xp.concatenate([on_controls, slopes.influence], axis=1),
    )
