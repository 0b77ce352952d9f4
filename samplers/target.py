"""A log-density over a pytree, seen as a function of one flat vector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath, PyTreeDef
from jaxtyping import Array, Float

from samplers.aliases import AnyArray, PyTree, UserFunction
from samplers.errors import SamplerError


@dataclass(frozen=True)
class Layout:
    """Where each leaf of a position sits in the flat vector. Latent values come last."""

    tree: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    offsets: tuple[int, ...]
    size: int
    n_global: int

    @classmethod
    def of(cls, position: PyTree, latent: Sequence[str] = ()) -> "Layout":
        entries, tree = jax.tree.flatten_with_path(position)
        owners = [_top_level_name(path) for path, _ in entries]
        for name in latent:
            if name not in owners:
                known = sorted({owner for owner in owners if owner})
                raise SamplerError(f"latent names {name!r}, but init has only {known}.")
        shapes = tuple(np.shape(leaf) for _, leaf in entries)
        sizes = [math.prod(shape) for shape in shapes]
        offsets, end = [0] * len(sizes), 0
        for leaf in sorted(range(len(sizes)), key=lambda leaf: owners[leaf] in latent):
            offsets[leaf], end = end, end + sizes[leaf]
        n_global = sum(
            size for size, owner in zip(sizes, owners, strict=True) if owner not in latent
        )
        if n_global == 0:
            raise SamplerError("init needs at least one value that is not latent.")
        return cls(tree, shapes, tuple(offsets), end, n_global)

    def flatten(self, position: PyTree) -> np.ndarray:
        flat = np.empty(self.size)
        for offset, leaf in zip(self.offsets, jax.tree.leaves(position), strict=True):
            flat[offset : offset + np.size(leaf)] = np.ravel(np.asarray(leaf))
        return flat

    def unflatten(self, flat: AnyArray) -> PyTree:
        """The pytree that `flat` holds; leading axes are kept."""
        # Splitting first keeps each global's gradient from being padded to the whole length.
        head, tail = flat[..., : self.n_global], flat[..., self.n_global :]
        leaves = []
        for offset, shape in zip(self.offsets, self.shapes, strict=True):
            part, start = (
                (head, offset) if offset < self.n_global else (tail, offset - self.n_global)
            )
            leaf = part[..., start : start + math.prod(shape)]
            leaves.append(leaf.reshape(flat.shape[:-1] + shape))
        return jax.tree.unflatten(self.tree, leaves)


@dataclass(frozen=True)
class Target:
    """The user's log-density on flat vectors.

    Equal targets share compiled programs, which is why the data are an argument and not a field.
    """

    logdensity: UserFunction
    layout: Layout
    conditional: UserFunction | None = None
    newton_steps: int = 2

    def __call__(self, flat: Float[Array, "size"], data: PyTree) -> Float[Array, ""]:
        return _evaluate(self, flat, data)

    def latent_moments(
        self, head: Float[Array, "g"], latent: Float[Array, "n"], data: PyTree
    ) -> tuple[Float[Array, "n"], Float[Array, "n"]]:
        """Each latent value's mean and SD given the globals `head`.

        They come from `conditional`, or else from Newton steps that start at `latent`; one step
        is exact for a Gaussian model. An error here slows the chain but cannot bias it, since
        this only defines a change of variable.
        """
        if self.conditional is not None:
            position = self.layout.unflatten(jnp.concatenate([head, latent]))
            moments = call_with_data(self.conditional, position, data)
            mean, sd = (jnp.concatenate([*map(jnp.ravel, jax.tree.leaves(m))]) for m in moments)
            if not mean.shape == sd.shape == latent.shape:
                raise SamplerError(
                    "conditional must return (means, SDs), shaped like the latent values."
                )
            return mean, sd
        gradient = jax.grad(lambda latent: self(jnp.concatenate([head, latent]), data))
        for _ in range(self.newton_steps):
            slope, curvature = jax.jvp(gradient, (latent,), (jnp.ones_like(latent),))
            precision = jnp.maximum(jnp.abs(curvature), 1e-30)
            latent = latent + slope / precision
        return latent, jax.lax.rsqrt(precision)


@partial(jax.jit, static_argnums=0)  # so that every program shares one trace of the density
def _evaluate(target: Target, flat: Array, data: PyTree) -> Array:
    value = call_with_data(target.logdensity, target.layout.unflatten(flat), data)
    if np.shape(value) != ():
        raise SamplerError(
            f"logdensity must return one number, but returned shape {np.shape(value)}. "
            "Sum over the terms."
        )
    return value


def call_with_data(function: UserFunction, position: PyTree, data: PyTree) -> PyTree:
    """Users' functions take the data as a second argument only if there are any."""
    return function(position) if data is None else function(position, data)


def _top_level_name(path: KeyPath) -> str | None:
    return getattr(path[0], "key", getattr(path[0], "name", None)) if path else None
