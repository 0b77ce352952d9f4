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


def student(x):
    """Student's t with 9 degrees of freedom, whose variance is 9/7."""
    return -5 * jnp.sum(jnp.log1p(x**2 / 9))


def mild_funnel(x):
    """x[0] is N(0, 0.5²), and the log of the others' variance."""
    return -2 * x[0] ** 2 - jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0]) / 2


# Targets of three values, with their exact means and variances.
AWKWARD = {
    "skewed": (log_gamma, np.full(3, special.digamma(SHAPE)), special.polygamma(1, [SHAPE] * 3)),
    "heavy-tailed": (student, np.zeros(3), np.full(3, 9 / 7)),
    "funnel": (mild_funnel, np.zeros(3), np.array([0.25, *np.exp([0.125, 0.125])])),
}

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])  # of coaching in eight schools (Rubin 1981)
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def centred_schools(position):
    theta, mu, tau = position["theta"], position["mu"], position["tau"]
    prior = -((mu / 5) ** 2) / 2 - jnp.log1p((tau / 5) ** 2) - 8 * jnp.log(tau)
    return prior - jnp.sum(((theta - mu) / tau) ** 2 + ((EFFECTS - theta) / ERRORS) ** 2) / 2


def two_modes(x):
    return jnp.logaddexp(np.log(0.05) - (x + 6) ** 2 / 2, np.log(0.95) - (x - 6) ** 2 / 2)
