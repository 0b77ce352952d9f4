"""Split HMC within a sweep."""

import jax.numpy as jnp
import numpy as np
from scipy import special

from samplers import Until, gibbs
from samplers.gibbs_orbit import Orbit


def log_gamma(position):
    return jnp.sum(2 * position["x"] - jnp.exp(position["x"]))


def standard_normal(position):
    return -position["x"] @ position["x"] / 2


def test_a_skewed_target_off_the_centre_keeps_its_moments():
    run = gibbs((Orbit("x", log_gamma),), {"x": np.zeros(5)}, until=Until(ess=5000))
    np.testing.assert_allclose(run.mean["x"], special.digamma(2), atol=0.045)
    np.testing.assert_allclose(run.sd["x"], special.polygamma(1, 2) ** 0.5, atol=0.05)


def test_a_standard_normal_of_any_size_rejects_nothing():
    run = gibbs((Orbit("x", standard_normal),), {"x": np.zeros(2000)}, warmup=50, draws=50)
    np.testing.assert_allclose(run.acceptance_rate, 1)
    assert abs(run.draws["x"].std() - 1) < 0.01
