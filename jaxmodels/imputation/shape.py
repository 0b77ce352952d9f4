"""Errors that are skewed and heavy-tailed: the sinh-arcsinh law of Jones and Pewsey (2009).

    y = sinh(tails · (asinh(z) + skew)),   z ~ N(0, 1)

It is normal when `skew` is 0 and `tails` is 1. An error is y less its mean, over its SD, so that
an equation's coefficients and SD mean what they do with normal errors.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# The trapezium rule in asinh(z), which gives y's moments to rounding.
_ANGLES = np.linspace(-3.2, 3.2, 49)
_DENSITY = np.cosh(_ANGLES) * np.exp(-(np.sinh(_ANGLES) ** 2) / 2)
_SHARES = _DENSITY / _DENSITY.sum()


class SinhArcsinh(NamedTuple):
    """One error's law, with the `mean` and the `sd` of y."""

    skew: Any
    tails: Any
    mean: Any
    sd: Any

    @classmethod
    def each(cls, skews: Array, tails: Array) -> list["SinhArcsinh"]:
        growth = jnp.exp(tails[:, None] * (_ANGLES + skews[:, None]))
        values = (growth - 1 / growth) / 2
        means = values @ _SHARES
        sds = jnp.sqrt(values**2 @ _SHARES - means**2)
        return [cls(*own) for own in zip(skews, tails, means, sds, strict=True)]

    def from_normal(self, z: Array) -> Array:
        return (jnp.sinh(self.tails * (jnp.arcsinh(z) + self.skew)) - self.mean) / self.sd

    def to_normal(self, error: Array) -> tuple[Array, Array]:
        """The error's z, and the derivative of that by the error."""
        angle, slope = _asinh_and_slope(self.mean + self.sd * error)
        growth = jnp.exp(angle * (1 / self.tails) - self.skew)
        fall = 1 / (growth + 1e-300)  # or XLA would take a second exponential
        return (growth - fall) / 2, (growth + fall) * slope * (self.sd / self.tails / 2)


class Shape(NamedTuple):
    """The laws of a survey's errors. A proxy's log SD rises by its `noise_slopes` with c*."""

    outcome: SinhArcsinh
    proxies: list[SinhArcsinh]
    noise_slopes: Any


@jax.custom_jvp
def _asinh_and_slope(y: Array) -> tuple[Array, Array]:
    """With one logarithm, which is a third of the cost of JAX's own."""
    slope = jax.lax.rsqrt(1 + y * y)
    size = jnp.log(jnp.abs(y) + (1 + y * y) * slope)
    return jnp.where(y < 0, -size, size), slope


@_asinh_and_slope.defjvp
def _differentiate(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (y,), (change,) = primals, tangents
    angle, slope = _asinh_and_slope(y)
    return (angle, slope), (slope * change, -y * slope**3 * change)
