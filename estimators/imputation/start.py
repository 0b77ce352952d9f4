"""Where the search for the baseline model's mode starts: close enough for a few Newton steps."""

import numpy as np

from estimators.imputation.proxy_regressions import ProxyRegressions
from estimators.imputation.rows import StandardisedSurveys
from jaxmodels.imputation import models
from jaxmodels.imputation.factor import Rows
from jaxmodels.imputation.parameters import Units

Start = dict[str, np.ndarray]
FIRST_ERROR_SD = 0.3  # of a measure of the outcome, standardised


def paper_start(units: Units, regressions: ProxyRegressions) -> Start:
    """In the data's own units."""
    intercepts, log_sd = _proxy_equations(regressions)
    slopes = regressions.slopes * units.proxy_scale / units.outcome_scale
    intercepts = np.linalg.solve(units.to_basis, intercepts) * units.proxy_scale
    intercepts[0] += units.proxy_centre - slopes * units.outcome_centre
    return {
        models.INTERCEPTS.key: intercepts,
        models.SLOPES.key: slopes,
        models.NOISE_SD.key: log_sd + np.log(units.proxy_scale),
    }


def default_start(
    data: StandardisedSurveys, regressions: ProxyRegressions, has_gap: bool, is_correlated: bool
) -> Start:
    """With `has_gap`, the recipient's proxies have their own coefficients on the controls."""
    (intercepts, log_sd), slopes = _proxy_equations(regressions), regressions.slopes
    donor, donor_sd = donor_outcome_equation(data.donor)
    recipient = data.embedding @ donor
    expected = data.embedding @ intercepts + np.outer(recipient, slopes)
    excess = np.zeros_like(expected)
    for proxy, regression in regressions.recipient.items():
        excess[:, proxy] = regression.fit.coefficients - expected[:, proxy]
    gains = slopes * np.exp(-2 * log_sd) / (regressions.strength.sum() + 1e-3)
    recipient = recipient + excess @ gains
    start = {
        models.INTERCEPTS.key: intercepts,
        models.SLOPES.key: slopes,
        models.NOISE_SD.key: log_sd,
        models.DONOR.key: donor,
        models.RECIPIENT.key: recipient[data.n_shared :] if has_gap else recipient,
        models.SPREAD.key: np.log([donor_sd] * 2),
    }
    if has_gap:
        start[models.GAP.key] = excess[: data.n_shared]
    if len(slopes) > 1 and is_correlated:
        start[models.NOISE_MIXING.key] = np.zeros(len(slopes) * (len(slopes) - 1) // 2)
    return start


def donor_outcome_equation(rows: Rows) -> tuple[np.ndarray, float]:
    """The outcome has variance one and the design is orthonormal, so this takes one product."""
    products = (rows.weights * rows.measures[:, -1]) @ rows.values / len(rows.values)
    coefficients = products[: rows.n_design]
    return coefficients, float(np.sqrt(1 - coefficients @ coefficients))


def _proxy_equations(regressions: ProxyRegressions) -> tuple[np.ndarray, np.ndarray]:
    intercepts = np.column_stack([each.fit.coefficients[:-1] for each in regressions.donor])
    return intercepts, np.log([each.variance for each in regressions.donor]) / 2
