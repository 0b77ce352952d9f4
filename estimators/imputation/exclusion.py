"""Contrasts that are zero if the regressors move the proxies only through the outcome."""

import numpy as np

from estimators.basis import find_basis
from estimators.design import SurveyDesign
from estimators.imputation.proxy_regressions import ProxyRegression, ProxyRegressions
from estimators.imputation.rows import StandardisedSurveys
from estimators.sandwich import Contrast


def direct_effects(
    data: StandardisedSurveys,
    regressions: ProxyRegressions,
    regressors: np.ndarray,
    usable: np.ndarray,
    design: SurveyDesign,
) -> Contrast | None:
    """The coefficients, in the proxies' equations, of the `regressors` that `usable` donors have.

    They are those of an orthogonal basis, scaled so that a lone regressor's is in the data's units.
    """
    base = regressions.donor[0].design
    columns = np.hstack([base, np.zeros((len(base), regressors.shape[1]))])
    columns[usable, base.shape[1] :] = regressors
    effects, influences = [], []
    for proxy, plain in enumerate(regressions.donor):
        weights = plain.weights * usable
        if np.count_nonzero(weights) <= columns.shape[1]:
            continue
        basis = find_basis([columns], weights)
        first = int((basis.kept < base.shape[1]).sum())
        rows = data.donor._replace(weights=weights)
        regression = ProxyRegression.of(columns @ basis.from_design, rows, proxy)
        unit = data.units.proxy_scale[proxy] * basis.from_kept[-1, -1]
        effects += list(unit * regression.fit.coefficients[first:])
        influences.append(unit * regression.influence(first))
    if not effects:
        return None
    return Contrast(np.array(effects), design.covariance(np.hstack(influences), columns.shape[1]))


def disagreements(
    data: StandardisedSurveys,
    regressions: ProxyRegressions,
    donor: SurveyDesign,
    recipient: SurveyDesign,
) -> Contrast | None:
    """How far the regressors are from moving each proxy in proportion to its slope."""
    proxies = sorted(regressions.recipient, key=lambda proxy: -regressions.strength[proxy])
    if len(proxies) < 2:
        return None
    slope, first = regressions.slopes, data.n_shared
    effect = {p: regressions.recipient[p].fit.coefficients[first:] for p in proxies}
    on_effect = {p: regressions.recipient[p].influence(first) for p in proxies}
    on_slope = {p: regressions.donor[p].influence(-1) for p in proxies}
    lead, *others = proxies
    gaps = [effect[p] * slope[lead] - effect[lead] * slope[p] for p in others]
    of_donors = [on_slope[lead] * effect[p] - on_slope[p] * effect[lead] for p in others]
    of_recipients = [on_effect[p] * slope[lead] - on_effect[lead] * slope[p] for p in others]
    covariance = donor.covariance(np.hstack(of_donors), data.donor.n_design + 1)
    covariance += recipient.covariance(np.hstack(of_recipients), data.recipient.n_design)
    return Contrast(np.concatenate(gaps), covariance)
