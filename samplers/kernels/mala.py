"""The Metropolis-adjusted Langevin algorithm."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from samplers.errors import SamplerError
from samplers.kernels.base import Kernel, LogDensity, StepInfo, is_invalid
from samplers.kernels.metropolis import accept_or_reject, noise


class MalaState(NamedTuple):
    position: Array
    logdensity: Array
    logdensity_grad: Array  # truncated, if the drift is


@dataclass(frozen=True)
class Mala:
    """Proposes `x + h²/2 · drift(x) + h·ε`, where h is the step size.

    The drift is the gradient, shortened to length `max_drift` if one is given (Roberts and
    Tweedie 1996).
    """

    target_acceptance: float = 0.574
    max_drift: float | None = None
    starts_by_stepping: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.max_drift is not None and not self.max_drift > 0:
            raise SamplerError(f"max_drift must be positive, not {self.max_drift!r}.")

    def first_step_size(self, dimension: int) -> float:
        return 1.65 / dimension ** (1 / 6)

    def shorten(self, gradient: Array) -> Array:
        if self.max_drift is None:
            return gradient
        return gradient * self.max_drift / jnp.maximum(self.max_drift, jnp.linalg.norm(gradient))

    def build(self, logdensity: LogDensity, step_size: Array) -> Kernel:
        def init(position: Array) -> MalaState:
            value, gradient = jax.value_and_grad(logdensity)(position)
            return MalaState(position, value, self.shorten(gradient))

        def step(key: PRNGKeyArray, state: MalaState) -> tuple[MalaState, StepInfo]:
            normals, uniform = noise(key, state.position)
            move = step_size * (normals + step_size / 2 * state.logdensity_grad)
            proposed = init(state.position + move)
            # The log ratio of the two proposal densities, with their common terms cancelled.
            push = step_size / 2 * (state.logdensity_grad + proposed.logdensity_grad)
            correction = jnp.sum(push * (normals + push / 2), dtype=float)
            log_ratio = proposed.logdensity - state.logdensity - correction
            state, rate = accept_or_reject(uniform, log_ratio, state, proposed)
            return state, StepInfo(rate, is_invalid(proposed), jnp.asarray(False), 1)

        return Kernel(init, step)
