"""The noise and the acceptance test that random-walk Metropolis and the MALA kernels share.

They follow BlackJAX's form but do not call it. Its own hide the proposal, which is needed to count
NaNs, and importing it and compiling its three random streams would add a quarter to a default
imputation.
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

State = TypeVar("State")

PAIRED_FROM = 1000  # values; below this the noise is a small part of a step


def noise(key: PRNGKeyArray, like: Float[Array, "..."]) -> tuple[Array, Float[Array, ""]]:
    """Standard normals shaped like the position, and a uniform, from one call of the generator."""
    if like.size >= PAIRED_FROM:
        return _paired_noise(key, like)
    edge = jnp.finfo(like.dtype).epsneg
    signed = jax.random.uniform(key, (like.size + 1,), like.dtype, edge - 1, 1)
    return math.sqrt(2) * jax.lax.erf_inv(signed[:-1]).reshape(like.shape), (signed[-1] + 1) / 2


def _paired_noise(key: PRNGKeyArray, like: Float[Array, "..."]) -> tuple[Array, Float[Array, ""]]:
    """By Box and Muller's transform, two normals from 64 bits, at under half the cost."""
    words = jax.random.bits(key, ((like.size + 1) // 2 + 1,), jnp.uint64)

    def uniform(bits: Array) -> Array:
        return (bits.astype(jnp.uint32).astype(like.dtype) + 0.5) / 2.0**32

    # Two turns a quarter apart, each folded into the angle in (−π/2, π/2) whose sine is its cosine.
    turns = uniform(words[:-1].astype(jnp.uint32) + jnp.array([[0], [2**30]], jnp.uint32))
    angles = math.pi * (jnp.abs(2 * turns - 1) - 0.5)
    normals = jnp.sqrt(-2 * jnp.log(uniform(words[:-1] >> 32))) * _sine(angles)
    return normals.ravel()[: like.size].reshape(like.shape), words[-1] / 2.0**64


def _sine(angles: Array) -> Array:
    """Exact to rounding within ±π/2. The library's sine does not vectorise on a CPU."""
    squares, total = angles**2, jnp.zeros_like(angles)
    for power in range(21, 0, -2):
        total = 1 / math.factorial(power) - squares * total
    return angles * total


def accept_or_reject(
    uniform: Float[Array, ""], log_ratio: Float[Array, ""], state: State, proposed: State
) -> tuple[State, Float[Array, ""]]:
    """The next state and the probability of acceptance, which is zero for a NaN."""
    rate = jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))
    return jax.tree.map(lambda new, old: jnp.where(uniform < rate, new, old), proposed, state), rate
