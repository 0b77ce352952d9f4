"""Gibbs sweeps, on a normal sample whose posterior is known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import samplers
from samplers import Exact, Metropolis, SamplerError, gibbs, runner
from tests.lowering import assert_gpu_ready, spy_on

SAMPLE = np.random.default_rng(0).normal(50, 20, 12)
START = {"mean": 0.0, "log_sd": 0.0}


def draw_mean(key, position, sample):
    sd = jnp.exp(position["log_sd"]) / len(sample) ** 0.5
    return {"mean": sample.mean() + sd * jax.random.normal(key)}


def logdensity(position, sample):
    z = (sample - position["mean"]) / jnp.exp(position["log_sd"])
    return -len(sample) * position["log_sd"] - z @ z / 2


def sd_of_mean(others, sample):
    return jnp.exp(others["log_sd"]) / len(sample) ** 0.5


def joint_root(others, sample):
    return jnp.array([[6.0, 0.0], [0.02, 0.2]])


MIXED = (Exact(draw_mean), Metropolis("log_sd", logdensity))


@pytest.mark.parametrize(
    "steps",
    [
        MIXED,
        (Metropolis("mean", logdensity, "mala", scale=sd_of_mean, repeats=3), MIXED[1]),
        (Metropolis(["mean", "log_sd"], logdensity, "hmc", scale=joint_root),),
    ],
)
def test_matches_the_closed_form(steps):
    run = gibbs(steps, {"mean": 40.0, "log_sd": 2.0}, data=SAMPLE, draws=5000)
    freedom, squares = len(SAMPLE) - 1, len(SAMPLE) * SAMPLE.var()
    mean = [(np.log(squares / 2) - special.digamma(freedom / 2)) / 2, SAMPLE.mean()]
    variance = [special.polygamma(1, freedom / 2) / 4, squares / (freedom - 2) / len(SAMPLE)]
    draws = np.stack([run.draws["log_sd"], run.draws["mean"]], axis=-1)
    for values, truth in ((draws, mean), ((draws - mean) ** 2, variance)):
        assert (abs(values.mean(axis=(0, 1)) - truth) < 4 * samplers.diagnose(values).mcse).all()
    assert run.converged
    np.testing.assert_allclose(run.mean["mean"], run.draws["mean"].mean())
    aims = [step.aim for step in steps]
    np.testing.assert_allclose(run.acceptance_rate.mean(axis=0), aims, atol=0.08)
    assert np.isnan(run.step_size[0]).tolist() == [isinstance(step, Exact) for step in steps]


def test_chunks_and_thinning_do_not_change_a_chain_and_compile_nothing():
    whole = gibbs(MIXED, START, data=SAMPLE, warmup=50, draws=60)
    compiled = runner.run_chunk._cache_size()
    steps = [Exact(draw_mean), Metropolis(["log_sd"], logdensity)]
    thinned = gibbs(steps, START, data=SAMPLE, warmup=50, draws=20, thin=3, chunk_size=7)
    np.testing.assert_array_equal(thinned.draws["mean"], whole.draws["mean"][:, 2::3])
    assert runner.run_chunk._cache_size() == compiled


def test_steps_run_in_order_from_each_chains_own_start():
    steps = (Exact(lambda key, at: {"a": at["b"] + 1}), Exact(lambda key, at: {"b": at["a"] + 10}))
    starts = [{"a": 0, "b": 0}, {"a": 0, "b": 100}]
    run = gibbs(steps, starts, chains=2, warmup=0, draws=20, keep=lambda at: at["a"])
    assert run.draws[:, :2].tolist() == [[1, 12], [101, 112]]
    assert not run.converged


def test_a_nan_draw_is_an_error():
    with pytest.raises(SamplerError, match=r"steps\[0\] drew NaN"):
        gibbs(MIXED, START, data=SAMPLE * np.nan, warmup=10, draws=20)


@pytest.mark.parametrize(
    ("steps", "init", "message"),
    [
        ((), START, "at least one"),
        ((draw_mean,), START, "Wrap a draw in Exact"),
        (MIXED, np.zeros(2), "must be a dict"),
        (MIXED, [START] * 3, "3 starts, but chains is 4"),
        (MIXED, [START] * 3 + [{"mean": 0.0}], r"init\[3\] has shapes"),
        (MIXED, START | {"mean": np.nan}, "'mean' must be an array of finite"),
        (MIXED, START | {"log_sd": 0}, "'log_sd' starts at a whole number"),
        (MIXED, START | {"mean": 0}, "would round it"),
        (MIXED, START | {"mean": np.zeros(12)}, "drew 'mean' with shape"),
        (MIXED, {"log_sd": 0.0}, "updates 'mean', but init has only"),
        ((Metropolis("sd", logdensity),), START, "updates 'sd', but init has only"),
        ((Exact(lambda key, at, data: 1.0),), START, "must return a dict"),
        ((Metropolis("mean", logdensity, scale=joint_root),), START, "has shape \\(2, 2\\)"),
        ((Metropolis("mean", lambda at, data: data),), START, "must return one number"),
    ],
)
def test_bad_sweeps_are_refused(steps, init, message):
    with pytest.raises(SamplerError, match=message):
        gibbs(steps, init, data=SAMPLE)


def test_options_of_other_kernels_are_refused():
    with pytest.raises(SamplerError, match="leapfrog_steps is an option of hmc"):
        Metropolis("mean", logdensity, leapfrog_steps=3)


def test_a_sweep_is_gpu_ready(monkeypatch):
    run_chunk = runner.run_chunk
    calls = spy_on(monkeypatch, runner, "run_chunk", stop=True)
    with pytest.raises(InterruptedError):
        gibbs(MIXED, START, data=SAMPLE)
    assert_gpu_ready(run_chunk, *calls[0])
