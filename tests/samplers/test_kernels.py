import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import samplers
from samplers.kernels.mala import Mala
from samplers.kernels.metropolis import noise
from tests.samplers import targets
from tests.samplers.targets import assert_mean

KERNELS = ["rwmh", "mala", "hmc", "nuts"]


@pytest.mark.parametrize("sampler", KERNELS)
def test_recovers_a_skewed_and_correlated_target(sampler):
    run = samplers.sample(
        targets.skewed_and_correlated, np.zeros(3), sampler=sampler, draws=5000, thin=3
    )
    assert run.converged
    assert run.preconditioner == "dense"
    assert_mean(run.draws, targets.SKEWED_MEAN)
    centred = run.draws - targets.SKEWED_MEAN
    assert_mean(centred[..., None] * centred[..., None, :], targets.SKEWED_COVARIANCE)
    assert_mean(centred[..., 0] ** 3, special.polygamma(2, targets.SHAPE))


@pytest.mark.parametrize("max_drift", [None, 0.3])
def test_a_large_mala_step_keeps_the_exact_moments(max_drift):
    run = samplers.sample(
        targets.log_gamma, 0.0, step_size=2.0, warmup=0, draws=20_000, thin=2, max_drift=max_drift
    )
    mean = special.digamma(targets.SHAPE)
    assert run.step_size == pytest.approx(2.0)
    assert run.acceptance_rate.max() < 0.65
    assert_mean(run.draws, mean)
    assert_mean((run.draws - mean) ** 2, special.polygamma(1, targets.SHAPE))


def test_malas_acceptance_rate_is_that_of_the_two_proposal_densities():
    start, step = np.array([0.3, 1.5]), 0.9
    with jax.enable_x64(True):
        kernel = Mala().build(targets.log_gamma, step)
        moves = jax.vmap(kernel.step, (0, None))
        keys = jax.random.split(jax.random.key(0), 50)
        states, info = jax.device_get(jax.jit(lambda x: moves(keys, kernel.init(x)))(start))

    def log_flow(origin, end):
        mean = origin + step**2 / 2 * (targets.SHAPE - np.exp(origin))
        terms = targets.SHAPE * origin - np.exp(origin) + stats.norm.logpdf(end, mean, step)
        return terms.sum(axis=-1)

    moved = (states.position != start).any(axis=1)
    ratio = np.exp(log_flow(states.position, start) - log_flow(start, states.position))
    assert (ratio[moved] < 1).any()
    np.testing.assert_allclose(info.acceptance_rate[moved], np.minimum(ratio[moved], 1))


@pytest.mark.parametrize(("size", "dtype"), [(999, float), (1001, float), (1000, "float32")])
def test_the_noise_is_independent_standard_normal(size, dtype):
    with jax.enable_x64(True):
        draw = jax.jit(jax.vmap(lambda key: noise(key, jnp.zeros(size, dtype))))
        normals, uniforms = jax.device_get(draw(jax.random.split(jax.random.key(0), 1000)))
    assert normals.dtype == dtype
    assert stats.kstest(normals.ravel(), "norm").pvalue > 0.001
    assert stats.kstest(uniforms, "uniform").pvalue > 0.001
    for values in (normals, stats.norm.ppf(stats.chi2.cdf(normals**2, 1))):
        correlations = np.corrcoef(np.column_stack([values, uniforms]).T) - np.eye(size + 1)
        assert np.abs(correlations).max() < 5.5 / np.sqrt(1000)


def test_a_vanishing_drift_turns_mala_into_a_random_walk():
    settings = {"step_size": 1.5, "warmup": 0, "draws": 50}
    truncated = samplers.sample(targets.log_gamma, 0.0, max_drift=1e-12, **settings)
    walk = samplers.sample(targets.log_gamma, 0.0, sampler="rwmh", **settings)
    np.testing.assert_allclose(truncated.draws, walk.draws, atol=1e-8)


@pytest.mark.parametrize(
    ("sampler", "option", "rate"),
    [("rwmh", None, 0.234), ("mala", None, 0.574), ("hmc", None, 0.8), ("mala", 0.9, 0.9)],
)
def test_step_sizes_reach_their_acceptance_rate_and_freeze(sampler, option, rate):
    settings = {"sampler": sampler, "target_acceptance": option}
    short = samplers.sample(targets.standard_normal, np.ones(50), draws=10, **settings)
    long = samplers.sample(targets.standard_normal, np.ones(50), draws=2000, **settings)
    assert long.acceptance_rate.mean() == pytest.approx(rate, abs=0.03)
    np.testing.assert_array_equal(short.step_size, long.step_size)


def nan_below_zero(x):
    return 2 * jnp.log(x) - x


@pytest.mark.parametrize("sampler", KERNELS)
def test_nan_proposals_are_rejected_and_counted(sampler):
    run = samplers.sample(nan_below_zero, 1.0, sampler=sampler, draws=4000, thin=2)
    assert run.invalid.sum() > 0
    assert run.draws.min() > 0
    assert_mean(run.draws, 3.0)


def test_sound_proposals_are_not_counted_as_invalid():
    run = samplers.sample(targets.standard_normal, np.ones(50), step_size=50.0, warmup=0, draws=20)
    assert run.invalid.sum() == 0
    assert "never moves" in run.problems[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "gibs"}, "one of rwmh, mala"),
        ({"sampler": "rwmh", "max_drift": 1.0}, "max_drift is an option of mala"),
        ({"sampler": "mala", "leapfrog_steps": 3}, "option of hmc"),
        ({"max_drift": -1.0}, "positive"),
        ({"target_acceptance": 1.5}, "between 0 and 1"),
        ({"target_acceptance": 0.5, "warmup": 0}, "needs a warm-up"),
        ({"chains": 0}, "chains must be"),
        ({"draws": 10.5}, "draws must be"),
        ({"seed": -1}, "seed must be"),
        ({"newton_steps": 2}, "latent"),
        ({"preconditioner": "arrowhead"}, "latent="),
        ({"preconditioner": "full"}, "must be one of"),
        ({"latent": "effects"}, "latent names 'effects'"),
        ({"until": samplers.Until(max_draws=100)}, "max_draws is only 100"),
        ({"device": "tpu"}, "device must be"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(samplers.SamplerError, match=message):
        samplers.sample(targets.standard_normal, np.ones(50), **options)


def test_a_bad_start_is_named():
    with pytest.raises(samplers.SamplerError, match=r"nan at the start, init = \[-1\.\]"):
        samplers.sample(nan_below_zero, -1.0)
    with pytest.raises(samplers.SamplerError, match="must return one number"):
        samplers.sample(nan_below_zero, np.ones(2))
