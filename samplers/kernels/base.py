"""What the runner needs from a kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

LogDensity = Callable[[Array], Array]


class StepInfo(NamedTuple):
    """What happened in one step. Each field has the shape of the step size."""

    acceptance_rate: Float[Array, "..."]
    is_invalid: Bool[Array, "..."]
    is_divergent: Bool[Array, "..."]


class Kernel(NamedTuple):
    """A Markov kernel in BlackJAX's form. Its states have a field `position`."""

    init: Callable[[Any], Any]
    step: Callable[[PRNGKeyArray, Any], tuple[Any, StepInfo]]


class Sampler(Protocol):
    """A frozen, hashable recipe for a kernel on a density whose scales are near one."""

    @property
    def target_acceptance(self) -> float: ...

    def first_step_size(self, dimension: int) -> float: ...

    def build(self, logdensity: LogDensity, step_size: Array) -> Kernel: ...


def is_invalid(state: Any) -> Bool[Array, ""]:
    """Whether a proposed state has a NaN density, or a NaN gradient inside the support."""
    broken_gradient = jnp.isnan(state.logdensity_grad).any() & jnp.isfinite(state.logdensity)
    return jnp.isnan(state.logdensity) | broken_gradient
