"""From the user's modelling options to a model, and a point to start from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmodels.imputation.models import DefaultModel, Model, PaperModel
from jaxmodels.priors import InverseGamma
from surveyjax.imputation.proxy_regressions import ProxyRegressions
from surveyjax.imputation.standardising import Standardised
from surveyjax.trouble import DataError, require_choice, require_number, suggest

PRIORS: dict[str, dict[str, Any]] = {
    "default": {"coefficient_sd": 10.0},
    "smith-tonetti": {
        "coefficient_sd": 1.0,
        "proxy_error": (11.0, 3.0),
        "recipient_mean_ratio": 1.08,
        "recipient_variance_ratio": 1.25,
    },
}
OUTCOME_ERROR = {"default": 0.0, "smith-tonetti": (6.0, 0.5)}


@dataclass(frozen=True)
class Specification:
    """The modelling options, checked."""

    model: str
    survey_gap: str
    noise_ratio: float
    outcome_error: float | InverseGamma
    priors: dict[str, Any]

    @property
    def is_paper(self) -> bool:
        return self.model == "smith-tonetti"

    @property
    def measured_exactly(self) -> bool:
        return self.outcome_error == 0


def specify(
    model: str,
    survey_gap: str,
    noise_ratio: float,
    outcome_error: float | Sequence[float] | None,
    priors: Mapping[str, Any] | None,
    has_regressors: bool,
) -> Specification:
    require_choice("model", model, PRIORS)
    require_choice("survey_gap", survey_gap, ("outcome", "proxy"))
    if model == "smith-tonetti" and (has_regressors or survey_gap != "outcome"):
        raise DataError(
            'model="smith-tonetti" gives every household one fixed prior, so it cannot use '
            f"{'regressors' if has_regressors else 'survey_gap'}. Leave that out, or use the "
            "default model."
        )
    if not isinstance(priors, Mapping | None):
        raise DataError('priors must be a mapping, such as {"coefficient_sd": 5}.')
    chosen = PRIORS[model] | dict(priors or {})
    for name, value in chosen.items():
        if name not in PRIORS[model]:
            raise DataError(
                f"The {model} model has no prior {name!r}. {suggest(name, PRIORS[model])}"
            )
        is_pair = name == "proxy_error"
        chosen[name] = _inverse_gamma(name, value) if is_pair else require_number(name, value, 0)
    error: Any = OUTCOME_ERROR[model] if outcome_error is None else outcome_error
    if isinstance(error, list | tuple):
        error = _inverse_gamma("outcome_error", error)
    elif error != 0:
        error = require_number("outcome_error", error, 0)
    ratio = require_number("proxy_noise_ratio", noise_ratio, 0)
    return Specification(model, survey_gap, ratio, error, chosen)


def build_model(spec: Specification, data: Standardised) -> Model:
    units, error, priors = data.units, spec.outcome_error, spec.priors
    if isinstance(error, InverseGamma):
        error = error._replace(scale=error.scale / units.outcome_scale)
    else:
        unexplained = _donor_outcome_equation(data)[1] * units.outcome_scale
        if error >= unexplained:
            raise DataError(
                f"outcome_error is {error:g}, but given the controls the outcome's whole SD in "
                f"the donor is {unexplained:.3g}. Give the error's SD in the outcome term's units."
            )
        error = error / units.outcome_scale
    shared = data.embedding, np.float64(spec.noise_ratio), error, priors["coefficient_sd"]
    if not spec.is_paper:
        return DefaultModel(*shared)
    if len(units.proxy_scale) > 1:
        raise DataError(
            'model="smith-tonetti" takes one proxy. For several, use the default model.'
        )
    shift = (priors["recipient_mean_ratio"] - 1) * units.outcome_centre / units.outcome_scale
    latent_sds = np.sqrt([1.0, priors["recipient_variance_ratio"]])
    return PaperModel(*shared, priors["proxy_error"], np.array([0.0, shift]), latent_sds, units)


def starting_point(
    spec: Specification, data: Standardised, regressions: ProxyRegressions
) -> dict[str, np.ndarray]:
    """Free parameters from least squares, close enough for a few Newton steps to finish."""
    units, slopes = data.units, regressions.slopes
    intercepts = np.column_stack([each.fit.coefficients[:-1] for each in regressions.donor])
    error_sd = np.sqrt([each.variance for each in regressions.donor])
    free = {}
    if isinstance(error := spec.outcome_error, InverseGamma):
        typical = error.scale / (error.shape + 1) / units.outcome_scale
        free["log_outcome_error"] = np.log(min(typical, 0.3))
    if spec.is_paper:
        natural_slopes = slopes * units.proxy_scale / units.outcome_scale
        natural = np.linalg.solve(units.to_basis, intercepts) * units.proxy_scale
        natural[0] += units.proxy_centre - natural_slopes * units.outcome_centre
        log_sd = np.log(error_sd * units.proxy_scale)
        return free | {"intercepts": natural, "slopes": natural_slopes, "log_error_sd": log_sd}

    donor, donor_sd = _donor_outcome_equation(data)
    recipient = data.embedding @ donor
    expected = data.embedding @ intercepts + np.outer(recipient, slopes)
    excess = np.zeros_like(expected)
    for proxy, regression in regressions.recipient.items():
        excess[:, proxy] = regression.fit.coefficients - expected[:, proxy]
    recipient = recipient + excess @ (slopes / error_sd**2) / (regressions.strength.sum() + 1e-3)
    if spec.survey_gap == "proxy":
        free["gap"], recipient = excess[: data.n_shared], recipient[data.n_shared :]
    if len(slopes) > 1:
        free["error_mixing"] = np.zeros(len(slopes) * (len(slopes) - 1) // 2)
    return free | {
        "intercepts": intercepts,
        "slopes": slopes,
        "log_error_sd": np.log(error_sd),
        "donor": donor,
        "recipient": recipient,
        "log_latent_sd": np.log([donor_sd, donor_sd]),
    }


def _donor_outcome_equation(data: Standardised) -> tuple[np.ndarray, float]:
    """The outcome has variance one and the design is orthonormal, so this takes one product."""
    rows = data.donor
    products = (rows.weights * rows.values[:, -1]) @ rows.values / len(rows.values)
    coefficients = products[: len(data.units.to_basis)]
    return coefficients, float(np.sqrt(1 - coefficients @ coefficients))


def _inverse_gamma(option: str, pair: Any) -> InverseGamma:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise DataError(f"{option} must be an inverse gamma's (shape, scale), not {pair!r}.")
    return InverseGamma(*(require_number(option, number, 0) for number in pair))
