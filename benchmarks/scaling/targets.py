"""Targets from which exact or converged draws can be had, so that chains start in equilibrium."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import polygamma

import samplers
import surveyjax as sj
from samplers.preconditioners import Linear, Standardised
from samplers.target import Layout, Target

STARTS = 32
GAMMA_SHAPE = 10.0
IMPUTATION_GLOBALS = 8


class Case(NamedTuple):
    """`whitened` and `natural` are the same starts, with and without the preconditioner.

    Coordinates with one number in `groups` are alike, so their jumps can be pooled.
    """

    target: Target
    data: Any
    preconditioner: Any
    whitened: np.ndarray
    natural: np.ndarray
    sd: np.ndarray
    groups: np.ndarray


def normal_logdensity(x: jax.Array, precision: jax.Array) -> jax.Array:
    return -jnp.sum(precision * x**2) / 2


def normals(sd: np.ndarray) -> Case:
    z = np.random.default_rng(len(sd)).normal(size=(STARTS, len(sd)))
    target, groups = Target(normal_logdensity, Layout.of(sd)), np.unique(sd, return_inverse=True)[1]
    return Case(target, sd**-2.0, Linear(0 * sd, sd), z, z * sd, sd, groups)


def independent(dimension: int) -> Case:
    return normals(np.ones(dimension))


def badly_scaled(dimension: int) -> Case:
    return normals(np.resize(np.geomspace(0.1, 10, 10), dimension))


def log_gamma_logdensity(x: jax.Array, shape: jax.Array) -> jax.Array:
    return jnp.sum(shape * x - jnp.exp(x))


def skewed(dimension: int) -> Case:
    """Logs of independent gamma variables, whitened at their mode."""
    x = np.log(np.random.default_rng(dimension).gamma(GAMMA_SHAPE, size=(STARTS, dimension)))
    ones = np.ones(dimension)
    linear = Linear(np.log(GAMMA_SHAPE) * ones, GAMMA_SHAPE**-0.5 * ones)
    target, sd = Target(log_gamma_logdensity, Layout.of(ones)), polygamma(1, GAMMA_SHAPE) ** 0.5
    return Case(
        target, GAMMA_SHAPE, linear, linear.whiten(x), x, sd * ones, np.zeros(dimension, int)
    )


def imputation(dimension: int) -> Case:
    """The joint posterior. Globals start at collapsed draws, and latent values at exact ones."""
    rows = dimension - IMPUTATION_GLOBALS
    surveys = sj.simulate_surveys(donor_rows=rows, recipient_rows=rows)
    logdensity, init, options = _what_impute_samples(surveys, "collapsed")
    run = samplers.sample(logdensity, init, data=options["data"], thin=10, progress=False)
    heads = Layout.of(init)
    drawn = np.hstack([leaf.reshape(4000, -1) for leaf in jax.tree.leaves(run.draws)])
    globals_ = Linear(run.mode, np.linalg.cholesky(run.mode_covariance))

    logdensity, init, options = _what_impute_samples(surveys, "joint")
    layout, data = Layout.of(init, ["latent"]), options["data"]
    assert (layout.size, layout.n_global) == (dimension, heads.size), layout.size
    target = Target(logdensity, layout, options["conditional"])
    rng, moments = np.random.default_rng(dimension), jax.jit(target.latent_moments)
    chosen, noise = drawn[:: len(drawn) // STARTS], rng.normal(size=(STARTS, rows))
    means, sds = np.stack([moments(head, noise[0], data) for head in chosen], axis=1)
    return Case(
        target,
        data,
        Standardised(globals_, means[0]),
        np.hstack([globals_.whiten(chosen), noise]),
        np.hstack([chosen, means + sds * noise]),
        np.concatenate([drawn.std(axis=0), np.sqrt(np.mean(sds**2, axis=0) + means.var(axis=0))]),
        np.arange(dimension).clip(max=heads.size),
    )


class _Seen(Exception):
    pass


def _what_impute_samples(surveys: Any, path: str) -> tuple[Callable[..., Any], Any, dict[str, Any]]:
    model = {"outcome": "log(ndur)", "proxies": "log(food)", "regressors": "log(income)"}
    with (
        mock.patch("samplers.sample", side_effect=_Seen) as sample,
        warnings.catch_warnings(action="ignore", category=sj.SurveyWarning),
        suppress(_Seen),
    ):
        sj.impute(surveys.donor, surveys.recipient, path=path, **model)
    return *sample.call_args.args, sample.call_args.kwargs
