"""How a slope would change if its regressor moved the proxies directly.

Suppose that the proxies respond to c* + k·x. The recipient's slope on x then gains k. The donor's
γ is too large as well, by the factor g = 1 + k·cov(x, c*)/var(c*), since its equation omits x. So
the true slope is g·(the estimate) − k, with all moments taken given the controls.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from estimators.design import degrees_of_freedom
from estimators.least_squares import least_squares
from surveyjax.errors import DataError, listing, suggest
from surveyjax.io.write.summary import format_number, noted
from surveyjax.jobs.imputation.inputs import Origin
from surveyjax.jobs.imputation.regression import of_imputed
from surveyjax.results.base import critical_value
from surveyjax.validate import require_number

if TYPE_CHECKING:
    from surveyjax.jobs.imputation.result import Imputation

SHARES = (-0.3, -0.2, -0.1, 0.0, 0.1, 0.2, 0.3)  # of the regressor's whole effect on the proxy


def slope_by_direct_effect(
    fit: "Imputation", regressor: str | None, direct: float | Sequence[float] | None, alpha: float
) -> pd.DataFrame:
    origin, fitted = fit._made_from(), fit._fitted
    naming, latent = origin.naming, fitted.recipient
    first = sum(name in naming.controls for name in naming.recipient)
    regressor = _chosen(regressor, naming.recipient[first:], origin)
    place, rows = naming.recipient.index(regressor), latent.rows
    design, to_slope = rows.values[:, : len(naming.recipient)], naming.scaling.from_recipient[place]
    coefficients, own, by_mean, _ = of_imputed(design, latent.mean, rows.weights / len(design))
    own, by_mean = own @ to_slope[:, None], by_mean @ to_slope[:, None]
    variance = fitted.covariance(
        np.ones(len(design), bool), own, by_mean, None, latent.design.clusters
    )
    designs = fitted.donor_design, latent.design
    margin = critical_value(alpha, degrees_of_freedom(*designs)) * variance.item() ** 0.5

    estimate, (gamma, outcome_variance) = to_slope @ coefficients, _donor_moments(fit, origin)
    beyond_controls = np.linalg.inv(naming.scaling.from_recipient)[first:, place]
    x_variance, covariance = (
        beyond_controls @ beyond_controls,
        beyond_controls @ coefficients[first:],
    )
    if direct is None:
        effects = np.array([float(f"{share * gamma * estimate:.2g}") for share in SHARES]) + 0.0
    else:
        given = direct if isinstance(direct, list | tuple | np.ndarray) else [direct]
        effects = np.array([require_number("direct", value) for value in given])

    def true_slope(shift: float) -> np.ndarray:
        # With k = g·effect/γ, the equation for g is g = 1 + curvature·g².
        ratio, cross = effects / gamma, covariance + shift * x_variance
        curvature = ratio * (cross - ratio * x_variance) / outcome_variance
        if (curvature >= 0.25).any():
            raise DataError(
                f"A direct effect of {effects[curvature.argmax()]:g} is more than the donor's data "
                f"allow. The regressor's whole effect on the proxy is {gamma * estimate:.3g}."
            )
        inflation = 2 / (1 + np.sqrt(1 - 4 * curvature))
        return inflation * (estimate + shift - ratio)

    table = pd.DataFrame(
        {"estimate": true_slope(0.0), "lower": true_slope(-margin), "upper": true_slope(margin)},
        pd.Index(effects, name="direct effect"),
    )
    notes = [
        f"The slope of {fit.outcome} on {regressor} with {100 * (1 - alpha):g}% intervals, if "
        f"{regressor} had each coefficient in the equation of {naming.proxies[0]}. Its whole "
        f"effect there is {format_number(float(gamma * estimate))}.",
        f"This takes {regressor} to vary as much in the donor as in the recipient, uses the "
        "proxy's average slope, and moves any other proxies in proportion to theirs.",
    ]
    return noted(table, [*fit._report.caveats, *notes])


def _chosen(regressor: str | None, known: tuple[str, ...], origin: Origin) -> str:
    if breaking := origin.spec.breaking("proxies_alone"):
        raise DataError(
            f"With {' and '.join(breaking)}, the bias from a direct effect depends on more than "
            "its size. Impute without that to see the slope's sensitivity."
        )
    if not known:
        raise DataError("The imputation has no regressors, so there is no slope to examine.")
    if regressor is None and len(known) > 1:
        raise DataError(f"Name the regressor, one of {listing(known)}.")
    if regressor is not None and regressor not in known:
        raise DataError(f"{regressor!r} is not among the regressors. {suggest(regressor, known)}")
    return regressor or known[0]


def _donor_moments(fit: "Imputation", origin: Origin) -> tuple[float, float]:
    """The first proxy's slope on the true outcome, and that outcome's variance."""
    rows, naming = fit._fitted.donor.rows, origin.naming
    mean, sd = fit._donor_imputed.dropna().to_numpy().T
    weights, width = rows.weights * rows.observed[rows.pattern, 0], rows.n_design
    both = np.column_stack([mean, rows.values[:, width] * naming.units.proxy_scale[0]])
    outcome, proxy = least_squares(
        rows.values[:, : len(naming.controls)], both, weights
    ).residuals.T
    variance = np.average(outcome**2 + sd**2, weights=weights)
    slope = np.average(outcome * proxy, weights=weights) / variance
    if not origin.spec.assumptions.uncensored:  # a regression on the limits would be too flat
        if breaking := origin.spec.breaking("common_slope"):
            raise DataError(f"sensitivity cannot combine censoring with {' or '.join(breaking)}.")
        slope = fit.params[f"{naming.proxies[0]}:{fit.outcome}"]
    return float(slope), float(variance)
