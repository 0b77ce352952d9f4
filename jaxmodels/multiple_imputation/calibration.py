"""Intercepts that keep drawn coefficients true to how often each value was observed.

Coefficients are drawn from a normal about their mode. Where events are few, that noise passes
through a convex link and multiplies them: by eight, for 5 events and 33 coefficients. In the exact
posterior the intercept falls to make up for it. So here it is moved until the expected counts in
the observed rows change only by the draw's first-order effect, which is their sampling error.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

SCALINGS = 8


def count_shift(
    fitted: Float[Array, "n"], drawn: Float[Array, "n"], observed: Bool[Array, "n"]
) -> Float[Array, ""]:
    """What to add to `drawn` log rates, given those at the mode."""
    at_mode = jnp.where(observed, jnp.exp(fitted), 0.0)
    wanted = jnp.log(at_mode.sum()) + at_mode @ (drawn - fitted) / at_mode.sum()
    return wanted - jnp.log(jnp.where(observed, jnp.exp(drawn), 0.0).sum())


def level_shifts(
    fitted: Float[Array, "others n"], drawn: Float[Array, "others n"], observed: Bool[Array, "n"]
) -> Float[Array, "others"]:
    """What to add to `drawn` log odds against the first level, by proportional scaling."""
    fitted, drawn = (jnp.pad(index, ((1, 0), (0, 0))) for index in (fitted, drawn))
    at_mode, at_draw = jax.nn.softmax(fitted, axis=0), jax.nn.softmax(drawn, axis=0)
    move, rows = drawn - fitted, 1.0 * observed
    totals = at_mode @ rows
    wanted = totals * jnp.exp((at_mode * (move - (at_mode * move).sum(axis=0))) @ rows / totals)

    def scale(_: Array, factors: Array) -> Array:
        return wanted / (at_draw @ (rows / (factors @ at_draw)))

    factors = jax.lax.fori_loop(0, SCALINGS, scale, jnp.ones(len(fitted)))
    return jnp.log(factors[1:] / factors[0])
