"""Log-densities with known moments, and a comparison scaled by Monte Carlo error."""

import jax.numpy as jnp
import numpy as np
from scipy import special

import samplers

SHAPE = 3.0
MIXING = np.array([[1.0, 0.0, 0.0], [30.0, 10.0, 0.0], [-0.01, 0.005, 0.004]])
SKEWED_MEAN = MIXING @ np.full(3, special.digamma(SHAPE))
SKEWED_COVARIANCE = MIXING @ MIXING.T * special.polygamma(1, SHAPE)


def standard_normal(x):
    return -jnp.sum(x**2) / 2


def log_gamma(x):
    return jnp.sum(SHAPE * x - jnp.exp(x))


def skewed_and_correlated(x):
    """Logs of gamma variables, mixed on very different scales."""
    return log_gamma(np.linalg.inv(MIXING) @ x)


def funnel(x):
    return -(x[0] ** 2) / 2 - jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0]) / 2


def assert_mean(draws, expected):
    """The mean of (chain, draw, ...) is within 4.5 Monte Carlo errors, and those are small."""
    found = samplers.diagnose(draws)
    assert found.ess_bulk.min() > 200
    error = draws.mean(axis=(0, 1)).ravel() - np.ravel(expected)
    assert np.abs(error / found.mcse).max() < 4.5
