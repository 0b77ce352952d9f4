"""Gaussian-invariant MALA, and the trajectories that repeat its step.

With step size g, one step proposes `z + g·∇ + √(2g − g²)·ε`. That is a leapfrog step whose kick and
drift are set so that it turns a standard normal's phase plane by the angle arccos(1 − g), with no
error. Several such steps are HMC, and with √(2g) in place of the root, one step is MALA. So one
compiled program can try all three.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from samplers.aliases import AnyArray, Namespace
from samplers.kernels.base import Kernel, LogDensity, Moves, StepInfo, is_invalid, is_outside
from samplers.kernels.hmc import MOST_STEPS
from samplers.kernels.metropolis import accept_or_reject, noise

DIVERGENCE = 1000.0  # the error in a trajectory's energy, as in Stan
JITTER = 0.5  # of g, and so a quarter of the angle


class LeapfrogState(NamedTuple):
    """A position, with the kind of move that the pilot has set for it."""

    position: Array
    logdensity: Array
    logdensity_grad: Array
    steps: Array  # 0 for as many as make a quarter of an orbit
    is_plain: Array  # MALA's noise, which is not exact for a normal
    waited: Array  # rejections since the last move


def quarter_orbit(step_size: AnyArray, xp: Namespace = np) -> AnyArray:
    """The number of steps after which a standard normal's draws are independent.

    >>> quarter_orbit(np.array([1.0, 0.3, 0.01])).tolist()
    [1, 2, 11]
    """
    angle = xp.arccos(1 - xp.clip(step_size, 1e-12, 1))
    return xp.clip(xp.round(math.pi / 2 / angle), 1, MOST_STEPS).astype(int)


@dataclass(frozen=True)
class Gimala:
    """Gaussian-invariant MALA. It always accepts on a standard normal, and 0 < g ≤ 1."""

    # This rate only finds the scale. The step is then chosen by the distance moved.
    target_acceptance: ClassVar[float] = 0.7
    takes_one_step: ClassVar[bool] = True
    starts_by_stepping: ClassVar[bool] = True

    def first_step_size(self, dimension: int) -> float:
        return min(1.0, 1.4 / dimension ** (1 / 3))

    def build(self, logdensity: LogDensity, step_size: Array) -> Kernel:
        def init(position: Array) -> LeapfrogState:
            value, gradient = jax.value_and_grad(logdensity)(position)
            zero = jnp.zeros((), int)
            return LeapfrogState(position, value, gradient, zero, jnp.zeros((), bool), zero)

        def step(key: PRNGKeyArray, state: LeapfrogState) -> tuple[LeapfrogState, StepInfo]:
            size = len(state.position)
            normals, uniform = noise(key, jnp.zeros(size + 1, state.position.dtype))
            steps, g = self._trajectory(state.steps, step_size, normals[size])
            g = jnp.where(state.is_plain, g, jnp.minimum(g, 1))
            share = jnp.where(state.is_plain, 2, 2 - g)
            kick, drift = jnp.sqrt(g / share), jnp.sqrt(g * share)

            def leap(flight: _Flight) -> _Flight:
                halfway = flight.momentum + kick * flight.end.logdensity_grad
                end = init(flight.end.position + drift * halfway)
                momentum = halfway + kick * end.logdensity_grad
                kinetic = jnp.sum((momentum - first) * (momentum + first), dtype=float) / 2
                error = state.logdensity - end.logdensity + kinetic
                return _Flight(end, momentum, error, flight.taken + 1)

            def goes_on(flight: _Flight) -> Array:
                return (flight.taken < steps) & (flight.error < DIVERGENCE)

            first = normals[:size]
            flight = _Flight(state, first, jnp.zeros(()), jnp.zeros((), int))
            flight = (
                leap(flight) if self.takes_one_step else jax.lax.while_loop(goes_on, leap, flight)
            )
            end = flight.end._replace(steps=state.steps, is_plain=state.is_plain)
            stayed = state._replace(waited=state.waited + 1)
            after, rate = accept_or_reject(uniform, -flight.error, stayed, end)
            # A lone step that fails, or one out of the support, is an ordinary rejection.
            outside = is_outside(end, state)
            diverged = (steps > 1) & (flight.error >= DIVERGENCE) & ~outside
            moves = Moves.between(state.position, after.position, after.waited, outside)
            return after, StepInfo(rate, is_invalid(end), diverged, flight.taken, moves)

        return Kernel(init, step)

    def _trajectory(self, steps: Array, step_size: Array, normal: Array) -> tuple[AnyArray, Array]:
        """The number of steps and their size."""
        return 1, step_size


@dataclass(frozen=True)
class Leapfrog(Gimala):
    """Gaussian-invariant MALA, MALA or HMC, as the state's `steps` and `is_plain` say."""

    target_acceptance: ClassVar[float] = 0.85
    takes_one_step: ClassVar[bool] = False

    def first_step_size(self, dimension: int) -> float:
        return min(0.5, 1.5 / dimension**0.5)

    def _trajectory(self, steps: Array, step_size: Array, normal: Array) -> tuple[AnyArray, Array]:
        usual = jnp.where(step_size > 0, quarter_orbit(step_size, jnp), 1)
        steps = jnp.where(steps > 0, steps, usual)
        # A fixed length can resonate with the target and return to where it began.
        jitter = JITTER * jax.lax.erf(normal / math.sqrt(2))
        return steps, step_size * jnp.where(steps > 1, 1 + jitter, 1)


class _Flight(NamedTuple):
    end: LeapfrogState
    momentum: Array
    error: Array  # the rise in energy so far
    taken: Array
