"""What the data say of the model's premises, for the summary and its warnings."""

from dataclasses import dataclass

import pandas as pd

from estimators.basis import find_basis
from estimators.first_stage import FirstStageTest
from estimators.imputation.proxy_regressions import ProxyRegressions
from estimators.imputation.rows import StandardisedSurveys
from surveyjax.data.comparability import check_level, check_units, measure_gap, measure_overlap
from surveyjax.data.strength import ExclusionTests, require_information, warn_if_weak
from surveyjax.data.two_surveys import TwoSurveys
from surveyjax.errors import ComparabilityWarning, InferenceWarning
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
    """The results of the checks that are made before the model is fitted."""

    first_stage: dict[str, float]
    gap: pd.DataFrame
    overlap: float
    tests: ExclusionTests
    untestable: str | None  # why there may be no test; None without regressors

    @property
    def exclusion(self) -> pd.DataFrame:
        return self.tests.table()

    def facts(self, survey_gap: str) -> dict[str, str]:
        gaps = [
            f"{proxy} {'+' if gap > 0 else ''}{format_number(gap)} (s.e. {format_number(se)})"
            for proxy, gap, se in self.gap.itertuples()
        ]
        stage = self.first_stage
        facts = {
            "First stage": f"partial R² {stage['r_squared']:.3f}, robust F {stage['f']:,.1f}",
            "Survey gap": f"{', '.join(gaps)} in the recipient, {GAP_READINGS[survey_gap]}",
            "Overlap": f"{self.overlap:.1%} of the recipient's rows are within the donor's range",
        }
        if self.untestable:
            facts["Exclusion test"] = self.tests.describe() or self.untestable
        return facts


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
    _check_continuous(surveys, log)
    first_stage = _first_stage(surveys, data, int(regressions.strength.argmax()), log)
    proxies = surveys.donor.proxies.names
    gaps = [measure_gap(surveys, proxy) for proxy in range(len(proxies))]
    for proxy in range(len(proxies)):
        check_units(surveys, proxy, log, ' If the questionnaires differ, see survey_gap="proxy".')
    if first_stage["f"] >= WEAK_F and _has_level_from_proxies(spec):
        advice = ' Or pass survey_gap="proxy", which takes the level from the donor.'
        check_level(surveys, first_stage["r_squared"], log, advice)
    overlap = measure_overlap(surveys, log)
    if is_linear and is_measured and equal_noise and spec.proxy_noise_ratio != ESTIMATE:
        _check_noise(surveys, regressions, spec.proxy_noise_ratio, log)
    tests = ExclusionTests()
    if is_linear:
        tests = exclusion_tests(surveys, data, regressions, log, is_measured)
    untestable = "not available: it needs the regressors in the donor, or a second proxy"
    if not is_linear:
        untestable = f"not available with {' or '.join(spec.breaking('linear'))}"
    elif not is_measured:
        untestable = "not available: with error in the outcome, it needs a second proxy"
    return Findings(
        first_stage,
        pd.DataFrame(gaps, proxies, ["gap", "se"]),
        overlap,
        tests,
        untestable if surveys.regressors.names else None,
    )


def _has_level_from_proxies(spec: Specification) -> bool:
    chosen = spec.chosen
    is_measured = "recipient_outcome" in chosen and "recipient_outcome_error" not in chosen
    return spec.survey_gap == "outcome" and not (spec.is_paper or is_measured)


def _check_continuous(surveys: TwoSurveys, log: Log) -> None:
    low, high = surveys.outcome.min(), surveys.outcome.max()
    if ((surveys.outcome == low) | (surveys.outcome == high)).all():
        log.warn(
            InferenceWarning,
            f"{surveys.outcome_name} takes only the values {low:g} and {high:g}, but is modelled "
            "as continuous and normal. Its imputed values will lie between and beyond those two, "
            "so their spread, quantiles and shares below a line mean nothing. Means and regress "
            "are those of a linear probability model. If it marks a threshold, as poverty does, "
            "impute the amount itself and give inequality the line. Otherwise use "
            "impute_from_covariates, which takes binary outcomes.",
        )


def _first_stage(
    surveys: TwoSurveys, data: StandardisedSurveys, strongest: int, log: Log
) -> dict[str, float]:
    """The partial R² and robust F of the proxies in the donor's regression of the outcome."""
    rows, n_control = data.donor, len(data.units.to_basis)
    columns, outcome = rows.values[:, :-1], rows.values[:, -1]
    seen = rows.seen.prod(axis=1)
    if not seen.all() and (
        seen.sum() <= 2 * columns.shape[1] or len(find_basis([columns], seen).redundant)
    ):
        columns = columns[:, [*range(n_control), n_control + strongest]]
        seen = rows.seen[:, strongest]
        log.note(
            "Few donors have every proxy, so the first stage is that of "
            f"{surveys.donor.proxies.names[strongest]} alone."
        )
    design = surveys.donor.design.with_weights(rows.weights * seen)
    test = FirstStageTest.of(columns, n_control, outcome, design, columns.shape[1])
    require_information(surveys, test.r_squared)
    warn_if_weak(test.f, log)
    return test._asdict()


def _check_noise(
    surveys: TwoSurveys, regressions: ProxyRegressions, ratio: float, log: Log
) -> None:
    """A proxy's noise cannot exceed its whole unexplained variance in the recipient."""
    for proxy, recipient in regressions.recipient.items():
        noise = ratio**2 * regressions.donor[proxy].variance
        if recipient.variance < noise:
            log.warn(
                ComparabilityWarning,
                f"Given the controls and regressors, {surveys.donor.proxies.names[proxy]} varies "
                "less in the recipient than its noise alone should make it, so the spread of the "
                "imputed values is not to be trusted. These data need a proxy_noise_ratio below "
                f"{ratio * (recipient.variance / noise) ** 0.5:.2f}.",
            )
