"""Climbing to a mode in many dimensions: optax's L-BFGS, inside one compiled loop."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from samplers.aliases import PyTree
from samplers.curvature import Density
from samplers.hardware import LOOP_COMPILE

MOST_STEPS = 5000
TOLERANCE = 1e-10  # on the squared gradient, in units of `scales`


@partial(jax.jit, static_argnums=0, compiler_options=LOOP_COMPILE)
def climb(density: Density, start: Array, scales: Array, data: PyTree) -> Array:
    """The highest point reached from `start`. `scales` are rough SDs."""
    import optax

    def loss(z: Array) -> Array:
        value = density(start + scales * z, data)
        return jnp.where(jnp.isfinite(value), -value, jnp.inf)

    search = optax.lbfgs()

    def step(carry: PyTree) -> PyTree:
        z, state, value, gradient, steps, _ = carry
        move, state = search.update(gradient, state, z, value=value, grad=gradient, value_fn=loss)
        reached, slope = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
        rose = (reached < value) & jnp.isfinite(slope).all()
        going = rose & (slope @ slope > TOLERANCE) & (steps < MOST_STEPS)
        return jnp.where(rose, z + move, z), state, reached, slope, steps + 1, going

    origin = jnp.zeros_like(start)
    first = origin, search.init(origin), *jax.value_and_grad(loss)(origin), 1, True
    return start + scales * jax.lax.while_loop(lambda carry: carry[-1], step, first)[0]
