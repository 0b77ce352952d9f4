"""How far two surveys agree: the gap in their proxies, and the overlap of their ranges."""

import numpy as np

from estimators.least_squares import least_squares
from surveyjax.data.expressions import LOGS
from surveyjax.data.two_surveys import TwoSurveys
from surveyjax.errors import ComparabilityWarning
from surveyjax.log import Log

# Below a quarter against a month, and above the 1.8 between the surveys of Smith and Tonetti.
SUSPECT_RATIO = 2.5
SUSPECT_SDS = 3.0
LEAST_OVERLAP = 0.9


def measure_gap(surveys: TwoSurveys, proxy: int, log: Log) -> tuple[float, float]:
    """How far the recipient's mean proxy exceeds that of donors with the same controls; its s.e."""
    donor, recipient = surveys.donor, surveys.recipient
    to_basis = surveys.control_basis.from_kept
    values = [survey.proxies.matrix[:, proxy] for survey in (donor, recipient)]
    weights = [donor.weights * ~np.isnan(values[0]), recipient.weights * ~np.isnan(values[1])]
    here, there = np.nan_to_num(values[0]), np.nan_to_num(values[1])
    design, shares = donor.controls.matrix @ to_basis, weights[1] / weights[1].sum()
    fit = least_squares(design, here, weights[0])
    excess = there - recipient.controls.matrix @ (to_basis @ fit.coefficients)
    gap = shares @ excess
    mean_controls = shares @ recipient.controls.matrix @ to_basis
    variance = donor.design.covariance(fit.influence(design, weights[0]) @ mean_controls[:, None])
    variance += recipient.design.covariance((shares * (excess - gap))[:, None])

    check_units(surveys, proxy, log, ' If the questionnaires differ, see survey_gap="proxy".')
    return float(gap), float(np.sqrt(variance.item()))


def check_units(surveys: TwoSurveys, proxy: int, log: Log, more_advice: str = "") -> None:
    """Warn if a proxy's level differs between the surveys by more than a real gap would."""
    donor, recipient = surveys.donor, surveys.recipient
    values = [survey.proxies.matrix[:, proxy] for survey in (donor, recipient)]
    seen = [~np.isnan(column) for column in values]
    here, there = values[0][seen[0]], values[1][seen[1]]
    donor_mean = np.average(here, weights=donor.weights[seen[0]])
    recipient_mean = np.average(there, weights=recipient.weights[seen[1]])
    sds = abs(recipient_mean - donor_mean) / here.std()
    ratio, logarithm = None, surveys.roles.proxies[proxy].logarithm
    if logarithm:
        ratio = LOGS[logarithm][1](recipient_mean) / LOGS[logarithm][1](donor_mean)
    elif min(here.min(), there.min()) >= 0 and recipient_mean > 0:
        ratio = recipient_mean / donor_mean
    advice = (
        "If the units or periods differ (weekly against yearly, say), convert one survey."
        + more_advice
    )
    name = donor.proxies.names[proxy]
    if ratio is not None and max(ratio, 1 / ratio) > SUSPECT_RATIO:
        larger, smaller = ("recipient", "donor") if ratio > 1 else ("donor", "recipient")
        log.warn(
            ComparabilityWarning,
            f"The level of the proxy {name} is {max(ratio, 1 / ratio):.1f} times as high in the "
            f"{larger} as in the {smaller}. {advice}",
        )
    elif sds > SUSPECT_SDS:
        difference = abs(recipient_mean - donor_mean)
        as_logs = (
            f" (a ratio of {np.exp(difference):.1f}, if it is a log)" if difference < 15 else ""
        )
        log.warn(
            ComparabilityWarning,
            f"The mean of the proxy {name} differs between the surveys by {difference:.3g}"
            f"{as_logs}, which is {sds:.1f} donor SDs. {advice}",
        )


def measure_overlap(surveys: TwoSurveys, log: Log) -> float:
    """The share of recipient rows within the donor's range on every control and proxy."""
    outside, counts = np.zeros(len(surveys.recipient.weights), dtype=bool), dict[str, int]()
    for here, there in (
        (surveys.donor.controls, surveys.recipient.controls),
        (surveys.donor.proxies, surveys.recipient.proxies),
    ):
        for name, known, values in zip(here.names, here.matrix.T, there.matrix.T, strict=True):
            low, high = np.fmin.reduce(known), np.fmax.reduce(known)
            slack = 1e-6 * (high - low)  # one survey may be stored in single precision
            beyond = (values < low - slack) | (values > high + slack)
            outside |= beyond
            counts[name] = int(np.count_nonzero(beyond))
    overlap = 1 - outside.mean()
    if overlap < LEAST_OVERLAP:
        worst = max(counts, key=lambda name: counts[name])
        log.warn(
            ComparabilityWarning,
            f"Only {overlap:.0%} of the recipient's rows lie within the donor's range; {worst} is "
            f"outside it in {counts[worst]:,}. Their values are extrapolated. Check the units, or "
            "restrict the recipient.",
        )
    return float(overlap)
