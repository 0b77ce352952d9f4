"""Whether the data identify what the extensions add. A prior never stands in for them unsaid."""

from dataclasses import replace

import numpy as np

from estimators.basis import find_basis
from estimators.imputation.proxy_regressions import ProxyRegressions
from estimators.imputation.rows import StandardisedSurveys
from estimators.least_squares import least_squares
from estimators.sandwich import wald
from surveyjax.data.collinearity import explain
from surveyjax.errors import ComparabilityWarning, DataError, WeakProxyWarning
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.imputation.data import Prepared
from surveyjax.jobs.imputation.groups import LEAST_ROWS
from surveyjax.jobs.imputation.specification import ESTIMATE, Specification
from surveyjax.jobs.imputation.start import donor_outcome_equation
from surveyjax.log import WEAK_F, Log

LEAST_WAVES = 3
SUSPECT_ERRORS, SUSPECT_SDS = 4.0, 0.25


def settle_outcome_error(spec: Specification, prepared: Prepared, log: Log) -> Specification:
    """By default the first measure's error is estimated if the data allow, and else is zero."""
    measures, donor = prepared.surveys.measures, prepared.surveys.donor.survey
    seen = ~np.isnan(measures.matrix)
    for name, rows in zip(measures.names, seen.sum(axis=0), strict=True):
        if len(measures.names) > 1 and rows < LEAST_ROWS:
            raise donor.error(f"{name} is seen in only {rows} rows, and needs {LEAST_ROWS}.")
    identified = bool(prepared.instruments.names) or (seen.sum(axis=1) > 1).sum() >= LEAST_ROWS
    if spec.outcome_error == ESTIMATE and not identified:
        raise DataError(
            'outcome_error="estimate" is not identified: one measure cannot separate its error '
            f"from the outcome. Add outcome_instruments, or a second measure that {LEAST_ROWS} or "
            "more donors have beside the first; or give the error's SD, or a prior for it."
        )
    if spec.outcome_error == 0 and prepared.instruments.names:
        log.note("With outcome_error=0, the instruments correct nothing. Leave one of them out.")
    if spec.outcome_error is not None:
        return spec
    if not identified and len(measures.names) > 1:
        log.note(
            f"Too few donors have two measures to estimate every error, so {measures.names[0]} is "
            "taken to be exact. List the most accurate measure first, or give outcome_error."
        )
    return replace(spec, outcome_error=ESTIMATE if identified else 0)


def check_extensions(
    spec: Specification,
    prepared: Prepared,
    pilot: StandardisedSurveys,
    regressions: ProxyRegressions,
    log: Log,
) -> dict[str, str]:
    """Refuse what is not identified, and give the facts that the summary gains."""
    options, recipient = spec.extensions, prepared.surveys.recipient
    proxies = ~np.isnan(recipient.proxies.matrix)
    measured = prepared.is_measured
    facts = {}
    if not options.proxy_correlation and proxies.shape[1] == 1:
        raise DataError("proxy_correlation=False needs several proxies. Leave it out.")
    if (
        spec.proxy_noise_ratio == ESTIMATE
        and (proxies.sum(axis=1) + measured > 1).sum() < LEAST_ROWS
    ):
        raise DataError(
            'proxy_noise_ratio="estimate" is not identified: with one proxy, more noise in the '
            f"recipient looks just like more spread in its outcome. It needs {LEAST_ROWS} or more "
            "recipients with two proxies, or with a proxy and recipient_outcome. Give a number."
        )
    if options.recipient_outcome_error is None and spec.survey_gap == "proxy":
        _compare_levels(prepared, pilot, log)
    elif options.recipient_outcome_error is None:
        _compare_measures(prepared, pilot, regressions, measured, log)
    elif (measured & proxies.any(axis=1)).sum() < LEAST_ROWS:
        raise recipient.survey.error(
            "a measure with its own level and error is identified only by rows that have a proxy "
            f"as well, and there are fewer than {LEAST_ROWS}. Leave recipient_outcome_error out."
        )
    if measured.any():
        facts["Measured"] = (
            f"{prepared.recipient_measure.names[0]} in {measured.sum():,} recipients"
        )
    if prepared.instruments.names:
        facts["Instruments"] = _instrument_strength(prepared, pilot, log)
    if prepared.waves is not None:
        _require_waves(prepared, proxies)
        kind = {"ar1": "AR(1)", "random-walk": "random walk"}[str(options.dynamics)]
        facts["Panel"] = (
            f"{len(prepared.waves.first_rows):,} households over "
            f"{len(np.unique(prepared.waves.year))} waves; {kind}, with lasting tastes"
        )
    return facts


