"""How far two surveys agree: the gap in their proxies, and the overlap of their ranges."""

from typing import NamedTuple

import numpy as np

from estimators.least_squares import least_squares
from surveyjax.data.expressions import LOGS
from surveyjax.data.two_surveys import EncodedSurvey, TwoSurveys
from surveyjax.errors import ComparabilityWarning, WeakProxyWarning
from surveyjax.io.write.summary import format_number
from surveyjax.log import Log

# Below a quarter against a month, and above the 1.8 between the surveys of Smith and Tonetti.
SUSPECT_RATIO = 2.5
SUSPECT_SDS = 3.0
LEAST_OVERLAP = 0.9
# Food has a partial R² near 0.5, and a household's characteristics seldom reach 0.15.
LEAST_R_SQUARED = 0.15
SUSPECT_SHIFT = 0.1  # of the outcome's SD, which moves a poverty rate by up to four points
NOT_A_PROXY = (
    "Use a characteristic, such as schooling, as a control or covariate instead: if the surveys "
    "share only characteristics, call impute_from_covariates."
)


class _ProxyLevel(NamedTuple):
    """One proxy's weighted mean, SD and least value, in the rows that have it."""

    mean: np.floating
    sd: np.floating
    least: np.floating

    @classmethod
    def of(cls, encoded: EncodedSurvey, proxy: int) -> "_ProxyLevel":
        column = encoded.proxies.matrix[:, proxy]
        seen = ~np.isnan(column)
        values = column[seen]
        return cls(np.average(values, weights=encoded.weights[seen]), values.std(), values.min())


def measure_gap(surveys: TwoSurveys, proxy: int) -> tuple[float, float]:
    """How far the recipient's mean proxy exceeds that of donors with the same controls; its s.e."""
    donor, recipient = surveys.donor, surveys.recipient
    to_basis = surveys.control_basis.from_kept
    design = donor.controls.matrix @ to_basis
    donor_values, donor_weights = _proxy_and_weights(donor, proxy)
    values, weights = _proxy_and_weights(recipient, proxy)
    fit, shares = least_squares(design, donor_values, donor_weights), weights / weights.sum()
    excess = values - recipient.controls.matrix @ (to_basis @ fit.coefficients)
    gap = shares @ excess
    mean_controls = shares @ recipient.controls.matrix @ to_basis
    on_donor = fit.influence(design, donor_weights) @ mean_controls[:, None]
    on_recipient = (shares * (excess - gap))[:, None]
    variance = donor.design.covariance(on_donor) + recipient.design.covariance(on_recipient)
    return float(gap), float(np.sqrt(variance.item()))


def check_level(surveys: TwoSurveys, r_squared: float, log: Log, more_advice: str = "") -> None:
    """Warn if the imputed level rests on a gap in the proxies that is divided by a small slope.

    A covariate would move the level by only `r_squared` times as much.
    """
    if r_squared >= LEAST_R_SQUARED:
        return
    donor = surveys.donor
    design = np.column_stack(
        [donor.controls.matrix @ surveys.control_basis.from_kept, surveys.outcome]
    )
    design[:, -1] -= surveys.outcome.mean()
    found = []
    for proxy in range(len(donor.proxies.names)):
        values, weights = _proxy_and_weights(donor, proxy)
        fit = least_squares(design, values, weights)
        noise = np.average(fit.residuals**2, weights=weights)
        found.append((*measure_gap(surveys, proxy), fit.coefficients[-1], noise))
    gaps, errors, slopes, noises = np.transpose(found)
    gains = slopes / noises / (slopes**2 / noises).sum()
    shift, error = gains @ gaps, np.linalg.norm(gains * errors)
    if max(abs(shift), 2 * error) < SUSPECT_SHIFT * surveys.outcome.std():
        return
    main, names = (gains * slopes).argmax(), " + ".join(donor.proxies.names)
    log.warn(
        WeakProxyWarning,
        f"The imputed level of {surveys.outcome_name} rests on a division by a small slope. Given "
        f"the controls, {names} explains only {r_squared:.1%} of it, so the surveys' gap of "
        f"{format_number(gaps[main])} in {donor.proxies.names[main]}, over a slope of "
        f"{format_number(slopes[main])}, moves the level by about {format_number(shift)} (s.e. "
        f"{format_number(error)}), even if that gap is chance. Means and poverty rates may be far "
        f"off. A proxy should respond to the outcome, as food does to spending. {NOT_A_PROXY}"
        f"{more_advice}",
    )


def check_units(surveys: TwoSurveys, proxy: int, log: Log, more_advice: str = "") -> None:
    """Warn if a proxy's level differs between the surveys by more than a real gap would."""
    donor, recipient = surveys.both.map(lambda encoded: _ProxyLevel.of(encoded, proxy))
    difference = abs(recipient.mean - donor.mean)
    sds = difference / donor.sd
    ratio, logarithm = None, surveys.roles.proxies[proxy].logarithm
    if logarithm:
        ratio = LOGS[logarithm][1](recipient.mean) / LOGS[logarithm][1](donor.mean)
    elif min(donor.least, recipient.least) >= 0 and recipient.mean > 0:
        ratio = recipient.mean / donor.mean
    advice = (
        "If the units or periods differ (weekly against yearly, say), convert one survey."
        + more_advice
    )
    name = surveys.donor.proxies.names[proxy]
    if ratio is not None and max(ratio, 1 / ratio) > SUSPECT_RATIO:
        larger, smaller = ("recipient", "donor") if ratio > 1 else ("donor", "recipient")
        log.warn(
            ComparabilityWarning,
            f"The level of the proxy {name} is {max(ratio, 1 / ratio):.1f} times as high in the "
            f"{larger} as in the {smaller}. {advice}",
        )
    elif sds > SUSPECT_SDS:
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
    for donor, recipient in (
        surveys.both.map(lambda encoded: encoded.controls),
        surveys.both.map(lambda encoded: encoded.proxies),
    ):
        columns = zip(donor.names, donor.matrix.T, recipient.matrix.T, strict=True)
        for name, known, values in columns:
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


def _proxy_and_weights(encoded: EncodedSurvey, proxy: int) -> tuple[np.ndarray, np.ndarray]:
    """Both are zero in the rows that lack the proxy."""
    values = encoded.proxies.matrix[:, proxy]
    return np.nan_to_num(values), encoded.weights * ~np.isnan(values)
