"""Random-walk Metropolis."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from samplers.kernels.base import Kernel, LogDensity, StepInfo


@dataclass(frozen=True)
class RandomWalk:
    """Normal proposals with SD `step_size`, tuned as in Roberts, Gelman and Gilks (1997)."""

    target_acceptance: float = 0.234

    def first_step_size(self, dimension: int) -> float:
        return 2.38 / dimension**0.5

    def build(self, logdensity: LogDensity, step_size: Array) -> Kernel:
        from blackjax.mcmc import proposal, random_walk

        def init(position: Array) -> Any:
            return random_walk.init(position, logdensity)

        def step(key: PRNGKeyArray, state: Any) -> tuple[Any, StepInfo]:
            move_key, accept_key = jax.random.split(key)
            move = step_size * jax.random.normal(move_key, state.position.shape)
            proposed = init(state.position + move)
            log_ratio = proposal.safe_energy_diff(-state.logdensity, -proposed.logdensity)
            state, (_, rate, _) = proposal.static_binomial_sampling(
                accept_key, log_ratio, state, proposed
            )
            return state, StepInfo(rate, jnp.isnan(proposed.logdensity), jnp.asarray(False))

        return Kernel(init, step)
