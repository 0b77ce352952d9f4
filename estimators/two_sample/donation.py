"""Imputations that hand each recipient something of one donor's: a residual, or the outcome."""

from estimators.arrays import AnyArray, namespace, sum_by_group
from estimators.two_sample.prediction import Projection, influence_on_sums, predict
from estimators.two_sample.stacking import ImputedOutcome

# Predictions this close, in SDs, differ only by rounding.
TIE = 1e-9


def add_residual(first: Projection, uniforms: AnyArray) -> ImputedOutcome:
    """Regression prediction plus the residual of a donor drawn in proportion to its weight."""
    xp, imputed = namespace(first.weights, uniforms), predict(first, first.forward)
    totals = xp.cumsum(first.weights)
    donors = xp.minimum(_position(totals, uniforms * totals[-1], "right"), len(totals) - 1)
    return _donated(first, donors, imputed.values + first.residuals[donors])


def hot_deck(first: Projection, uniforms: AnyArray) -> ImputedOutcome:
    """The outcome of the donor whose prediction is nearest. Ties are drawn by weight."""
    xp, imputed = namespace(first.weights, uniforms), predict(first, first.forward)
    predictions, wanted = first.group.outcome - first.residuals, imputed.values
    order = xp.argsort(predictions)
    ranked = predictions[order]
    above = xp.clip(_position(ranked, wanted, "left"), 1, len(ranked) - 1)
    reach = xp.minimum(abs(wanted - ranked[above - 1]), abs(ranked[above] - wanted))
    reach = reach + TIE * ranked.std() + 1e-14 * abs(wanted)
    low, high = (
        _position(ranked, wanted - reach, "left"),
        _position(ranked, wanted + reach, "right"),
    )
    totals = xp.concatenate([xp.zeros(1), xp.cumsum(first.weights[order])])
    drawn = _position(totals, totals[low] + uniforms * (totals[high] - totals[low]), "right") - 1
    donors = order[xp.clip(drawn, low, high - 1)]
    return _donated(first, donors, first.group.outcome[donors])


def _position(ranked: AnyArray, values: AnyArray, side: str) -> AnyArray:
    return namespace(ranked, values).searchsorted(ranked, values, side=side)


def _donated(first: Projection, donors: AnyArray, values: AnyArray) -> ImputedOutcome:
    def influence(loadings: AnyArray) -> AnyArray:
        """A residual that serves several recipients counts once (Abadie and Imbens 2006).

        An error in the first stage moves that residual against its donor's own prediction.
        """
        given, group = sum_by_group(loadings, donors, len(first.residuals)), first.group
        controls = group.recipient.controls.T @ loadings - group.donor.controls.T @ given
        proxies = first.recipient_proxies.T @ loadings - first.donor_proxies.T @ given
        smooth = influence_on_sums(first, first.forward, controls, proxies)
        return smooth + given * first.residuals[:, None]

    return ImputedOutcome(values, influence, first.residuals[donors])
