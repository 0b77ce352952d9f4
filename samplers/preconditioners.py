"""Changes of variable that give the target scales near one.

Kernels run on a whitened vector z. For a linear map x = centre + Lz this is the same as
preconditioning the kernel with LL', and it lets every kernel share every preconditioner.
`place` gives x and the log of the Jacobian, up to a constant; `whiten` is its inverse, in NumPy.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Flat = Callable[[Array], Array]


class Linear(NamedTuple):
    """`root` is a matrix (dense) or a vector (diagonal)."""

    centre: Any
    root: Any

    def place(self, z: Array, logdensity: Flat) -> tuple[Array, Any]:
        return self.centre + (self.root @ z if self.root.ndim == 2 else self.root * z), 0.0

    def whiten(self, x: np.ndarray) -> np.ndarray:
        shift = x - self.centre
        return np.linalg.solve(self.root, shift.T).T if self.root.ndim == 2 else shift / self.root


class Arrowhead(NamedTuple):
    """Dense among the globals, diagonal among the latent values, and linear between the two."""

    globals: Linear
    latent: Linear
    coupling: Any  # (globals, latent): how each latent mean moves with each global

    def place(self, z: Array, logdensity: Flat) -> tuple[Array, Any]:
        n_global = len(self.coupling)
        head, _ = self.globals.place(z[:n_global], logdensity)
        tail, _ = self.latent.place(z[n_global:], logdensity)
        return jnp.concatenate([head, tail + (head - self.globals.centre) @ self.coupling]), 0.0

    def whiten(self, x: np.ndarray) -> np.ndarray:
        head, tail = np.split(x, [len(self.coupling)], axis=-1)
        tail = tail - (head - self.globals.centre) @ self.coupling
        return np.concatenate([self.globals.whiten(head), self.latent.whiten(tail)], axis=-1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Standardised:
    """Each latent value in units of its conditional mean and SD, which follow the globals."""

    globals: Linear
    reference: Any
    newton_steps: int = field(metadata={"static": True})

    def place(self, z: Array, logdensity: Flat) -> tuple[Array, Any]:
        n_global = len(self.globals.centre)
        head, _ = self.globals.place(z[:n_global], logdensity)
        mean, sd = conditional_moments(logdensity, head, self.reference, self.newton_steps)
        return jnp.concatenate([head, mean + sd * z[n_global:]]), jnp.sum(jnp.log(sd))


def conditional_moments(
    logdensity: Flat, head: Float[Array, "g"], latent: Float[Array, "n"], newton_steps: int
) -> tuple[Float[Array, "n"], Float[Array, "n"]]:
    """Each latent value's mean and SD given the globals, by Newton steps from `latent`.

    One step is exact for a Gaussian model. Elsewhere any error slows the chain but cannot bias
    it, since this only defines a change of variable.
    """
    gradient = jax.grad(lambda latent: logdensity(jnp.concatenate([head, latent])))
    for _ in range(newton_steps):
        slope, curvature = jax.jvp(gradient, (latent,), (jnp.ones_like(latent),))
        precision = jnp.maximum(jnp.abs(curvature), 1e-30)
        latent = latent + slope / precision
    return latent, jax.lax.rsqrt(precision)
