"""Running an estimator on the prepared arrays, on the host or on a device."""

import jax
import numpy as np

from estimators.first_stage import NO_INFORMATION
from estimators.two_sample.bootstrap import bootstrap
from estimators.two_sample.methods import DONATING, TwoSampleEstimate, fit
from estimators.two_sample.prediction import project
from estimators.two_sample.surveys import Surveys
from samplers.parallel import spread
from surveyjax.errors import ConvergenceWarning, DataError
from surveyjax.jobs.two_sample.options import TwoSampleOptions
from surveyjax.jobs.two_sample.replicates import refitted_covariance
from surveyjax.log import Log

_compiled_fit = jax.jit(fit, static_argnames="method")


def estimate(
    arrays: Surveys, options: TwoSampleOptions, seed: int, device: str | None, log: Log
) -> TwoSampleEstimate:
    """One fit is quicker than its compilation, so it runs in NumPy unless `device` is named."""
    method, uniforms = options.estimator, None
    if options.method == "nlgmm":
        _require_weighting_matrix(arrays, options)
    rng = np.random.default_rng(seed)
    if options.method in DONATING:
        uniforms = rng.random(len(arrays.recipient.weights))
    with np.errstate(all="ignore"):
        try:
            fitted = jax.device_get((_compiled_fit if device else fit)(method, arrays, uniforms))
            if options.refits and (arrays.donor.replicates or arrays.recipient.replicates):
                fitted = fitted._replace(covariance=refitted_covariance(method, arrays))
        except np.linalg.LinAlgError:
            raise _singular(options) from None
        if not np.isfinite(fitted.covariance).all():
            raise _singular(options)
        if options.errors != "bootstrap":
            return fitted
        count, key = options.bootstrap_replications, rng.integers(2**32)
        shared = arrays, key, fitted.donated
        draws, converged = spread(bootstrap, shared, np.arange(count), static=(method,))
    if broken := int((~np.isfinite(draws).all(axis=1)).sum()):
        raise DataError(
            f"{broken:,} of {count:,} bootstrap samples have no finite estimate, as when a first "
            'stage rests on very few rows. Use errors="sandwich", or merge small categories.'
        )
    if not converged.all():
        log.warn(
            ConvergenceWarning,
            f"GMM did not converge in {(~converged).sum():,} of {count:,} bootstrap replications, "
            'so the errors are unreliable. Use errors="sandwich", or gmm="two-step".',
        )
    return fitted._replace(covariance=np.atleast_2d(np.cov(draws.T)))


def _singular(options: TwoSampleOptions) -> DataError:
    return DataError(
        f'method="{options.method}" has no finite answer in these data: a slope of the first stage '
        'is zero, or an equation fits exactly. Simplify the model, or use method="rrp".'
    )


def _require_weighting_matrix(arrays: Surveys, options: TwoSampleOptions) -> None:
    _, regressors, instruments = arrays.equation
    proxies = len(options.proxies.labels)
    each = (regressors if instruments is None else instruments).shape[1]
    for label, moments, design in (
        ("donor", proxies, arrays.donor),
        ("recipient", proxies * each, arrays.recipient),
    ):
        count = int(design.effective_units)
        units = "rows" if count == len(design.weights) else "clusters"
        units = units if design.is_plain else "independent units"
        if moments >= count:
            raise DataError(
                f"{label}: optimal weighting needs more {units} than moments, but there are "
                f'{moments:,} moments and {count:,} {units}. Use method="rrp", which needs no '
                "weighting matrix."
            )
    for group, design in arrays.each_group():
        first = project(group, design.weights)
        if first.r_squared > 1 - NO_INFORMATION:
            raise DataError(
                "donor: the proxies and controls give the outcome exactly, so optimal weighting "
                'has no error to weight by. Use method="rrp".'
            )
        explained = first.gamma**2 * (first.weights @ first.outcome**2)
        useless = explained < NO_INFORMATION * (first.weights @ first.donor_proxies**2)
        if useless.any() and options.estimator.form == "proxy-by-proxy":
            raise DataError(
                f"donor: {options.proxies.labels[useless.argmax()]} says nothing about the "
                'outcome, so it cannot be inverted on its own. Remove it, or use method="rrp".'
            )
