"""What the runner needs from a kernel."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from samplers.aliases import AnyArray, KernelState, PyTree

LogDensity = Callable[[Array], Array]
EXPLOSION, CLIFF = 1e3, 1e6  # a whitened gradient or momentum, and a fall in the log-density


class Moves(NamedTuple):
    """How far a step went. A radius is a position's squared length."""

    distance: AnyArray  # squared
    radial_distance: AnyArray  # the squared change in the radius
    radius: AnyArray
    squared_radius: AnyArray
    waited: AnyArray  # the rejections in a row, up to this step
    left_support: AnyArray

    @classmethod
    def between(cls, before: Array, after: Array, waited: Array, left_support: Array) -> "Moves":
        old, new, distance = (jnp.sum(z**2, dtype=float) for z in (before, after, after - before))
        return cls(distance, (new - old) ** 2, new, new**2, waited, left_support)


class StepInfo(NamedTuple):
    """What happened in one step. Each field has the shape of the step size."""

    acceptance_rate: Float[Array, "..."]
    is_invalid: Bool[Array, "..."]
    is_divergent: Bool[Array, "..."]
    gradients: AnyArray = 0
    moves: PyTree = None  # `Moves`, from the kernels that a pilot tunes


class Kernel(NamedTuple):
    """A Markov kernel in BlackJAX's form. Its states have a field `position`."""

    init: Callable[[PyTree], KernelState]
    step: Callable[[PRNGKeyArray, KernelState], tuple[KernelState, StepInfo]]


class GradientState(Protocol):
    """A state that holds the log-density and its gradient, as BlackJAX's do."""

    @property
    def logdensity(self) -> Array: ...

    @property
    def logdensity_grad(self) -> Array: ...


class Sampler(Protocol):
    """A frozen dataclass of options that makes a kernel for a density with scales near one.

    With a true `starts_by_stepping`, a step of size zero from a log-density of −∞ must give a
    whole first state. That saves compiling `init`.
    """

    @property
    def target_acceptance(self) -> float: ...

    def first_step_size(self, dimension: int) -> float: ...

    def build(self, logdensity: LogDensity, step_size: Array) -> Kernel: ...


def is_outside(end: GradientState, start: GradientState) -> Bool[Array, ""]:
    """Whether a trajectory has left the support, which is a rejection and no divergence.

    A density may mark the outside by a huge fall with no slope to match, in place of −∞.
    """
    is_flat = jnp.abs(end.logdensity_grad).max() < EXPLOSION
    return ~jnp.isfinite(end.logdensity) | (is_flat & (end.logdensity < start.logdensity - CLIFF))


def is_invalid(state: GradientState) -> Bool[Array, ""]:
    """Whether a proposed state has a NaN density, or a NaN gradient inside the support."""
    broken_gradient = jnp.isnan(state.logdensity_grad).any() & jnp.isfinite(state.logdensity)
    return jnp.isnan(state.logdensity) | broken_gradient
