"""Tests that the regressors move the proxies only through the outcome."""

import numpy as np

from estimators.basis import find_basis
from estimators.imputation.proxy_regressions import ProxyRegression, ProxyRegressions
from estimators.imputation.rows import StandardisedSurveys
from estimators.sandwich import wald
from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import TwoSurveys
from surveyjax.errors import DataError, ExclusionWarning
from surveyjax.io.write.summary import format_number
from surveyjax.log import REJECT_BELOW, Log


def exclusion_tests(
    surveys: TwoSurveys,
    data: StandardisedSurveys,
    regressions: ProxyRegressions,
    log: Log,
    is_measured: bool = True,
) -> dict[str, dict[str, float]]:
    """Each test that the data allow, by name. The first needs the outcome without error."""
    from scipy.special import chdtrc

    if len(data.recipient_names) == data.n_shared:
        return {}
    direct = _direct_effects(surveys, data, regressions, log) if is_measured else None
    candidates = {
        "regressors in the donor": direct,
        "agreement of the proxies": _disagreements(surveys, data, regressions),
    }
    tests = {}
    for name, found in candidates.items():
        if found is None or np.linalg.matrix_rank(found[1]) < len(found[0]):
            continue
        statistic, df = wald(*found)
        tests[name] = {"chi2": float(statistic), "df": df, "p": float(chdtrc(df, statistic))}
        if tests[name]["p"] < REJECT_BELOW:
            log.warn(
                ExclusionWarning,
                f"The exclusion test by {name} rejects (p = {tests[name]['p']:.2g}): the "
                "regressors move a proxy directly, or the outcome is measured with error. "
                "Slopes on the regressors are biased.",
            )
    return tests


def _direct_effects(
    surveys: TwoSurveys, data: StandardisedSurveys, regressions: ProxyRegressions, log: Log
) -> tuple[np.ndarray, np.ndarray] | None:
    """The regressors' coefficients in the donor's proxy equations, and their covariance."""
    donor, terms = surveys.donor.survey, surveys.roles.regressors
    if not set(terms.columns) <= set(donor.frame.columns):
        return None
    sample = Survey(donor.frame, "donor", Log(), donor.codes)
    sample.kept = donor.kept.copy()
    try:
        terms.screen(sample, "drop")
        encoded = terms.encode(sample, intercept=False)
    except DataError as error:
        log.note(f"The donor's regressors could not be used for the exclusion test ({error})")
        return None
    usable, base = sample.kept[donor.kept], regressions.donor[0].design
    if not usable.all():
        log.note(f"The exclusion test leaves out {(~usable).sum():,} donors without regressors.")
    design = np.hstack([base, np.zeros((len(base), len(encoded.names)))])
    design[usable, base.shape[1] :] = encoded.matrix
    effects, influences = [], []
    for proxy, plain in enumerate(regressions.donor):
        weights = plain.weights * usable
        if np.count_nonzero(weights) <= design.shape[1]:
            continue
        basis = find_basis([design], weights)
        first = int((basis.kept < base.shape[1]).sum())
        rows = data.donor._replace(weights=weights)
        regression = ProxyRegression.of(design @ basis.from_design, rows, proxy)
        effects += list(regression.fit.coefficients[first:])
        influences.append(regression.influence(first))
    if not effects:
        return None
    covariance = surveys.donor.design.covariance(np.hstack(influences), design.shape[1])
    if len(effects) == 1 == len(encoded.names) == len(regressions.donor):
        size = effects[0] * basis.from_design[-1, -1] * data.units.proxy_scale[0]
        log.note(
            f"Given the outcome, {encoded.names[0]} has a coefficient of {format_number(size)} in "
            "the donor's proxy equation, where the model has zero."
        )
    return np.array(effects), covariance


def _disagreements(
    surveys: TwoSurveys, data: StandardisedSurveys, regressions: ProxyRegressions
) -> tuple[np.ndarray, np.ndarray] | None:
    """Under exclusion, the regressors move each proxy in proportion to its slope."""
    proxies = sorted(regressions.recipient, key=lambda proxy: -regressions.strength[proxy])
    if len(proxies) < 2:
        return None
    slope, first = regressions.slopes, data.n_shared
    effect = {p: regressions.recipient[p].fit.coefficients[first:] for p in proxies}
    on_effect = {p: regressions.recipient[p].influence(first) for p in proxies}
    on_slope = {p: regressions.donor[p].influence(-1) for p in proxies}
    lead, *others = proxies
    gaps = [effect[p] * slope[lead] - effect[lead] * slope[p] for p in others]
    here = [on_slope[lead] * effect[p] - on_slope[p] * effect[lead] for p in others]
    there = [on_effect[p] * slope[lead] - on_effect[lead] * slope[p] for p in others]
    covariance = surveys.donor.design.covariance(np.hstack(here), len(data.units.to_basis) + 1)
    covariance += surveys.recipient.design.covariance(np.hstack(there), len(data.recipient_names))
    return np.concatenate(gaps), covariance
