"""Changes of variable that give the target scales near one.

Kernels run on a whitened vector z. For a linear map x = centre + Lz this is the same as
preconditioning the kernel with LL', and it lets every kernel share every preconditioner.
`place` gives x and the log of the Jacobian, up to a constant; `whiten` is its inverse, in NumPy.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from samplers.aliases import AnyArray

Moments = Callable[[Array, Array], tuple[Array, Array]]  # `Target.latent_moments`, with its data


class Linear(NamedTuple):
    """`root` is a matrix (dense) or a vector (diagonal)."""

    centre: AnyArray
    root: AnyArray

    def place(self, z: Array, moments: Moments) -> tuple[Array, AnyArray]:
        return self.centre + (self.root @ z if self.root.ndim == 2 else self.root * z), 0.0

    def whiten(self, x: np.ndarray) -> np.ndarray:
        shift = x - self.centre
        return np.linalg.solve(self.root, shift.T).T if self.root.ndim == 2 else shift / self.root


class Arrowhead(NamedTuple):
    """Dense among the globals, diagonal among the latent values, and linear between the two."""

    globals: Linear
    latent: Linear
    coupling: AnyArray  # (globals, latent): how each latent mean moves with each global

    def place(self, z: Array, moments: Moments) -> tuple[Array, AnyArray]:
        n_global = len(self.coupling)
        head, _ = self.globals.place(z[:n_global], moments)
        tail, _ = self.latent.place(z[n_global:], moments)
        return jnp.concatenate([head, tail + (head - self.globals.centre) @ self.coupling]), 0.0

    def whiten(self, x: np.ndarray) -> np.ndarray:
        head, tail = np.split(x, [len(self.coupling)], axis=-1)
        tail = tail - (head - self.globals.centre) @ self.coupling
        return np.concatenate([self.globals.whiten(head), self.latent.whiten(tail)], axis=-1)


class Standardised(NamedTuple):
    """Each latent value in units of its conditional mean and SD, which follow the globals."""

    globals: Linear
    reference: AnyArray

    def place(self, z: Array, moments: Moments) -> tuple[Array, AnyArray]:
        n_global = len(self.globals.centre)
        head, _ = self.globals.place(z[:n_global], moments)
        mean, sd = moments(head, self.reference)
        return jnp.concatenate([head, mean + sd * z[n_global:]]), jnp.sum(jnp.log(sd))


Preconditioner = Linear | Arrowhead | Standardised
