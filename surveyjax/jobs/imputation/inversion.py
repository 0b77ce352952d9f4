"""The inverted proxy: the outcome plus classical error, which second moments in a panel need."""

from dataclasses import replace

import jax
import numpy as np

from jaxmodels.imputation.derivatives import inverted_proxy
from samplers.hardware import LOOP_COMPILE, compute_on
from surveyjax.errors import DataError
from surveyjax.jobs.imputation.inputs import Origin
from surveyjax.jobs.imputation.standard_errors import FittedImputation

MOST_CENSORED = 0.01

_inverted_proxy = jax.jit(inverted_proxy, compiler_options=LOOP_COMPILE)


def invert_proxies(fitted: FittedImputation, origin: Origin) -> tuple[np.ndarray, np.ndarray]:
    """By imputed row: the series, and independent changes of one standard error in it."""
    if not origin.spec.assumptions.invertible:
        raise DataError(
            "Inverting a demand function that is not linear leaves an error that depends on the "
            "outcome, which would bias its second moments. Impute without demand= for this."
        )
    layout = fitted.layouts[1]
    usable = layout.rows.observed.any(axis=1)[layout.rows.pattern]
    if layout.working is not None:
        censored = layout.working.sides.any(axis=1)
        if censored.mean() > MOST_CENSORED:
            raise DataError(
                f"{censored.mean():.1%} of the recipient's rows have a censored proxy, which "
                "cannot be inverted, and leaving so many out would bias the outcome's second "
                "moments. Impute from proxies that are not censored for this."
            )
        usable &= ~censored
    layout = replace(layout, waves=None, working=None)
    with compute_on():
        found = jax.device_get(_inverted_proxy(fitted.model, origin.mean, layout.households()))
    values, slopes = (np.where(usable, layout.to_rows(each), np.nan) for each in found)
    variances, axes = np.linalg.eigh(fitted.parameter_covariance())
    centre, scale = fitted.recipient.centre, fitted.recipient.scale
    return centre + scale * values, scale * slopes.T @ (axes * variances.clip(0) ** 0.5)
