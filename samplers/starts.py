"""Starts that the user gives, one for each chain."""

from functools import partial

import jax
import numpy as np
from jaxtyping import Array

from samplers.aliases import PyTree
from samplers.errors import SamplerError
from samplers.geometry import Geometry
from samplers.hardware import QUICK_COMPILE
from samplers.preconditioners import Standardised
from samplers.target import Target


def require_like(init: PyTree, starts: PyTree, chains: int) -> None:
    """Refuse anything but a list with a position like `init` for each chain."""
    if not isinstance(starts, list | tuple | np.ndarray):
        raise SamplerError("starts must be a list with a position like init for each chain.")
    if len(starts) != chains:
        raise SamplerError(f"starts has {len(starts)} positions, but chains is {chains}.")
    wanted = jax.tree.map(np.shape, init)
    for chain, start in enumerate(starts):
        if (found := jax.tree.map(np.shape, start)) != wanted:
            raise SamplerError(f"starts[{chain}] has shapes {found}, but init has {wanted}.")


def start_at(points: np.ndarray, geometry: Geometry, target: Target, data: PyTree) -> Geometry:
    """The geometry with its starts at these flat positions."""
    preconditioner, cut = geometry.preconditioner, target.layout.n_global
    reference = preconditioner.reference if isinstance(preconditioner, Standardised) else None
    values, moments = jax.device_get(_examine(target, points, reference, data))
    if len(outside := np.flatnonzero(~np.isfinite(values))):
        raise SamplerError(
            f"The log-density is {values[outside[0]]} at starts[{outside[0]}]. Start every chain "
            "inside the support."
        )
    if not isinstance(preconditioner, Standardised):
        return geometry._replace(starts=preconditioner.whiten(points))
    head, (mean, sd) = preconditioner.globals.whiten(points[:, :cut]), moments
    return geometry._replace(starts=np.hstack([head, (points[:, cut:] - mean) / sd]))


@partial(jax.jit, static_argnums=0, compiler_options=QUICK_COMPILE)
def _examine(
    target: Target, points: Array, reference: Array | None, data: PyTree
) -> tuple[Array, tuple[Array, Array] | None]:
    """Each point's log-density and, given a `reference`, its latent values' means and SDs."""

    def at(x: Array) -> tuple[Array, tuple[Array, Array] | None]:
        head = x[: target.layout.n_global]
        moments = None if reference is None else target.latent_moments(head, reference, data)
        return target(x, data), moments

    return jax.vmap(at)(points)
