import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import samplers
import surveyjax as sj
from samplers import diagnostics, runner
from samplers.devices import as_on_gpu
from surveyjax.options import ChainOptions, Lengths
from tests.lowering import assert_gpu_ready, spy_on
from tests.samplers import targets

GROUPS = np.repeat(np.arange(8), 125)


def stationary(rho, chains=1000, draws=100):
    noise = np.random.default_rng(0).normal(size=(chains, draws + 200))
    return signal.lfilter([1], [1, -rho], noise)[:, 200:]


@pytest.mark.parametrize("sampler", ["auto", "mala"])
def test_a_thousand_short_chains_of_a_normal_converge(sampler):
    options = {"sampler": sampler, "chains": 1000, "warmup": 100, "draws": 100}
    run = samplers.sample(targets.standard_normal, np.ones(10), **options)
    assert run.converged
    assert "nested r_hat" in run.summary()
    assert len(set(run.step_size)) == 1
    assert np.abs(run.mean / run.diagnostics.mcse).max() < 4.5


@pytest.mark.parametrize("name", targets.AWKWARD)
def test_the_moments_are_exact(name):
    density, mean, variance = targets.AWKWARD[name]
    run = samplers.sample(density, np.ones(3), chains=256, warmup=400, draws=100)
    assert run.converged
    # The chains are independent, so their own means give the Monte Carlo error.
    for values, exact in ((run.draws, mean), ((run.draws - mean) ** 2, variance)):
        assert np.abs(stats.ttest_1samp(values.mean(axis=1), exact).statistic).max() < 4.5


