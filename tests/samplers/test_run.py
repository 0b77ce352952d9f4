"""What a run takes beside its density, and what can be done with it afterwards."""

import pickle

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import samplers
from tests.samplers import targets
from tests.samplers.targets import assert_mean

Y = np.random.default_rng(0).normal(1, 1, 30)


def pointwise(position, y):
    return jax.scipy.stats.norm.logpdf(y, position["mu"])


def flat_prior(position, y):
    return pointwise(position, y).sum()


def sample(**options):
    return samplers.sample(flat_prior, {"mu": 0.0}, data=Y, **options)


def test_extending_gives_the_longer_run_and_leaves_the_shorter():
    short, long = sample(draws=50, thin=2), sample(draws=80, thin=2)
    for extended in (short.extend(30), short.extend(10).extend(20)):
        np.testing.assert_array_equal(extended.draws["mu"], long.draws["mu"])
        np.testing.assert_array_equal(extended.diagnostics.r_hat, long.diagnostics.r_hat)
        assert extended.diverging.shape == (4, 80)
        for name in ("mean", "sd", "gradients", "iterations", "sampler"):
            assert getattr(extended, name) == getattr(long, name)
    assert short.draws["mu"].shape == (4, 50)


def test_a_sweep_extends_and_counts_its_gradients():
    def sweep(draws):
        step = samplers.Metropolis("mu", flat_prior, "mala", repeats=2)
        return samplers.gibbs([step], {"mu": 0.0}, data=Y, draws=draws)

    extended = sweep(20).extend(10)
    np.testing.assert_array_equal(extended.draws["mu"], sweep(30).draws["mu"])
    assert extended.gradients == 4 * 30 * 3


@pytest.mark.parametrize("sampler", ["rwmh", "mala", "hmc", "nuts", "auto"])
def test_gradients_are_the_calls_of_the_density(sampler):
    calls = []

    def counted(x):
        jax.debug.callback(lambda x: calls.append(x), x)
        return targets.log_gamma(x)

    run = samplers.sample(counted, np.ones(9), sampler=sampler, chains=1, warmup=50, draws=8)
    before = len(calls)
    more = run.extend(20).gradients - run.gradients
    assert more == (0 if sampler == "rwmh" else len(calls) - before)
    assert len(calls) >= before + 20


def test_loo_is_that_of_the_closed_form():
    run = sample(log_likelihood=pointwise)
    others = (Y.sum() - Y) / 29
    exact = stats.norm.logpdf(Y, others, np.sqrt(1 + 1 / 29))
    found = arviz.loo(run.to_arviz(), pointwise=True)
    each = found.elpd_i if hasattr(found, "elpd_i") else found.loo_i
    np.testing.assert_allclose(each, exact, atol=0.04)


def test_the_summary_gives_each_quantity_and_each_problem_with_its_remedy():
    run = sample()
    name, mean, sd, *_ = run.summary().splitlines()[-1].split()
    assert name == "mu"
    np.testing.assert_allclose([float(mean), float(sd)], [run.mean["mu"], run.sd["mu"]], rtol=5e-3)
    short = samplers.sample(targets.standard_normal, np.ones(50), draws=10).summary()
    assert "NOT CONVERGED" in short
    assert "(target 400). Run longer" in short
    assert short.endswith("and 20 more, which rows=None shows")


def test_a_run_pickles_whatever_its_functions():
    run = sample(watch=lambda draws: draws["mu"] ** 2, log_likelihood=lambda p, y: p["mu"] - y)
    copied = pickle.loads(pickle.dumps(run))
    assert copied.summary() == run.summary()
    np.testing.assert_array_equal(copied.draws["mu"], run.draws["mu"])
    with pytest.raises(samplers.SamplerError, match="call extend before"):
        copied.extend(10)


def test_data_may_hold_strings_and_shapes():
    def density(x, data):
        centre = jnp.arange(data["K"]) * data["K"] if data["centre"] == "spread" else 0
        return -jnp.sum((x.reshape(data["shape"]).ravel() - centre) ** 2) / 2

    def draw(key, position, data):
        return {"x": jax.random.normal(key, data["shape"]).ravel() + len(data["centre"])}

    data = {"K": 4, "shape": (2, 2), "centre": "spread"}
    assert_mean(samplers.sample(density, np.ones(4), data=data).draws, [0, 4, 8, 12])
    assert_mean(samplers.sample(density, np.ones(4), data=data | {"centre": "-"}).draws, [0] * 4)
    run = samplers.gibbs([samplers.Exact(draw)], {"x": np.ones(4)}, data=data)
    assert_mean(run.draws["x"], [6] * 4)


def test_a_whole_number_that_is_no_shape_compiles_once():
    traces = []

    def density(x, centre):
        traces.append(centre)
        return -((x - centre) ** 2)

    samplers.sample(density, 0.0, data=1)
    first = len(traces)
    assert samplers.sample(density, 0.0, data=7).mean == pytest.approx(7, abs=0.1)
    assert len(traces) == first


def test_a_constant_among_the_kept_values_converges_but_a_stuck_block_does_not():
    run = sample(keep=lambda position, y: {"mu": position["mu"], "rows": len(y), "zero": 0.0})
    assert run.converged
    highest = np.sort(run.draws["mu"].max(axis=1))[-2]  # which one chain alone passes
    assert sample(keep=lambda position, y: position | {"far": position["mu"] > highest}).converged

    def spike(position):
        return jnp.where(position["b"] == 1, 0.0, -jnp.inf)

    steps = samplers.Exact(lambda key, _: {"a": jax.random.normal(key)})
    stuck = samplers.gibbs([steps, samplers.Metropolis("b", spike)], {"a": 0.0, "b": 1.0})
    assert "never moves in b" in stuck.problems[0]


def test_each_chain_begins_at_its_start():
    starts = [{"mu": mu} for mu in (-3.0, 0.0, 2.0, 5.0)]
    run = sample(starts=starts, step_size=1e-6, warmup=0, draws=8)
    np.testing.assert_allclose(run.draws["mu"][:, 0], [-3, 0, 2, 5], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": [{"mu": 0.0}] * 3}, "3 positions, but chains is 4"),
        ({"starts": {"mu": np.zeros(4)}}, "must be a list"),
        ({"starts": [{"mu": np.zeros(2)}] * 4}, r"starts\[0\] has shapes"),
        ({"starts": [{"mu": mu} for mu in (0, 1, np.nan, 2)]}, r"nan at starts\[2\]"),
        ({"log_likelihood": pointwise, "keep": flat_prior}, "leave keep out"),
    ],
)
def test_bad_starts_and_options_are_refused(options, message):
    with pytest.raises(samplers.SamplerError, match=message):
        sample(**options)
