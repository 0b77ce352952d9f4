"""What the data say of the model's premises, for the summary and its warnings."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from estimators.basis import find_basis
from estimators.imputation.proxy_regressions import ProxyRegressions
from estimators.imputation.rows import StandardisedSurveys
from estimators.least_squares import least_squares
from surveyjax.data.comparability import measure_gap, measure_overlap
from surveyjax.data.two_surveys import TwoSurveys
from surveyjax.errors import ComparabilityWarning, WeakProxyWarning
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.imputation.exclusion import exclusion_tests
from surveyjax.jobs.imputation.extensions.base import ESTIMATE
from surveyjax.jobs.imputation.specification import Specification
from surveyjax.log import WEAK_F, Log

GAP_READINGS = {
    "outcome": "read as a real difference in the outcome",
    "proxy": "read as a difference between the questionnaires",
}


@dataclass(frozen=True, eq=False)
class Findings:
    first_stage: dict[str, float]
    gap: pd.DataFrame
    overlap: float
    exclusion: pd.DataFrame
    untestable: str | None  # why there may be no test; None without regressors

    def facts(self, survey_gap: str) -> dict[str, str]:
        gaps = [
            f"{proxy} {'+' * (gap > 0)}{format_number(gap)} (s.e. {format_number(se)})"
            for proxy, gap, se in self.gap.itertuples()
        ]
        tests = [
            f"χ²({df:.0f}) = {chi2:.2f}, p = {p:.3f}, by {name}"
            for name, chi2, df, p in self.exclusion.itertuples()
        ]
        stage = self.first_stage
        return {
            "First stage": f"partial R² {stage['r_squared']:.3f}, robust F {stage['f']:,.1f}",
            "Survey gap": f"{', '.join(gaps)} in the recipient, {GAP_READINGS[survey_gap]}",
            "Overlap": f"{self.overlap:.1%} of the recipient's rows are within the donor's range",
            **({"Exclusion test": "; ".join(tests) or self.untestable} if self.untestable else {}),
        }


def examine(
    surveys: TwoSurveys,
    data: StandardisedSurveys,
    regressions: ProxyRegressions,
    spec: Specification,
    log: Log,
) -> Findings:
    """The checks rest on linear regressions, so each is made only where the model implies one."""
    is_linear, equal_noise = spec.assumptions.linear, spec.assumptions.equal_noise
    is_measured = (spec.outcome_error == 0 or spec.is_paper) and len(surveys.measures.names) == 1
    first_stage = _first_stage(surveys, data, int(regressions.strength.argmax()), log)
    proxies = surveys.donor.proxies.names
    gaps = [measure_gap(surveys, proxy, log) for proxy in range(len(proxies))]
    overlap = measure_overlap(surveys, log)
    if is_linear and is_measured and equal_noise and spec.proxy_noise_ratio != ESTIMATE:
        _check_noise(surveys, regressions, spec.proxy_noise_ratio, log)
    tests = exclusion_tests(surveys, data, regressions, log, is_measured) if is_linear else {}
    untestable = "not available: it needs the regressors in the donor, or a second proxy"
    if not is_linear:
        untestable = f"not available with {' or '.join(spec.breaking('linear'))}"
    elif not is_measured:
        untestable = "not available: with error in the outcome, it needs a second proxy"
    return Findings(
        first_stage,
        pd.DataFrame(gaps, proxies, ["gap", "se"]),
        overlap,
        pd.DataFrame(list(tests.values()), list(tests), ["chi2", "df", "p"]),
        untestable if surveys.regressors.names else None,
    )


def _first_stage(
    surveys: TwoSurveys, data: StandardisedSurveys, strongest: int, log: Log
) -> dict[str, float]:
    """The partial R² and robust F of the proxies in the donor's regression of the outcome."""
    rows, n_control = data.donor, len(data.units.to_basis)
    design, outcome = rows.values[:, :-1], rows.values[:, -1]
    seen = rows.observed[rows.pattern].prod(axis=1)
    if not seen.all() and (
        seen.sum() <= 2 * design.shape[1] or len(find_basis([design], seen).redundant)
    ):
        design = design[:, [*range(n_control), n_control + strongest]]
        seen = rows.observed[rows.pattern, strongest]
        log.note(
            "Few donors have every proxy, so the first stage is that of "
            f"{surveys.donor.proxies.names[strongest]} alone."
        )
    weights = rows.weights * seen
    fit = least_squares(design, outcome, weights)
    without = least_squares(design[:, :n_control], outcome, weights)
    r_squared = 1 - (weights @ fit.residuals**2) / (weights @ without.residuals**2)
    if r_squared < 1e-10:
        raise surveys.donor.survey.error(
            f"given the controls, {' + '.join(surveys.donor.proxies.names)} says nothing about "
            f"{surveys.outcome_name} (partial R² = 0). Choose a proxy that moves with the outcome."
        )
    influence = fit.influence(design, weights, slice(n_control, None))
    covariance = surveys.donor.design.covariance(influence, design.shape[1])
    slopes = fit.coefficients[n_control:]
    f_statistic = slopes @ np.linalg.pinv(covariance) @ slopes / len(slopes)
    if f_statistic < WEAK_F:
        log.warn(
            WeakProxyWarning,
            f"The first-stage F is {f_statistic:.1f}, below {WEAK_F}: the proxies say little about "
            "the outcome, and intervals may be far too narrow. Add or change proxies.",
        )
    return {"r_squared": float(r_squared), "f": float(f_statistic)}


def _check_noise(
    surveys: TwoSurveys, regressions: ProxyRegressions, ratio: float, log: Log
) -> None:
    """A proxy's noise cannot exceed its whole unexplained variance in the recipient."""
    for proxy, there in regressions.recipient.items():
        noise = ratio**2 * regressions.donor[proxy].variance
        if there.variance < noise:
            log.warn(
                ComparabilityWarning,
                f"Given the controls and regressors, {surveys.donor.proxies.names[proxy]} varies "
                "less in the recipient than its noise alone should make it, so the spread of the "
                "imputed values is not to be trusted. These data need a proxy_noise_ratio below "
                f"{ratio * (there.variance / noise) ** 0.5:.2f}.",
            )
