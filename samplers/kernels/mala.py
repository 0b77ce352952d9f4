"""The Metropolis-adjusted Langevin algorithm."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from samplers.errors import SamplerError
from samplers.kernels.base import Kernel, LogDensity, StepInfo, is_invalid


@dataclass(frozen=True)
class Mala:
    """Proposes `x + h²/2 · drift(x) + h·ε`, where h is the step size.

    The drift is the gradient, shortened to length `max_drift` if one is given (Roberts and
    Tweedie 1996). BlackJAX's own kernel is not used whole because it hides the proposal, and NaN
    proposals must be counted.
    """

    target_acceptance: float = 0.574
    max_drift: float | None = None

    def __post_init__(self) -> None:
        if self.max_drift is not None and not self.max_drift > 0:
            raise SamplerError(f"max_drift must be positive, not {self.max_drift!r}.")

    def first_step_size(self, dimension: int) -> float:
        return 1.65 / dimension ** (1 / 6)

    def build(self, logdensity: LogDensity, step_size: Array) -> Kernel:
        from blackjax.mcmc import diffusions, mala, proposal

        def value_and_drift(position: Array) -> tuple[Array, Array]:
            value, gradient = jax.value_and_grad(logdensity)(position)
            if self.max_drift is not None:
                gradient *= self.max_drift / jnp.maximum(self.max_drift, jnp.linalg.norm(gradient))
            return value, gradient

        def init(position: Array) -> Any:
            return mala.MALAState(position, *value_and_drift(position))

        def step(key: PRNGKeyArray, state: Any) -> tuple[Any, StepInfo]:
            move_key, accept_key = jax.random.split(key)
            langevin = diffusions.overdamped_langevin(value_and_drift)
            proposed: Any = mala.MALAState(*langevin(move_key, state, step_size**2 / 2))
            # The log ratio of the two proposal densities, with their common terms cancelled.
            here, there = state.logdensity_grad, proposed.logdensity_grad
            back = state.position - proposed.position + step_size**2 / 4 * (here - there)
            log_proposal_ratio = jnp.sum(back * (here + there)) / 2
            log_ratio = proposal.safe_energy_diff(
                log_proposal_ratio, state.logdensity - proposed.logdensity
            )
            state, (_, rate, _) = proposal.static_binomial_sampling(
                accept_key, log_ratio, state, proposed
            )
            return state, StepInfo(rate, is_invalid(proposed), jnp.asarray(False))

        return Kernel(init, step)
