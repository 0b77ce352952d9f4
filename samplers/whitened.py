"""A sampler, a target and a preconditioner, joined into what the runner runs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from jaxtyping import Array

from samplers.kernels.base import Kernel, Sampler
from samplers.target import Target, call_with_data


@dataclass(frozen=True)
class Whitened:
    """The transition on whitened vectors. Its data are (preconditioner, the user's data)."""

    target: Target
    sampler: Sampler
    keep: Callable[..., Any] | None

    @property
    def target_acceptance(self) -> float:
        return self.sampler.target_acceptance

    def kernel(self, data: tuple[Any, Any], step_size: Array) -> Kernel:
        preconditioner, user_data = data
        moments = partial(self.target.latent_moments, data=user_data)

        def whitened_logdensity(z: Array) -> Array:
            x, log_jacobian = preconditioner.place(z, moments)
            return self.target(x, user_data) + log_jacobian

        return self.sampler.build(whitened_logdensity, step_size)

    def observe(self, position: Array, data: tuple[Any, Any]) -> tuple[Any, Array]:
        preconditioner, user_data = data
        x, _ = preconditioner.place(position, partial(self.target.latent_moments, data=user_data))
        natural = self.target.layout.unflatten(x)
        return (call_with_data(self.keep, natural, user_data) if self.keep else natural), x
