"""What `sampler="auto"` chooses, and when it moves on."""

import runpy

import jax.numpy as jnp
import numpy as np
import pytest

import samplers
import surveyjax as sj
from samplers import automatic
from samplers.progress import ProgressBar
from tests.samplers import targets
from tests.samplers.targets import assert_mean

SCHOOLS = {"theta": np.linspace(-1, 1, 8), "mu": 0.0, "tau": 1.0}


def test_a_normal_costs_one_gradient_for_each_independent_draw():
    run = samplers.sample(targets.standard_normal, np.ones(50))
    assert (run.sampler, run.gradients, run.iterations) == ("gimala", 4000, 2000)
    assert run.diagnostics.ess_bulk.min() > 0.75 * run.gradients
    assert run.summary().startswith("gimala, dense preconditioner: 4 chains of 1,000 draws")


@pytest.mark.parametrize("density", [targets.log_gamma, targets.student])
def test_far_from_normality_it_takes_trajectories(density):
    run = samplers.sample(density, np.ones(50), until=samplers.Until())
    assert (run.sampler, run.converged) == ("hmc", True)
    assert run.gradients >= 2 * run.draws[..., 0].size


def test_trajectories_lengthen_to_cross_a_wide_direction():
    def density(x):
        return -jnp.sum((x / np.array([1, 1, 8])) ** 2) / 2

    run = samplers.sample(density, np.ones(3), preconditioner="identity")
    assert run.gradients >= 4 * 4000
    assert run.diagnostics.ess_bulk.min() > 400  # a quarter orbit would give about 50
    assert_mean(run.draws**2, [1, 1, 64])


@pytest.mark.parametrize(
    ("option", "sampler"),
    [
        ({"step_size": 0.5}, "mala"),
        ({"target_acceptance": 0.7}, "mala"),
        ({"warmup": 0}, "mala"),
        ({"max_drift": 9.0}, "mala"),
        ({"leapfrog_steps": 3, "step_size": 0.5}, "hmc"),
        ({"max_doublings": 3, "target_acceptance": 0.9}, "nuts"),
    ],
)
def test_an_option_of_one_kernel_selects_it(option, sampler):
    def run(**options):
        return samplers.sample(targets.log_gamma, np.ones(3), draws=20, **option, **options)

    assert run().sampler == sampler
    np.testing.assert_array_equal(run().draws, run(sampler=sampler).draws)


@pytest.mark.slow
def test_a_run_that_is_not_converging_moves_to_sturdier_kernels(monkeypatch):
    monkeypatch.setattr(automatic, "LEAST_EFFICIENCY", 5.0)  # which no kernel can reach
    until = samplers.Until(ess=3000)
    run = samplers.sample(targets.standard_normal, np.ones(3), draws=100, until=until)
    assert [reason.split()[0] for reason in run.abandoned] == ["gimala", "hmc"]
    assert (run.sampler, run.preconditioner, run.converged) == ("nuts", "learnt", True)
    assert "Gave up gimala at step size 1: a draw was worth only" in run.summary()
    assert_mean(run.draws**2, np.ones(3))


@pytest.mark.slow
def test_divergences_lead_to_shorter_steps_and_the_exact_moments():
    runs = [
        samplers.sample(targets.funnel, np.ones(3), until=samplers.Until(), seed=seed)
        for seed in range(4)
    ]
    assert any("diverged" in reason for run in runs for reason in run.abandoned)
    for run in runs:
        assert run.converged
        assert_mean(run.draws[..., 0] ** 2, 1.0)


@pytest.mark.parametrize("sampler", ["nuts", "auto"])
@pytest.mark.slow
def test_centred_eight_schools_is_not_called_converged(sampler):
    options = {"constraints": {"tau": "positive"}, "sampler": sampler}
    run = samplers.sample(targets.centred_schools, SCHOOLS, **options)
    assert not run.converged
    if sampler == "nuts" or run.divergent.any():
        assert run.divergent.any()
        assert "diverged" in run.problems[0]
        assert "target_acceptance=0.99" in run.problems[0]
    else:  # the shortest steps may end the divergences, and then mix too slowly
        assert "diverged" in run.abandoned[-1]
    np.testing.assert_array_equal(run.diverging.sum(axis=1), run.divergent)
    assert run.to_arviz().sample_stats["diverging"].sum() == run.divergent.sum()


@pytest.mark.parametrize("sampler", ["auto", "hmc", "nuts"])
def test_the_edge_of_the_support_is_no_divergence(sampler):
    def truncated(x):
        return jnp.where(x > -1, -(x**2) / 2, -jnp.inf)

    run = samplers.sample(truncated, 0.0, sampler=sampler, until=samplers.Until())
    assert run.converged
    assert_mean(run.draws, 0.28760)


def test_the_pilot_and_a_change_of_kernel_resume_from_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(automatic, "sticks", lambda chains, iterations: True)

    def sample():
        return samplers.sample(targets.standard_normal, np.ones(3), warmup=200, draws=100)

    for stop in (20, 90, 250, 380):

        def interrupt(bar, iteration, stop=stop):
            if iteration >= stop:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, sj.checkpointing(tmp_path):
            patch.setattr(ProgressBar, "reach", interrupt)
            with pytest.raises(KeyboardInterrupt):
                sample()
    with sj.checkpointing(tmp_path):
        resumed = sample()
    whole = sample()
    assert (resumed.sampler, resumed.gradients) == (whole.sampler, whole.gradients) == ("hmc", 800)
    np.testing.assert_array_equal(resumed.draws, whole.draws)


@pytest.mark.parametrize(
    "name", ["kidiq", "garch11", pytest.param("schools_noncentred", marks=pytest.mark.slow)]
)
def test_defaults_match_stan(name, shared_data):
    posterior = runpy.run_path(shared_data.parent / "posteriordb" / "posteriors.py")["POSTERIORS"][
        name
    ]
    data, stan = posterior.load()
    options = {"data": data, "keep": posterior.quantities, "until": samplers.Until()}
    run = samplers.sample(posterior.logdensity, np.zeros(posterior.size), **options)
    assert run.converged
    assert np.abs((run.draws.mean(axis=(0, 1)) - stan["mean"]) / stan["sd"]).max() < 0.1
    np.testing.assert_allclose(run.draws.std(axis=(0, 1)), stan["sd"], rtol=0.1)


@pytest.mark.parametrize(
    ("density", "mean"),
    [
        (lambda x: jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)) - x, -jnp.inf), 2.0),
        (lambda x: jnp.where(x > 0, -((x - 1) ** 2) / 2, -1e10), 1.28760),
        (lambda x: jnp.where((x > 0) & (x < 4), 0 * x, -jnp.inf), 2.0),
    ],
)
def test_a_density_with_undeclared_bounds_converges(density, mean):
    for seed in range(3):
        run = samplers.sample(density, 1.0, until=samplers.Until(), seed=seed)
        assert run.converged
        assert_mean(run.draws, mean)
