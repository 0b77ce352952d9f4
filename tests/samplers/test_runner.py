import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import samplers
from samplers import runner
from tests.lowering import assert_gpu_ready, spy_on
from tests.samplers import targets


def sample(**options):
    return samplers.sample(targets.log_gamma, np.zeros(3), **{"warmup": 101, "draws": 60} | options)


@pytest.mark.parametrize("options", [{"chunk_size": 1}, {"chunk_size": 37}, {"progress": True}])
def test_chunks_and_progress_do_not_change_the_chain(options):
    plain, other = sample(thin=3), sample(thin=3, **options)
    np.testing.assert_array_equal(plain.draws, other.draws)
    np.testing.assert_array_equal(plain.acceptance_rate, other.acceptance_rate)
    np.testing.assert_array_equal(plain.sd, other.sd)


def test_the_progress_bar_shows_only_when_asked(capsys):
    sample()
    assert capsys.readouterr().err == ""
    sample(progress=True)
    assert "161/161" in capsys.readouterr().err


def test_thinning_keeps_states_of_the_same_chain():
    np.testing.assert_array_equal(sample(draws=60).draws[:, 4::5], sample(draws=12, thin=5).draws)


def test_a_chain_does_not_depend_on_how_many_run_beside_it():
    two, four = (sample(sampler="mala", chains=chains).draws for chains in (2, 4))
    np.testing.assert_allclose(two, four[:2], atol=1e-7)


def test_chains_and_seeds_are_independent_streams():
    runs = [sample(seed=seed, draws=2000, thin=10) for seed in (0, 1, 2**32)]
    series = np.concatenate([run.draws[..., 0] for run in runs])
    assert np.abs(np.corrcoef(series) - np.eye(12)).max() < 4.5 / np.sqrt(2000)


def test_running_summaries_cover_what_is_not_kept():
    whole, part = sample(), sample(keep=jnp.sum)
    np.testing.assert_allclose(part.draws, whole.draws.sum(axis=-1))
    np.testing.assert_allclose(part.mean, whole.draws.mean(axis=(0, 1)))
    np.testing.assert_allclose(part.sd, whole.draws.std(axis=(0, 1), ddof=1))


def test_a_million_iterations_need_memory_for_the_kept_thousand(monkeypatch):
    sample(sampler="mala")
    calls = spy_on(monkeypatch, runner, "run_chunk", most=1)
    tracemalloc.start()
    run = sample(sampler="mala", draws=1000, thin=1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.undo()
    with jax.enable_x64(True):
        device = runner.run_chunk.lower(*calls[0]).compile().memory_analysis()
    assert run.iterations == 1_000_101
    assert peak + device.temp_size_in_bytes + device.output_size_in_bytes < 10 * run.draws.nbytes


def test_until_goes_on_to_the_target_or_the_cap():
    reached = sample(sampler="mala", until=samplers.Until(ess=1500))
    assert reached.converged
    assert reached.diagnostics.ess_bulk.min() >= 1500
    np.testing.assert_array_equal(reached.draws[:, :60], sample(sampler="mala").draws)
    capped = sample(until=samplers.Until(ess=1500, max_draws=100))
    assert capped.draws.shape == (4, 100, 3)
    assert "(target 1,500)" in capped.problems[-1]


def test_new_data_of_the_same_shape_are_not_traced_again():
    traces = []

    def logdensity(x, centre):
        traces.append(x)
        return -jnp.sum((x - centre) ** 2)

    samplers.sample(logdensity, np.zeros(2), data=np.zeros(2))
    first = len(traces)
    run = samplers.sample(logdensity, np.zeros(2), data=np.full(2, 9.0), draws=777, thin=2, seed=5)
    assert len(traces) == first <= 3
    np.testing.assert_allclose(run.mean, 9, atol=0.1)


def test_results_are_float64_and_the_users_setting_is_untouched():
    assert not jax.config.jax_enable_x64
    run = samplers.sample(lambda x: -((x - 1e9) ** 2) / 2, jnp.float32(0))
    assert type(run.draws) is np.ndarray
    assert run.draws.dtype == np.float64
    assert run.draws.std() == pytest.approx(1, abs=0.1)
    assert jnp.ones(1).dtype == np.float32


@pytest.mark.parametrize("sampler", ["rwmh", "mala", "gimala", "hmc", "nuts", "auto"])
def test_chunks_lower_for_cuda(sampler, monkeypatch):
    calls = spy_on(monkeypatch, runner, "run_chunk", most=1, stop=True)
    with pytest.raises(InterruptedError):
        sample(sampler=sampler)
    monkeypatch.undo()
    assert_gpu_ready(runner.run_chunk, *calls[0])


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="needs a machine without a GPU")
def test_an_absent_gpu_is_an_error():
    with pytest.raises(samplers.SamplerError, match=r"\[cuda\]"):
        sample(device="gpu")


def test_a_repeated_call_makes_few_transfers_and_compiles_nothing_ahead(monkeypatch):
    sample(sampler="mala")
    transfers = spy_on(monkeypatch, jax, "device_put")
    ahead = spy_on(monkeypatch, runner._BACKGROUND, "submit")
    sample(sampler="mala")
    assert not ahead
    assert len(jax.tree.leaves([arrays for arrays, *_ in transfers])) < 30
