import jax
import numpy as np
import pytest
from scipy import stats

import samplers
from samplers.kernels.gimala import Gimala, Leapfrog
from tests.samplers import targets
from tests.samplers.targets import assert_mean


@pytest.mark.parametrize(
    ("recipe", "is_plain", "variance"),
    [(Gimala(), False, 2 * 0.6 - 0.6**2), (Leapfrog(), False, 0.84), (Leapfrog(), True, 2 * 0.6)],
)
def test_the_acceptance_rate_is_that_of_the_two_proposal_densities(recipe, is_plain, variance):
    start, g = np.array([0.3, 1.5]), 0.6

    def moves(keys):
        kernel = recipe.build(targets.log_gamma, g)
        state = kernel.init(start)._replace(steps=1, is_plain=is_plain)
        return jax.vmap(kernel.step, (0, None))(keys, state)

    with jax.enable_x64(True):
        states, info = jax.device_get(jax.jit(moves)(jax.random.split(jax.random.key(0), 50)))

    def log_flow(origin, end):
        mean = origin + g * (targets.SHAPE - np.exp(origin))
        proposal = stats.norm.logpdf(end, mean, variance**0.5)
        return (targets.SHAPE * origin - np.exp(origin) + proposal).sum(axis=-1)

    moved = (states.position != start).any(axis=1)
    ratio = np.exp(log_flow(states.position, start) - log_flow(start, states.position))
    assert (ratio[moved] < 1).any()
    np.testing.assert_allclose(info.acceptance_rate[moved], np.minimum(ratio[moved], 1))


@pytest.mark.parametrize("g", [0.3, 1.0])
def test_on_a_normal_it_always_accepts_and_is_an_autoregression(g):
    options = {"sampler": "gimala", "step_size": g, "warmup": 0}
    run = samplers.sample(targets.standard_normal, np.ones(50), **options)
    np.testing.assert_allclose(run.acceptance_rate, 1)
    np.testing.assert_allclose(run.step_size, g)
    lagged = np.corrcoef(run.draws[:, 1:].ravel(), run.draws[:, :-1].ravel())[0, 1]
    assert lagged == pytest.approx(1 - g, abs=4.5 / np.sqrt(run.draws.size))
    assert run.gradients == 4000


def test_the_step_is_the_one_that_moves_furthest_and_not_one_acceptance_rate():
    normal = samplers.sample(targets.standard_normal, np.ones(50), sampler="gimala")
    assert normal.step_size.tolist() == [1.0] * 4

    def run(**options):
        return samplers.sample(targets.log_gamma, np.ones(50), sampler="gimala", **options)

    def distance(run):
        return np.mean(np.diff(run.draws, axis=1) ** 2)

    tuned = run()
    assert tuned.step_size[0] < 0.6
    best = max(distance(run(step_size=g, warmup=0)) for g in (0.05, 0.1, 0.2, 0.3, 0.5, 1.0))
    assert distance(tuned) > 0.75 * best


@pytest.mark.parametrize("name", targets.AWKWARD)
def test_the_moments_are_exact(name):
    density, mean, variance = targets.AWKWARD[name]
    run = samplers.sample(density, np.ones(3), sampler="gimala", draws=10_000, thin=10)
    assert_mean(run.draws, mean)
    assert_mean((run.draws - mean) ** 2, variance)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"step_size": 1.5}, "at most 1"), ({"target_acceptance": 0.6}, "not of gimala")],
)
def test_options_that_it_cannot_honour_are_refused(options, message):
    with pytest.raises(samplers.SamplerError, match=message):
        samplers.sample(targets.standard_normal, np.ones(3), sampler="gimala", **options)
    with pytest.raises(samplers.SamplerError, match="needs a pilot"):
        samplers.Metropolis("x", targets.standard_normal, "gimala")
