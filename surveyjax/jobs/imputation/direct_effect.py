"""The table of a slope's sensitivity to a direct effect of its regressor on the proxies."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from estimators.design import degrees_of_freedom
from estimators.imputation.direct_effect import MOST_CURVATURE, DonorMoments, RegressorSlope
from estimators.imputation.regression import of_imputed
from surveyjax.errors import DataError, listing, suggest
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.imputation.extensions.shape import is_bend
from surveyjax.jobs.imputation.inputs import Origin
from surveyjax.jobs.imputation.standard_errors import FittedImputation
from surveyjax.log import Log
from surveyjax.results.base import critical_value
from surveyjax.validate import require_number

SHARES = (-0.3, -0.2, -0.1, 0.0, 0.1, 0.2, 0.3)  # of the regressor's whole effect on the proxy


def slope_by_direct_effect(
    fitted: FittedImputation,
    origin: Origin,
    *,
    params: pd.Series,
    donor_imputed: pd.DataFrame,
    regressor: str | None,
    direct: float | Sequence[float] | None,
    alpha: float,
    log: Log,
) -> pd.DataFrame:
    naming, outcome = origin.naming, fitted.recipient
    n_control = naming.n_shared
    known = tuple(name for name in naming.recipient[n_control:] if not is_bend(name))
    regressor = _chosen(regressor, known, origin)
    place, rows = naming.recipient.index(regressor), outcome.rows
    fit = of_imputed(rows.design, outcome.mean, rows.weights / len(rows.weights))
    to_terms = naming.scaling.from_recipient
    to_slope, everyone = to_terms[place, :, None], np.ones(len(rows.weights), bool)
    variance = fitted.covariance(
        everyone, fit.direct @ to_slope, fit.by_mean @ to_slope, None, outcome.design
    )
    df = degrees_of_freedom(fitted.donor_design, outcome.design)
    shifts = critical_value(alpha, df) * variance.item() ** 0.5 * np.array([0.0, -1.0, 1.0])

    donor = _donor_moments(fitted, origin, params, donor_imputed)
    slope = RegressorSlope.of(fit.coefficients, to_terms, place, n_control, donor)
    effects = _effects(direct, slope.whole_effect)
    if (curvature := slope.curvature(effects, shifts).max(axis=1)).max(initial=0) >= MOST_CURVATURE:
        raise DataError(
            f"A direct effect of {effects[curvature.argmax()]:g} is more than the donor's data "
            f"allow. The regressor's whole effect on the proxy is {slope.whole_effect:.3g}."
        )
    log.note(
        f"The slope of {naming.measures[0]} on {regressor} with {100 * (1 - alpha):g}% intervals, "
        f"if {regressor} had each coefficient in the equation of {naming.proxies[0]}. Its whole "
        f"effect there is {format_number(slope.whole_effect)}."
    )
    log.note(
        f"This takes {regressor} to vary as much in the donor as in the recipient, uses the "
        "proxy's average slope, and moves any other proxies in proportion to theirs."
    )
    index = pd.Index(effects, name="direct effect")
    return pd.DataFrame(slope.true_slope(effects, shifts), index, ["estimate", "lower", "upper"])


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


def _effects(direct: float | Sequence[float] | None, whole_effect: float) -> np.ndarray:
    if direct is None:
        return np.array([float(f"{share * whole_effect:.2g}") for share in SHARES]) + 0.0
    given = direct if isinstance(direct, list | tuple | np.ndarray) else [direct]
    return np.array([require_number("direct", value) for value in given])


def _donor_moments(
    fitted: FittedImputation, origin: Origin, params: pd.Series, donor_imputed: pd.DataFrame
) -> DonorMoments:
    naming, (mean, sd) = origin.naming, donor_imputed.dropna().to_numpy().T
    proxy_scale = naming.units.proxy_scale[0]
    moments = DonorMoments.of(fitted.donor.rows, len(naming.controls), proxy_scale, mean, sd)
    if origin.spec.assumptions.uncensored:
        return moments
    if breaking := origin.spec.breaking("common_slope"):
        raise DataError(f"sensitivity cannot combine censoring with {' or '.join(breaking)}.")
    # A regression on the limits would be too flat.
    return moments._replace(gamma=float(params[f"{naming.proxies[0]}:{naming.measures[0]}"]))
