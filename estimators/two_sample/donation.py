"""Imputations that hand each recipient something of one donor's: a residual, or the outcome."""

from estimators.arrays import AnyArray, namespace
from estimators.two_sample.prediction import Projection, predict
from estimators.two_sample.stacking import Donation, Imputed

# Predictions this close, in SDs, differ only by rounding.
TIE = 1e-9


def add_residual(first: Projection, uniforms: AnyArray) -> Imputed:
    """Regression prediction plus the residual of a donor drawn in proportion to its weight."""
    xp, imputed = namespace(first.weights, uniforms), predict(first, first.forward)
    totals = xp.cumsum(first.weights)
    donors = xp.minimum(_position(totals, uniforms * totals[-1], "right"), len(totals) - 1)
    return _donated(first, imputed, donors, imputed.values + first.residuals[donors])


def hot_deck(first: Projection, uniforms: AnyArray) -> Imputed:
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
    return _donated(first, imputed, donors, first.group.outcome[donors])


def _position(ranked: AnyArray, values: AnyArray, side: str) -> AnyArray:
    return namespace(ranked, values).searchsorted(ranked, values, side=side)


def _donated(first: Projection, imputed: Imputed, donors: AnyArray, values: AnyArray) -> Imputed:
    """An error in the first stage moves the donor's residual against its own prediction."""
    xp = namespace(values)
    of_donors = xp.concatenate([first.group.donor.controls, first.donor_proxies], axis=1)
    gradient = imputed.gradient - of_donors[donors]
    return Imputed(values, gradient, imputed.influence, Donation(donors, first.residuals))
