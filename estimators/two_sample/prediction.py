"""Regression prediction (RP) and its rescaled form (RRP).

Both impute D'π + (Z − Λ'D)'b, where π and Λ regress the donor's outcome and proxies on the
controls D. RP takes b = ζ, the outcome's slopes on the proxies, and RRP takes ζ over the partial
R². Dividing the whole prediction by R² would spoil the controls' coefficients.
"""

from typing import NamedTuple

from estimators.arrays import AnyArray, namespace
from estimators.two_sample.linear import partial_out, times
from estimators.two_sample.stacking import ImputedOutcome
from estimators.two_sample.surveys import Group


class Slopes(NamedTuple):
    """One coefficient for each proxy, and each donor's influence on them."""

    values: AnyArray
    influence: AnyArray


class Projection(NamedTuple):
    """A group's first stage. `outcome` and both sets of proxies are net of the controls.

    `forward` is ζ, and `gamma` is each proxy's slope on the outcome.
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
    gamma: AnyArray

    @property
    def reverse(self) -> Slopes:
        """γ with its influence."""
        weighted = self.weights * self.outcome
        errors = self.donor_proxies - self.outcome[:, None] * self.gamma
        return Slopes(self.gamma, errors * (weighted / (weighted @ self.outcome))[:, None])


def project(group: Group, weights: AnyArray) -> Projection:
    xp = namespace(weights, group.outcome)
    measures = xp.concatenate([group.outcome[None], group.donor.proxies.T]).T
    partial = partial_out(group.donor.controls, measures, weights)
    outcome, proxies = partial.residuals[:, 0], partial.residuals[:, 1:]
    forward = partial_out(proxies, outcome[:, None], weights)
    slopes, residuals = forward.coefficients[:, 0], forward.residuals[:, 0]
    influence = times(proxies, forward.bread)
    influence *= (weights * residuals)[:, None]
    products = (weights * outcome) @ partial.residuals
    gamma = products[1:] / products[0]
    recipient_proxies = times(group.recipient.controls, -partial.coefficients[:, 1:])
    recipient_proxies += group.recipient.proxies
    return Projection(
        group,
        weights,
        partial.bread,
        partial.coefficients[:, 0],
        outcome,
        proxies,
        recipient_proxies,
        residuals,
        slopes @ gamma,
        Slopes(slopes, influence),
        gamma,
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
    gamma, influence = (part[..., proxy] for part in first.reverse)
    chosen = namespace(gamma).eye(len(first.gamma))[proxy]
    return Slopes(chosen / gamma, influence[:, None] * (-chosen / gamma**2))


def predict(first: Projection, slopes: Slopes, with_outcome: bool = True) -> ImputedOutcome:
    """D'π + (Z − Λ'D)'b in the recipient; its second term alone if not `with_outcome`."""
    controls, proxies = first.group.recipient.controls, first.recipient_proxies
    values = times(proxies, slopes.values)
    if with_outcome:
        values += times(controls, first.outcome_on_controls)

    def influence(loadings: AnyArray) -> AnyArray:
        sums = controls.T @ loadings, proxies.T @ loadings
        return influence_on_sums(first, slopes, *sums, with_outcome)

    return ImputedOutcome(values, influence)


def influence_on_sums(
    first: Projection,
    slopes: Slopes,
    controls: AnyArray,
    proxies: AnyArray,
    with_outcome: bool = True,
) -> AnyArray:
    """Each donor's influence on the prediction at each column of `controls` and net `proxies`."""
    errors = times(first.donor_proxies, -slopes.values)
    if with_outcome:
        errors += first.outcome
    errors *= first.weights
    influence = times(first.group.donor.controls, first.bread @ controls)
    influence *= errors[:, None]
    influence += times(slopes.influence, proxies)
    return influence
