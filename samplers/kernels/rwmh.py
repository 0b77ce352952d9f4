"""Random-walk Metropolis."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from samplers.kernels.base import Kernel, LogDensity, StepInfo
from samplers.kernels.metropolis import accept_or_reject, noise


class RandomWalkState(NamedTuple):
    position: Array
    logdensity: Array


@dataclass(frozen=True)
class RandomWalk:
    """Normal proposals with SD `step_size`, tuned as in Roberts, Gelman and Gilks (1997)."""

    target_acceptance: float = 0.234
    starts_by_stepping: ClassVar[bool] = True

    def first_step_size(self, dimension: int) -> float:
        return 2.38 / dimension**0.5

    def build(self, logdensity: LogDensity, step_size: Array) -> Kernel:
        def init(position: Array) -> RandomWalkState:
            return RandomWalkState(position, logdensity(position))

        def step(key: PRNGKeyArray, state: RandomWalkState) -> tuple[RandomWalkState, StepInfo]:
            normals, uniform = noise(key, state.position)
            proposed = init(state.position + step_size * normals)
            log_ratio = proposed.logdensity - state.logdensity
            state, rate = accept_or_reject(uniform, log_ratio, state, proposed)
            return state, StepInfo(rate, jnp.isnan(proposed.logdensity), jnp.asarray(False))

        return Kernel(init, step)
