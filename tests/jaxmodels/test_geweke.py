"""Geweke's (2004) test: redrawing the data and sweeping, in turn, must leave the prior in place.

Many chains start from the prior, so their ends are independent and have an exact reference.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from estimators.choice.utilities import Utilities
from jaxmodels.choice import multinomial, probit
from jaxmodels.multiple_imputation import joint_normal
from samplers.hardware import compute_on
from tests.lowering import assert_gpu_ready

CHAINS, ROUNDS = 6000, 12


def ends(one_round, starts):
    """The chains' ends. `one_round(key, noise_key, parameters)` gives new parameters."""

    def chain(key, start):
        keys = jax.random.split(key, (ROUNDS, 2))
        return jax.lax.scan(lambda now, pair: (one_round(*pair, now), None), start, keys)[0]

    with compute_on():
        keys = jax.random.split(jax.random.key(0), CHAINS)
        chains = jax.jit(jax.vmap(chain))
        assert_gpu_ready(chains, keys, starts)
        return jax.device_get(chains(keys, starts))


def assert_same_distribution(starts, found, fresh):
    def columns(parameters):
        flat = np.hstack([leaf.reshape(CHAINS, -1) for leaf in jax.tree.leaves(parameters)])
        flat = flat[:, np.ptp(flat, axis=0) > 1e-9]
        return np.column_stack([flat, flat[:, 0] * flat[:, -1]])

    assert (columns(found) != columns(starts)).all()
    assert stats.ks_2samp(columns(found), columns(fresh)).pvalue.min() > 0.001


@pytest.mark.slow
def test_albert_and_chib():
    rng = np.random.default_rng(0)
    design, mean, sd = np.stack([np.ones(6), rng.normal(size=6)]), np.array([0.5, -1]), 0.8
    prior = probit.NormalPrior(np.eye(2) / sd**2, mean / sd**2)
    root = np.linalg.cholesky(np.linalg.inv(design @ design.T + prior.precision))

    def one_round(key, noise_key, position):
        signs = jnp.sign(position["coefficients"] @ design + jax.random.normal(noise_key, (6,)))
        return probit.albert_chib(key, position, probit.Probit(design * signs, None, prior, root))

    starts, fresh = ({"coefficients": rng.normal(mean, sd, (CHAINS, 2))} for _ in range(2))
    assert_same_distribution(starts, ends(one_round, starts), fresh)


@pytest.mark.slow
def test_marginal_augmentation():
    mean = np.array([-1.0, 0.5, 0.0, -0.4])
    rng, choosers, size, sd, df = np.random.default_rng(1), 5, 3, 0.7, 6.0
    features = np.vstack([rng.normal(size=(size, choosers)), np.ones(choosers)])
    placement = Utilities(np.arange(size + 1), np.arange(1)).placement(attributes=1)
    prior, scale = probit.NormalPrior(np.eye(4) / sd**2, mean / sd**2), np.eye(size) + 0.5
    model = multinomial.Multinomial(features, placement, features @ features.T, 0, prior, df, scale)

    def from_prior():
        roots = np.linalg.cholesky(stats.invwishart(df, scale).rvs(CHAINS, random_state=rng))
        return {"coefficients": rng.normal(mean, sd, (CHAINS, 4)), "root": roots / roots[:, :1, :1]}

    def one_round(key, noise_key, position):
        utilities = model.loadings(position["coefficients"]) @ features
        utilities += position["root"] @ jax.random.normal(noise_key, (size, choosers))
        given = model._replace(chosen=jnp.vstack([jnp.zeros(choosers), utilities]).argmax(axis=0))

        def sweep(number, state):
            return multinomial.marginal_augmentation(jax.random.fold_in(key, number), state, given)

        # Half the rounds overrelax in full. The second sweep sees the rescaled utilities.
        strength = jax.random.uniform(jax.random.fold_in(key, 2), maxval=2).clip(max=1)
        state = position | {"utilities": utilities, "strength": strength}
        swept = jax.lax.fori_loop(0, 2, sweep, state)
        return {name: swept[name] for name in position}

    starts = from_prior()
    assert_same_distribution(starts, ends(one_round, starts), from_prior())


@pytest.mark.slow
def test_data_augmentation():
    """Its own prior is improper, so eight fixed complete rows serve as a proper one."""
    rng, size = np.random.default_rng(2), 3
    fixed = np.column_stack([np.ones(8), rng.normal(size=(8, 1 + size)) + rng.normal(size=(8, 1))])
    known = np.column_stack([np.ones(5), rng.normal(size=5)])
    missing = np.array([[1, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 1], [0, 0, 1]], dtype=bool)
    holes = np.sort(np.where(missing, np.arange(size), size), axis=1)
    data = joint_normal.JointNormal(known, 0, missing, np.arange(5), holes, fixed.T @ fixed, None)

    def from_prior():
        fit = np.linalg.lstsq(fixed[:, :2], fixed[:, 2:])[0]
        residuals = fixed[:, 2:] - fixed[:, :2] @ fit
        covariance = stats.invwishart(8 - 2, residuals.T @ residuals).rvs(CHAINS, random_state=rng)
        spread = np.linalg.cholesky(np.linalg.inv(fixed[:, :2].T @ fixed[:, :2]))
        noise = spread @ rng.normal(size=(CHAINS, 2, size)) @ np.linalg.cholesky(covariance).mT
        return {"coefficients": fit + noise, "precision": np.linalg.inv(covariance)}

    def one_round(key, noise_key, position):
        root = jnp.linalg.cholesky(jnp.linalg.inv(position["precision"]))
        values = known @ position["coefficients"] + jax.random.normal(noise_key, (5, size)) @ root.T
        given = data._replace(values=jnp.where(missing, 0.0, values))

        def sweep(number, state):
            swept = joint_normal.augment(jax.random.fold_in(key, number), state, given)
            return {name: swept[name] for name in state}

        # The second sweep sees the values that the first one imputed.
        gram = joint_normal.completed_gram(values, given)
        swept = jax.lax.fori_loop(0, 2, sweep, position | {"gram": gram})
        return {name: swept[name] for name in position}

    starts = from_prior()
    assert_same_distribution(starts, ends(one_round, starts), from_prior())
