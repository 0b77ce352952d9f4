"""The no-U-turn sampler."""

from dataclasses import dataclass

import jax
from jaxtyping import Array, PRNGKeyArray

from samplers.aliases import KernelState
from samplers.errors import require_count
from samplers.kernels.base import Kernel, LogDensity, StepInfo, is_invalid, is_outside
from samplers.kernels.hmc import jitter, unit_mass

# On a whitened normal, a few fixed step sizes pass over the U-turn and loop for hundreds.
JITTER = 0.15


@dataclass(frozen=True)
class Nuts:
    """Doubles each trajectory until it turns back, at most `max_doublings` times."""

    target_acceptance: float = 0.8
    max_doublings: int = 10

    def __post_init__(self) -> None:
        require_count("max_doublings", self.max_doublings, 1)

    def first_step_size(self, dimension: int) -> float:
        return 1.4 / dimension**0.25

    def build(self, logdensity: LogDensity, step_size: Array) -> Kernel:
        from blackjax.mcmc import nuts

        def step(key: PRNGKeyArray, state: KernelState) -> tuple[KernelState, StepInfo]:
            jitter_key, key = jax.random.split(key)
            jittered = jitter(jitter_key, step_size, JITTER, state.position)
            mass = unit_mass(state.position)
            after, info = nuts.build_kernel()(
                key, state, logdensity, jittered, mass, self.max_doublings
            )
            ends = info.trajectory_leftmost_state, info.trajectory_rightmost_state
            invalid = is_invalid(ends[0]) | is_invalid(ends[1])
            diverged = info.is_divergent & ~is_outside(ends[0], state) & ~is_outside(ends[1], state)
            return after, StepInfo(
                info.acceptance_rate, invalid, diverged, info.num_integration_steps
            )

        return Kernel(lambda position: nuts.init(position, logdensity), step)
