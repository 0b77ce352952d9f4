import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import samplers
from samplers.constraints import NAMED, Interval
from tests.samplers.targets import assert_mean

# Each constraint, a size of its free numbers, and the entries on which a density is defined.
CASES = {
    "positive": (NAMED["positive"], 3, lambda x: x),
    "below": (Interval(-np.inf, 2.0), 3, lambda x: x),
    "ordered": (NAMED["ordered"], 3, lambda x: x),
    "positive_ordered": (NAMED["positive_ordered"], 3, lambda x: x),
    "unit": (Interval(1.0, 2.0), 3, lambda x: x),
    "simplex": (NAMED["simplex"], 3, lambda x: x[:-1]),
    "covariance": (NAMED["covariance_factor"], 6, lambda x: x[np.tril_indices(3)]),
    "correlation": (NAMED["correlation_factor"], 6, lambda x: x[np.tril_indices(4, -1)]),
}


@pytest.mark.parametrize("name", CASES)
@given(seed=st.integers(0, 1000))
def test_the_jacobian_is_autodiffs_and_the_inverse_returns(name, seed):
    constraint, size, entries = CASES[name]
    free = np.random.default_rng(seed).normal(size=size)
    with jax.enable_x64(True):
        value, terms = jax.device_get(constraint.to_natural(free))
        jacobian = np.asarray(jax.jacfwd(lambda x: entries(constraint.to_natural(x)[0]))(free))
    assert terms.sum() == pytest.approx(np.linalg.slogdet(jacobian)[1])
    with np.errstate(divide="ignore", invalid="ignore"):
        np.testing.assert_allclose(constraint.to_free(value), free, atol=1e-9)


def known(position):
    """Gamma(3), Beta(2, 5), Dirichlet(2, 3, 5), sorted normals, LKJ(2) and Wishart(7, I)."""
    p, correlation, root = position["p"], position["correlation"], position["root"]
    total = 2 * jnp.log(position["tau"]) - position["tau"] + jnp.log(p) + 4 * jnp.log1p(-p)
    total += jnp.log(position["w"]) @ np.array([1, 2, 4]) - jnp.sum(position["cuts"] ** 2) / 2
    total += jnp.log(jnp.diag(correlation))[1:] @ np.array([3, 2])
    return total + jnp.log(jnp.diag(root)) @ np.array([6, 5]) - jnp.sum(root**2) / 2


INIT = {"tau": 1.0, "p": 0.5, "w": np.full(3, 1 / 3), "cuts": np.arange(2.0)}
INIT |= {"correlation": np.eye(3), "root": np.eye(2)}
CONSTRAINTS = {"tau": "positive", "p": (0, 1), "w": "simplex", "cuts": "ordered"}
CONSTRAINTS |= {"correlation": "correlation_factor", "root": "covariance_factor"}


def test_draws_and_summaries_are_on_the_natural_scale_with_the_exact_moments():
    run = samplers.sample(known, INIT, constraints=CONSTRAINTS, draws=3000)
    draws = run.draws
    assert run.converged
    assert_mean(draws["tau"], 3)
    assert_mean(draws["p"], 2 / 7)
    assert_mean(draws["w"], [0.2, 0.3, 0.5])
    assert_mean(draws["cuts"], np.array([-1, 1]) / np.sqrt(np.pi))
    correlations = (draws["correlation"] @ draws["correlation"].mT)[..., [1, 2, 2], [0, 0, 1]]
    assert_mean(correlations**2, np.full(3, 1 / 6))
    assert_mean(draws["root"] @ draws["root"].mT, 7 * np.eye(2))
    for name, values in draws.items():
        np.testing.assert_allclose(run.mean[name], values.mean(axis=(0, 1)), atol=1e-12)
        np.testing.assert_allclose(run.sd[name], values.std(axis=(0, 1), ddof=1), atol=1e-12)


def test_a_learnt_preconditioner_starts_and_keep_are_on_the_natural_scale_too():
    run = samplers.sample(
        lambda x: 2 * jnp.log(x - 100) - x,
        101.0,
        constraints=(100, None),
        starts=[100.5, 101.0, 104.0, 110.0],
        preconditioner="learnt",
        keep=lambda x: x - 100,
    )
    assert_mean(run.draws, 3)
    assert run.mean == pytest.approx(100 + run.draws.mean())


def test_latent_values_follow_a_constrained_global():
    y = np.random.default_rng(0).normal(0, 3, 200)

    def density(position):
        effects, tau = position["effects"], position["tau"]
        return -jnp.sum((effects / tau) ** 2 + (y - effects) ** 2) / 2 - 200 * jnp.log(tau)

    def conditional(position):
        share = position["tau"] ** 2 / (1 + position["tau"] ** 2)
        return share * y, jnp.full(200, share**0.5)

    init = {"tau": 1.0, "effects": np.zeros(200)}
    options = {"latent": "effects", "conditional": conditional, "constraints": {"tau": "positive"}}
    starts = [{"tau": tau, "effects": y} for tau in (2.5, 2.8, 3.0, 3.5)]
    run = samplers.sample(density, init, starts=starts, **options)
    grid = np.linspace(1, 5, 2000)
    weights = np.exp(stats.norm.logpdf(y[:, None], 0, np.hypot(1, grid)).sum(axis=0) + 500)
    assert_mean(run.draws["tau"], np.average(grid, weights=weights))


@pytest.mark.parametrize(
    ("change", "constraints", "message"),
    [
        ({"tau": 0.0}, {}, r"init\['tau'\] must be strictly between 0 and inf, but starts at 0"),
        ({"w": np.ones(3)}, {}, "shares that sum to 1"),
        ({"cuts": np.zeros(2)}, {}, "strictly increasing"),
        ({"root": np.ones((2, 2))}, {}, "lower-triangular"),
        ({"correlation": 2 * np.eye(3)}, {}, "each have length 1"),
        ({"w": [0.5, 0.5]}, {}, "applies to one array"),
        ({}, {"sigma": "positive"}, "names 'sigma', but init has only"),
        ({}, {"p": (1, 0)}, "must be one of positive"),
        ({}, {"p": "unit"}, "must be one of positive"),
    ],
)
def test_bad_constraints_and_starts_are_named(change, constraints, message):
    with pytest.raises(samplers.SamplerError, match=message):
        samplers.sample(known, INIT | change, constraints=CONSTRAINTS | constraints)
