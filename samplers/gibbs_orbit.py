"""A step of a Gibbs sweep for an entry whose conditional is nearly standard normal."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from samplers.aliases import PyTree
from samplers.gibbs_steps import Metropolis, Position
from samplers.kernels.base import EXPLOSION, StepInfo
from samplers.kernels.hmc import JITTER, MOST_STEPS
from samplers.target import call_with_data

ANGLE = 0.55 * math.pi  # a little over a quarter orbit, which makes up for rejections


@dataclass(frozen=True)
class Orbit(Metropolis):
    """Split HMC (Shahbaba et al. 2014) on one vector, with a step size tuned during warm-up.

    The standard normal's flow is a rotation, which is followed exactly. So only the conditional's
    departure from it limits the step, and the dimension does not. Any conditional is left
    unchanged. Of the options, it takes only `step_size` and `target_acceptance`.
    """

    def move(
        self, key: PRNGKeyArray, position: Position, data: PyTree, step_size: Array
    ) -> tuple[Position, StepInfo]:
        (name,) = self.names
        here = position[name]

        def excess(at: Array) -> Array:
            return call_with_data(self.logdensity, position | {name: at}, data) + at @ at / 2

        # Each further generator is slow to compile, so pairs of normals make the uniforms.
        noise = jax.random.normal(key, (len(here) + 6,))
        momentum, logs = noise[6:], -(noise[:3] ** 2 + noise[3:6] ** 2) / 2
        threshold, (stretch, rounding) = logs[0], jnp.exp(logs[1:])
        angle = ANGLE * (1 + JITTER * (2 * stretch - 1))
        steps = jnp.clip(jnp.floor(angle / step_size + rounding), 1, MOST_STEPS).astype(int)
        turn = jnp.minimum(angle / steps, 2 * step_size)

        def advance(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            # Round 0 turns by nothing, so that the gradient is compiled only once.
            at, speed, first, _ = state
            by = jnp.where(index == 0, 0.0, turn)
            cos, sin = jnp.cos(by), jnp.sin(by)
            at, speed = cos * at + sin * speed, cos * speed - sin * at
            value, slope = jax.value_and_grad(excess)(at)
            kick = jnp.where((index == 0) | (index == steps), turn / 2, turn)
            return at, speed + kick * slope, jnp.where(index == 0, value, first), value

        zero = jnp.zeros(())
        there, speed, first, last = jax.lax.fori_loop(
            0, steps + 1, advance, (here, momentum, zero, zero)
        )
        gain = (
            last - first + (here @ here + momentum @ momentum - there @ there - speed @ speed) / 2
        )
        gain = jnp.where(jnp.isnan(gain), -jnp.inf, gain)
        report = StepInfo(
            jnp.exp(jnp.minimum(gain, 0.0)), ~jnp.isfinite(first), gain < -EXPLOSION, steps + 1
        )
        return {name: jnp.where(gain > threshold, there, here)}, report
