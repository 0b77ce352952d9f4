"""The recipe for a new kernel: one dataclass, named in `samplers.kernels`."""

from dataclasses import dataclass
from typing import NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import samplers
from samplers import kernels
from samplers.constraints import NAMED, ConstraintName
from samplers.kernels.base import Kernel, StepInfo
from samplers.kernels.metropolis import accept_or_reject
from tests.samplers import targets


class BoxState(NamedTuple):
    position: jax.Array
    logdensity: jax.Array


@dataclass(frozen=True)
class Box:
    """A random walk with uniform proposals."""

    target_acceptance: float = 0.3

    def first_step_size(self, dimension):
        return 4 / dimension**0.5

    def build(self, logdensity, step_size):
        def init(position):
            return BoxState(position, logdensity(position))

        def step(key, state):
            uniforms = jax.random.uniform(key, (len(state.position) + 1,))
            proposed = init(state.position + step_size * (2 * uniforms[1:] - 1))
            log_ratio = proposed.logdensity - state.logdensity
            state, rate = accept_or_reject(uniforms[0], log_ratio, state, proposed)
            return state, StepInfo(rate, jnp.isnan(log_ratio), jnp.asarray(False))

        return Kernel(init, step)


def alone(**lengths):
    return samplers.sample(targets.log_gamma, np.zeros(2), sampler="box", **lengths)


def in_a_sweep(**lengths):
    step = samplers.Metropolis("x", lambda position: targets.log_gamma(position["x"]), "box")
    return samplers.gibbs([step], {"x": np.zeros(2)}, keep=lambda at: at["x"], **lengths)


@pytest.mark.parametrize("sample", [alone, in_a_sweep])
def test_a_kernel_needs_only_its_entry(sample, monkeypatch):
    monkeypatch.setitem(kernels.SAMPLERS, "box", Box)
    run = sample(draws=2000, thin=5)
    assert run.converged
    assert run.acceptance_rate.mean() == pytest.approx(0.3, abs=0.05)
    targets.assert_mean(run.draws, special.digamma(targets.SHAPE))


def test_the_types_list_every_choice():
    assert get_args(kernels.SamplerName) == ("auto", *kernels.SAMPLERS)
    assert get_args(ConstraintName) == tuple(NAMED)
