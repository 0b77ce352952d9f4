"""The standard normal's log-CDF and its truncated draws, exact however far into the tails."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, PRNGKeyArray

FAR = 30.0  # tail areas underflow soon after this, and the series for Mills' ratio takes over
ROOT_TWO, ROOT_TWO_PI = math.sqrt(2), math.sqrt(2 * math.pi)


def upper_tail(x: Array) -> Array:
    return erfc(x / ROOT_TWO) / 2


def _far_mills_ratio(x: Array) -> Array:
    """The upper tail's area over the density, to machine precision for x beyond `FAR`."""
    series, inverse_square = jnp.ones_like(x), 1 / x**2
    for odd in (11, 9, 7, 5, 3, 1):
        series = 1 - odd * inverse_square * series
    return series / x


def _log_cdf_and_slope(x: Array) -> tuple[Array, Array]:
    far = x < -FAR
    area = jnp.where(far, _far_mills_ratio(-x) / ROOT_TWO_PI, upper_tail(-x))
    density = jnp.where(far, 1.0, jnp.exp(-(x**2) / 2)) / ROOT_TWO_PI
    return jnp.log(area) - jnp.where(far, x**2 / 2, 0.0), density / area


@jax.custom_jvp
def log_cdf(x: Array) -> Array:
    """`log_ndtr`, with one logarithm where JAX's takes several for each of three ranges."""
    return _log_cdf_and_slope(x)[0]


@log_cdf.defjvp
def _log_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_cdf(*primals), _log_cdf_slope(*primals) * tangents[0]


@jax.custom_jvp
def _log_cdf_slope(x: Array) -> Array:
    return _log_cdf_and_slope(x)[1]


@_log_cdf_slope.defjvp
def _slope_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    slope = _log_cdf_slope(*primals)
    return slope, -slope * (slope + primals[0]) * tangents[0]


def exceeding(share: Array, lower: Array, upper: Array | None = None) -> Array:
    """The value exceeded by `share` of a standard normal that is truncated to (lower, upper).

    Working with upper tails keeps full precision provided that lower + upper ≥ 0.
    """
    area = share * upper_tail(lower)
    if upper is not None:
        area += (1 - share) * upper_tail(upper)
    far = lower > FAR

    def refine(_: Any, x: Array) -> Array:
        # Solves log tail(x) = log(rest · tail(lower)). Each round gains a factor of x² ≥ 900.
        rest, mills = share, _far_mills_ratio(lower)
        if upper is not None:
            fall = jnp.exp((lower - upper) * (lower + upper) / 2)
            rest += (1 - share) * fall * _far_mills_ratio(upper) / mills
        shrink = _far_mills_ratio(jnp.where(jnp.isfinite(x), jnp.maximum(x, lower), lower)) / mills
        return jnp.where(far, jnp.sqrt(lower**2 + 2 * jnp.log(shrink / rest)), x)

    # A loop of no rounds costs nothing, even under `vmap`, where a `cond` would run both sides.
    x = jax.lax.fori_loop(0, jnp.where(far.any(), 5, 0), refine, -ndtri(area))
    return jnp.clip(x, lower, upper)


def open_uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Uniform draws that are never 0 or 1."""
    return jax.random.uniform(key, shape) + 2.0**-53


def truncated_normal(key: PRNGKeyArray, lower: Array, upper: Array | None = None) -> Array:
    """One standard normal draw for each interval. Bounds may be infinite."""
    if upper is None:
        return exceeding(open_uniform(key, lower.shape), lower)
    lower, upper = jnp.broadcast_arrays(lower, upper)
    mirrored = lower < -upper
    near, beyond = jnp.where(mirrored, -upper, lower), jnp.where(mirrored, -lower, upper)
    x = exceeding(open_uniform(key, lower.shape), near, beyond)
    return jnp.where(mirrored, -x, x)
