"""A log-density over a pytree, seen as a function of one flat vector."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from samplers.errors import SamplerError


@dataclass(frozen=True)
class Layout:
    """Where each leaf of a position sits in the flat vector. Latent values come last."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    offsets: tuple[int, ...]
    size: int
    n_global: int

    @classmethod
    def of(cls, position: Any, latent: Sequence[str] = ()) -> "Layout":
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

    def flatten(self, position: Any) -> np.ndarray:
        flat = np.empty(self.size)
        for offset, leaf in zip(self.offsets, jax.tree.leaves(position), strict=True):
            flat[offset : offset + np.size(leaf)] = np.ravel(np.asarray(leaf))
        return flat

    def unflatten(self, flat: Any) -> Any:
        """The pytree that `flat` holds; leading axes are kept."""
        leaves = [
            flat[..., offset : offset + math.prod(shape)].reshape(flat.shape[:-1] + shape)
            for offset, shape in zip(self.offsets, self.shapes, strict=True)
        ]
        return jax.tree.unflatten(self.tree, leaves)


@dataclass(frozen=True)
class Target:
    """The user's log-density on flat vectors.

    Equal targets share compiled programs, which is why the data are an argument and not a field.
    """

    logdensity: Callable[..., Any]
    layout: Layout

    def __call__(self, flat: Float[Array, "size"], data: Any) -> Float[Array, ""]:
        value = call_with_data(self.logdensity, self.layout.unflatten(flat), data)
        if np.shape(value) != ():
            raise SamplerError(
                f"logdensity must return one number, but returned shape {np.shape(value)}. "
                "Sum over the terms."
            )
        return value


def call_with_data(function: Callable[..., Any], position: Any, data: Any) -> Any:
    """Users' functions take the data as a second argument only if there are any."""
    return function(position) if data is None else function(position, data)


def _top_level_name(path: tuple[Any, ...]) -> str | None:
    return getattr(path[0], "key", getattr(path[0], "name", None)) if path else None
