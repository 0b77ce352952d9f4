"""The parts that random-walk Metropolis and MALA share.

These two kernels follow BlackJAX's form but do not call it. Its own hide the proposal, which is
needed to count NaNs, and importing it and compiling its three random streams would add a quarter
to a default imputation.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray


def noise(key: PRNGKeyArray, like: Float[Array, "..."]) -> tuple[Array, Float[Array, ""]]:
    """Standard normals shaped like the position, and a uniform, from one call of the generator."""
    edge = jnp.finfo(like.dtype).epsneg
    signed = jax.random.uniform(key, (like.size + 1,), like.dtype, edge - 1, 1)
    return math.sqrt(2) * jax.lax.erf_inv(signed[:-1]).reshape(like.shape), (signed[-1] + 1) / 2


def accept_or_reject(
    uniform: Float[Array, ""], log_ratio: Float[Array, ""], state: Any, proposed: Any
) -> tuple[Any, Float[Array, ""]]:
    """The next state and the probability of acceptance, which is zero for a NaN."""
    rate = jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))
    return jax.tree.map(lambda new, old: jnp.where(uniform < rate, new, old), proposed, state), rate
