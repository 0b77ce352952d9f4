"""A sampler, a target and a preconditioner, joined into what the runner runs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from samplers.aliases import AnyArray, PyTree, UserFunction
from samplers.kernels.base import Kernel, Sampler
from samplers.kernels.gimala import Gimala
from samplers.kernels.manifold import SimplifiedManifoldMala
from samplers.precision import LONG, narrow_data, narrowed
from samplers.preconditioners import Preconditioner
from samplers.target import Target, call_with_data

Data = tuple[Preconditioner, PyTree]  # with the user's data


@dataclass(frozen=True)
class Whitened:
    """The transition on whitened vectors. `to_natural` maps a position to what is observed."""

    target: Target
    sampler: Sampler
    keep: UserFunction | None
    in_float32: bool = False
    # A checkpoint holds a digest of the other fields' repr, which must stay as it is.
    to_natural: Callable[[PyTree], PyTree] | None = field(default=None, repr=False)

    @property
    def target_acceptance(self) -> float:
        return self.sampler.target_acceptance

    @property
    def starts_by_stepping(self) -> bool:
        return getattr(self.sampler, "starts_by_stepping", False)

    @property
    def reports_moves(self) -> bool:
        return isinstance(self.sampler, Gimala)

    def in_precision(self, data: Data, starts: np.ndarray) -> tuple[Data, np.ndarray]:
        if not self.in_float32:
            return data, starts
        return narrow_data(data), np.stack(narrow_data(list(starts)))

    def kernel(self, data: Data, step_size: Array) -> Kernel:
        sampler, layout = self.sampler, self.target.layout
        if self.in_float32 and layout.size >= LONG:
            step_size = step_size.astype("float32")

        def with_data(function: Callable[[Array, Data], PyTree]) -> Callable[[Array], PyTree]:
            return lambda z: (narrowed(function) if self.in_float32 else function)(z, data)

        if not isinstance(sampler, SimplifiedManifoldMala):
            return sampler.build(with_data(self), step_size)
        # The user's metric comes with a preconditioner that only shifts, so it needs no mapping.
        own = with_data(partial(self._call, sampler.metric)) if callable(sampler.metric) else None
        return sampler.build(with_data(self), step_size, layout.n_global, own)

    def __call__(self, z: Array, data: Data) -> Array:
        """The log-density of the whitened vector."""
        x, log_jacobian = self._place(z, data)
        return self.target(x, data[1]) + log_jacobian

    def observe(self, position: Array, data: Data) -> tuple[PyTree, Array]:
        return (narrowed(self._observe) if self.in_float32 else self._observe)(position, data)

    def _observe(self, z: Array, data: Data) -> tuple[PyTree, Array]:
        x, _ = self._place(z, data)
        natural = self.target.layout.unflatten(x)
        if self.to_natural:
            natural = self.to_natural(natural)
            x = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(natural)], dtype=float)
        return (call_with_data(self.keep, natural, data[1]) if self.keep else natural), x

    def _call(self, function: UserFunction, z: Array, data: Data) -> PyTree:
        x, _ = self._place(z, data)
        return call_with_data(function, self.target.layout.unflatten(x), data[1])

    def _place(self, z: Array, data: Data) -> tuple[Array, AnyArray]:
        preconditioner, user_data = data
        return preconditioner.place(z, partial(self.target.latent_moments, data=user_data))
