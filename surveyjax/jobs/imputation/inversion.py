"""The inverted proxy: the outcome plus classical error, which second moments in a panel need."""

from dataclasses import replace

import jax
import numpy as np

from estimators.imputation.inversion import censored_rows, independent_shifts, where_invertible
from jaxmodels.imputation.derivatives import inverted_proxy
from samplers.hardware import LOOP_COMPILE, compute_on
from surveyjax.errors import DataError
from surveyjax.jobs.imputation.group_models import Fitted, models_of
from surveyjax.jobs.imputation.inputs import Origin
from surveyjax.jobs.imputation.standard_errors import FittedImputation

MOST_CENSORED = 0.01

_inverted_proxy = jax.jit(inverted_proxy, compiler_options=LOOP_COMPILE)


def invert_proxies(fitted: Fitted, origin: Origin) -> tuple[np.ndarray, np.ndarray]:
    """By imputed row: the series, and independent changes of one standard error in it."""
    if not origin.spec.assumptions.invertible:
        raise DataError(
            "Inverting a demand function that is not linear leaves an error that depends on the "
            "outcome, which would bias its second moments. Impute without demand= and shape= for "
            "this."
        )
    of_parameters, first = independent_shifts(fitted.parameter_covariance()), 0
    values = np.empty(len(fitted.recipient.mean))
    shifts = np.empty((len(values), len(of_parameters)))
    for model, own in zip(models_of(fitted), origin.each, strict=True):
        values[model.recipient_rows], slopes = _inverted(model.fitted, own)
        parameters = slice(first, first := first + len(slopes))
        shifts[model.recipient_rows] = slopes.T @ of_parameters[parameters]
    return values, shifts


def _inverted(fitted: FittedImputation, origin: Origin) -> tuple[np.ndarray, np.ndarray]:
    """One model's series, and its derivatives by (parameter, row)."""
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
    values, slopes = (outcome.scale * where_invertible(layout, each) for each in (values, slopes))
    return outcome.centre + values, slopes
