"""Hamiltonian Monte Carlo with trajectories of a set length."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from samplers.aliases import KernelState, PyTree
from samplers.errors import require_count
from samplers.kernels.base import EXPLOSION, Kernel, LogDensity, StepInfo, is_invalid, is_outside

if TYPE_CHECKING:
    from blackjax.mcmc.metrics import Metric

MOST_STEPS = 128
JITTER = 0.25  # a fixed length can resonate with the target and return to where it began


def jitter(key: PRNGKeyArray, step_size: Array, share: float, like: Array) -> Array:
    return step_size * jax.random.uniform(key, (), like.dtype, 1 - share, 1 + share)


def unit_mass(position: Array) -> "Metric":
    """BlackJAX's unit metric, with the kinetic energy summed in float64 whatever the position."""
    from blackjax.mcmc.metrics import default_metric

    def kinetic_energy(momentum: PyTree, position: PyTree = None) -> Array:
        return jnp.sum(momentum**2, dtype=float) / 2

    return default_metric(jnp.ones_like(position))._replace(kinetic_energy=kinetic_energy)


@dataclass(frozen=True)
class Hmc:
    """Takes `leapfrog_steps` steps, or by default enough for a quarter of an orbit.

    On a standard normal, a quarter orbit gives independent draws.
    """

    target_acceptance: float = 0.8
    leapfrog_steps: int | None = None

    def __post_init__(self) -> None:
        if self.leapfrog_steps is not None:
            require_count("leapfrog_steps", self.leapfrog_steps, 1)

    def first_step_size(self, dimension: int) -> float:
        return 1.4 / dimension**0.25

    def build(self, logdensity: LogDensity, step_size: Array) -> Kernel:
        from blackjax.mcmc import hmc

        quarter_orbit = jnp.clip(jnp.round(math.pi / 2 / step_size), 1, MOST_STEPS).astype(int)
        steps = self.leapfrog_steps or quarter_orbit

        def step(key: PRNGKeyArray, state: KernelState) -> tuple[KernelState, StepInfo]:
            jitter_key, move_key = jax.random.split(key)
            jittered = jitter(jitter_key, step_size, JITTER, state.position)
            mass = unit_mass(state.position)
            after, info = hmc.build_kernel()(move_key, state, logdensity, jittered, mass, steps)
            # The end alone cannot tell an explosion from a wall, but the momentum there can.
            exploded = ~(jnp.abs(info.proposal.momentum) < EXPLOSION).all()
            diverged = info.is_divergent & (exploded | ~is_outside(info.proposal, state))
            return after, StepInfo(info.acceptance_rate, is_invalid(info.proposal), diverged, steps)

        return Kernel(lambda position: hmc.init(position, logdensity), step)
