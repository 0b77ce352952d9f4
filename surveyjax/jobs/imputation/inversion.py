"""The inverted proxy: the outcome plus classical error, which second moments in a panel need."""

from dataclasses import replace

import jax
import numpy as np

from estimators.imputation.inversion import censored_rows, series_and_shifts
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
    layout, outcome = fitted.layouts.recipient, fitted.recipient
    if (censored := censored_rows(layout).mean()) > MOST_CENSORED:
        raise DataError(
            f"{censored:.1%} of the recipient's rows have a censored proxy, which cannot be "
            "inverted, and leaving so many out would bias the outcome's second moments. Impute "
            "from proxies that are not censored for this."
        )
    separate_rows = replace(layout, waves=None, working=None).households()
    with compute_on():
        values, slopes = jax.device_get(_inverted_proxy(fitted.model, origin.mean, separate_rows))
    values, shifts = series_and_shifts(layout, values, slopes, fitted.parameter_covariance())
    return outcome.centre + outcome.scale * values, outcome.scale * shifts