def test_every_chain_takes_the_same_number_of_leapfrog_steps():
    options = {"sampler": "hmc", "chains": 64, "warmup": 200, "draws": 10}
    run = samplers.sample(targets.log_gamma, np.ones(20), **options)
    steps = run._continuation.chains.read(lambda carry: carry.tally.gradients) / 10
    assert run.sampler == "hmc"
    assert set(steps) == {run.gradients // 640}
    assert steps[0] > 1


def test_nested_r_hat_follows_its_definition():
    groups = np.repeat(np.arange(3), [5, 6, 7])
    draws = stationary(0.5, 18, 20) + 0.3 * groups[:, None]
    scores = stats.norm.ppf((stats.rankdata(draws).reshape(draws.shape) - 3 / 8) / (360 + 1 / 4))
    superchains = [half[groups == k] for half in np.hsplit(scores, 2) for k in range(3)]
    between = np.var([each.mean() for each in superchains], ddof=1)
    within = [each.mean(1).var(ddof=1) + each.var(1, ddof=1).mean() for each in superchains]
    found = samplers.diagnose(draws, groups=groups)
    assert found.r_hat[0] == pytest.approx(np.sqrt(1 + between / np.mean(within)))


def test_nested_r_hat_passes_sound_chains_and_fails_those_that_remember_or_drift():
    sound = stationary(0.9)
    assert samplers.diagnose(sound).r_hat[0] > 1.1
    found = samplers.diagnose(sound, groups=GROUPS)
    assert found.r_hat[0] < 1.01
    lags = np.arange(1, 100)
    exact = 1 / (1 + 2 * np.sum((1 - lags / 100) * 0.9**lags))
    assert found.efficiency[0] == pytest.approx(exact, rel=4.5 * np.sqrt(2 / 1000))
    for fault in (0.3 * GROUPS[:, None], np.linspace(0, 2, 100)):
        assert samplers.diagnose(sound + fault, groups=GROUPS).r_hat[0] > 1.01


def test_the_diagnostics_of_a_gpu_are_those_of_numpy():
    draws = np.stack([stationary(0.5, draws=16), stationary(0.8, draws=16).round(1)], axis=-1)
    on_host = samplers.diagnose(draws, groups=GROUPS)
    with as_on_gpu():
        on_device = samplers.diagnose(draws, groups=GROUPS)
    for name in ("r_hat", "ess_bulk", "ess_tail", "mcse"):
        np.testing.assert_allclose(getattr(on_device, name), getattr(on_host, name), rtol=1e-6)
    assert_gpu_ready(diagnostics._nested_on_device, draws.T.swapaxes(1, 2), np.eye(8)[GROUPS])


def test_one_stuck_or_copied_chain_is_found_among_thousands_without_comparing_pairs(monkeypatch):
    draws = stationary(0.0, 20_000, 50)
    draws[17], draws[9000] = 0.5, draws[3]
    comparisons = spy_on(monkeypatch, np, "array_equal")
    assert samplers.diagnose(draws).failures == (
        "chain 17 never moves in x",
        "chains 3 and 9000 are copies of each other in x",
    )
    assert len(comparisons) == 1


@pytest.mark.parametrize("starts", [[-6.0, 6.0] * 2, [-6.0, 6.0] * 32, np.linspace(-7, 7, 64)])
def test_chains_started_in_two_modes_do_not_converge(starts):
    options = {"chains": len(starts), "draws": 100, "until": samplers.Until(max_draws=200)}
    run = samplers.sample(targets.two_modes, 5.0, starts=starts, **options)
    assert not run.converged
    assert "separate modes" in " ".join(run.problems)


def test_little_more_than_the_draws_leaves_the_device(monkeypatch):
    fetched, gather = [], runner.Lanes.gather

    def counting(lanes, parts):
        fetched.extend(leaf.nbytes for leaf in jax.tree.leaves(parts))
        return gather(lanes, parts)

    monkeypatch.setattr(runner.Lanes, "gather", counting)
    with as_on_gpu():
        run = samplers.sample(
            targets.standard_normal, np.ones(2000), chains=100, warmup=20, draws=8
        )
    assert run._continuation.chains.slots <= 2
    assert run.draws.nbytes == 12_800_000 <= sum(fetched) < 13_000_000


@pytest.mark.parametrize("sampler", ["auto", "gibbs"])
@pytest.mark.slow
def test_a_job_runs_hundreds_of_chains_on_a_gpu_and_resumes_them_on_a_cpu(sampler, tmp_path):
    def probit(**options):
        return sj.probit("union ~ educ", sj.simulate_workers()[:200], sampler=sampler, **options)

    with as_on_gpu():
        many = probit(checkpoint=tmp_path)
    few = probit()
    assert [fit.posterior.index.levshape[0] for fit in (many, few)] == [256, 4]
    assert many.converged
    assert "nested R-hat" in many.summary()
    effects = many.marginal_effects().diagnostics
    assert effects["efficiency"].max() < 1.5
    assert effects["r_hat"].max() < 1.02
    error = np.hypot(many.diagnostics["mcse"], few.diagnostics["mcse"])
    assert ((many.params - few.params).abs() < 4.5 * error).all()
    np.testing.assert_allclose(probit(checkpoint=tmp_path).posterior, many.posterior)


def test_chains_that_go_nowhere_do_not_converge_by_their_number_alone():
    options = {
        "sampler": "mala",
        "preconditioner": "identity",
        "starts": [*np.repeat([[0.0, -1], [0, 1]], 512, 0)],
    }
    run = samplers.sample(
        lambda x: -jnp.sum((x / np.array([1000, 1])) ** 2) / 2,
        np.zeros(2),
        chains=1024,
        warmup=200,
        draws=16,
        **options,
    )
    assert run.sd[0] < 100
    assert run.diagnostics.r_hat.max() < 1.01
    assert "effective draws of x[0] (target 2)" in run.problems[0]


def test_a_gpus_default_chains_and_draws_fit_in_memory():
    def lengths(numbers, chains=None):
        options = ChainOptions(chains, None, None, samplers.Until(), 0, None)
        found = options.arguments(Lengths(warmup=100, thin=1, first_check=400), numbers=numbers)
        return found["chains"], found["draws"], found["until"].max_draws

    with as_on_gpu():
        assert lengths(80) == (256, 16, 20_000)
        assert lengths(1_000_000) == (33, 48, 65)
        assert lengths(1_100_000) == (4, 400, 20_000)
        assert lengths(1_000_000, chains=64) == (64, 25, 20_000)