def _instrument_strength(prepared: Prepared, pilot: StandardisedSurveys, log: Log) -> str:
    donor, instruments = prepared.surveys.donor, prepared.instruments
    columns = np.hstack([donor.controls.matrix, instruments.matrix])
    basis, first = find_basis([columns], donor.weights), len(donor.controls.names)
    for column in basis.redundant:
        raise donor.survey.error(
            f"the instrument {explain(basis, column, donor.controls.names + instruments.names)}, "
            "so it identifies nothing. An instrument must move the outcome and not be a control."
        )
    design = columns @ basis.from_design
    fit = least_squares(design, pilot.donor.values[:, -1], donor.weights)
    influence = fit.influence(design, donor.weights, slice(first, None))
    statistic, count = wald(fit.coefficients[first:], donor.design.covariance(influence, first))
    if (strength := statistic / count) < WEAK_F:
        log.warn(
            WeakProxyWarning,
            f"The instruments' F is {strength:.1f}, below {WEAK_F}: they say little about the "
            "outcome, so its error and the proxies' slopes rest partly on the prior.",
        )
    return f"{count} in the donor, robust F {strength:,.1f}"


def _require_waves(prepared: Prepared, proxies: np.ndarray) -> None:
    assert prepared.waves is not None
    recipient, household = prepared.surveys.recipient, prepared.waves.household
    for name, seen in zip(recipient.proxies.names, proxies.T, strict=True):
        if (count := (np.bincount(household, seen) >= LEAST_WAVES).sum()) < LEAST_ROWS:
            raise recipient.survey.error(
                f"only {count} households have {name} in {LEAST_WAVES} waves or more, and it takes "
                f"{LEAST_ROWS} to tell lasting tastes and passing noise from the outcome's own "
                "movement. Leave id and time out, and pass recipient_cluster."
            )


def _compare_measures(
    prepared: Prepared,
    pilot: StandardisedSurveys,
    regressions: ProxyRegressions,
    measured: np.ndarray,
    log: Log,
) -> None:
    """If both surveys measure the outcome alike, one proxy equation fits both on average."""
    proxy, units, rows = int(regressions.strength.argmax()), pilot.units, pilot.recipient
    both = measured & (rows.observed[rows.pattern, proxy] > 0)
    if both.sum() < LEAST_ROWS:
        return
    coefficients = regressions.donor[proxy].fit.coefficients
    outcome = (
        prepared.recipient_measure.matrix[both, 0] - units.outcome_centre
    ) / units.outcome_scale
    design, proxies = np.split(rows.values[both], [len(pilot.embedding)], axis=1)
    expected = design @ (pilot.embedding @ coefficients[:-1]) + coefficients[-1] * outcome
    residuals = proxies[:, proxy] - expected
    error = residuals.std() * np.sqrt(1 / both.sum() + 1 / len(pilot.donor.values))
    if abs(residuals.mean()) > max(SUSPECT_ERRORS * error, SUSPECT_SDS * residuals.std()):
        shift = -residuals.mean() / coefficients[-1] * units.outcome_scale
        log.warn(
            ComparabilityWarning,
            f"The recipient's {prepared.recipient_measure.names[0]} differs by "
            f"{format_number(shift)} on average from what its proxies imply, so it is not the "
            'donor\'s measure. Pass recipient_outcome_error="estimate" to give it its own level, '
            "or, if it is the proxies that differ, rescale them to match the donor's.",
        )


def _compare_levels(prepared: Prepared, pilot: StandardisedSurveys, log: Log) -> None:
    """`survey_gap="proxy"` gives the recipient the donor's level, which its measure can test."""
    measured, units = prepared.is_measured, pilot.units
    if measured.sum() < LEAST_ROWS:
        return
    design = pilot.recipient.values[measured, : len(pilot.embedding)]
    expected = design @ pilot.embedding @ donor_outcome_equation(pilot.donor)[0]
    gaps = prepared.recipient_measure.matrix[measured, 0] - units.outcome_centre
    gaps -= units.outcome_scale * expected
    gap = np.average(gaps, weights=pilot.recipient.weights[measured])
    if abs(gap) > SUSPECT_ERRORS * gaps.std() * np.sqrt(
        1 / len(gaps) + 1 / len(pilot.donor.values)
    ):
        log.warn(
            ComparabilityWarning,
            f'survey_gap="proxy" takes the recipients to be like donors with the same controls, '
            f"but their {prepared.recipient_measure.names[0]} differs by {format_number(gap)} on "
            "average, so the imputed rows are out of line with the measured ones. Pass "
            'recipient_outcome_error="estimate" if the measure has a level of its own, or else '
            "rescale the proxies and leave survey_gap out.",
        )
