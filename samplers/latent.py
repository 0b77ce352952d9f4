"""Geometry of models with a few globals and many conditionally independent latent values.

Their joint mode is often degenerate (a variance of zero, with every latent value on its mean), so
the globals are centred on the mode of the Laplace marginal. No n × n matrix is formed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from samplers.aliases import PyTree, UserFunction
from samplers.batches import map_in_batches
from samplers.curvature import Surface
from samplers.devices import takes_gpu_route
from samplers.errors import SamplerError
from samplers.hardware import QUICK_COMPILE
from samplers.mode import Mode, find_mode
from samplers.target import Layout, Target, call_with_data

MOST_ROUNDS = 30


class LatentMode(NamedTuple):
    """The globals' marginal mode, and the latent values' conditional modes and SDs there."""

    globals: Mode
    mean: np.ndarray
    sd: np.ndarray


@dataclass(frozen=True)
class LaplaceMarginal:
    """The globals' log-density, with the latent values integrated out as if Gaussian."""

    target: Target

    def __call__(self, head: Array, data_and_reference: tuple[PyTree, Array]) -> Array:
        data, reference = data_and_reference
        mean, sd = self.target.latent_moments(head, reference, data)
        return self.target(jnp.concatenate([head, mean]), data) + jnp.sum(jnp.log(sd))


@dataclass(frozen=True)
class GivenMarginal:
    """The user's approximation to the globals' log-density, as a function of their vector."""

    function: UserFunction
    layout: Layout

    def __call__(self, head: Array, data_and_reference: tuple[PyTree, Array]) -> Array:
        data, reference = data_and_reference
        position = self.layout.unflatten(jnp.concatenate([head, reference]))
        return call_with_data(self.function, position, data)


def _standardise(
    target: Target, head: Array, normals: Array, reference: Array, data: PyTree
) -> tuple[Array, Array, Array]:
    """The log-density with each latent value `normals` SDs from its mean; those means and SDs."""
    mean, sd = target.latent_moments(head, reference, data)
    return target(jnp.concatenate([head, mean + sd * normals]), data), mean, sd


standardised_point = jax.jit(_standardise, static_argnums=0, compiler_options=QUICK_COMPILE)


@dataclass(frozen=True)
class _StandardisedValue:
    target: Target

    def __call__(self, point: Array, reference_and_data: tuple[Array, PyTree]) -> Array:
        head, normals = jnp.split(point, [self.target.layout.n_global])
        return _standardise(self.target, head, normals, *reference_and_data)[0]


def standardised_values(
    target: Target, heads: np.ndarray, normals: np.ndarray, reference: np.ndarray, data: PyTree
) -> np.ndarray:
    """The log-density of `standardised_point`, for each row of `heads` and `normals`."""
    if takes_gpu_route():
        alone = standardised_point.lower(target, heads[0], normals[0], reference, data)
        points = np.hstack([heads, normals])
        return map_in_batches(_StandardisedValue(target), points, (reference, data), alone)
    pairs = zip(heads, normals, strict=True)
    return np.array([standardised_point(target, *each, reference, data)[0] for each in pairs])


def find_marginal_mode(
    target: Target, marginal: UserFunction, data: PyTree, start: np.ndarray
) -> LatentMode:
    """As `find_latent_mode`, from the user's functions alone: the joint is not differentiated."""
    head, reference = np.split(start, [target.layout.n_global])
    surface = Surface(GivenMarginal(marginal, target.layout), (data, reference), len(head))
    surface.require_finite(head)
    mode = find_mode(surface, head)
    _, mean, sd = standardised_point(target, mode.position, 0 * reference, reference, data)
    return LatentMode(mode, np.asarray(mean), np.asarray(sd))


def find_latent_mode(target: Target, data: PyTree, start: np.ndarray) -> LatentMode:
    """Alternate between the latent values' conditional modes and the globals' marginal mode."""
    n_global = target.layout.n_global
    joint = Surface(target, data, target.layout.size)
    _require_diagonal_block(joint, start, n_global)
    marginal = LaplaceMarginal(target)
    head, reference = np.split(start, [n_global])
    reference, sd = _conditional_mode(joint, head, reference)
    for _ in range(1 if target.conditional else MOST_ROUNDS):
        mode = find_mode(Surface(marginal, (data, reference), n_global), head)
        head, previous = mode.position, reference
        reference, sd = _conditional_mode(joint, head, previous)
        if not mode.found or np.max(np.abs(reference - previous) / sd) < 0.05:
            break
    return LatentMode(mode, reference, sd)


def _conditional_mode(
    joint: Surface, head: np.ndarray, latent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    x = np.concatenate([head, latent])
    is_latent = 1.0 * (np.arange(len(x)) >= len(head))
    for _ in range(100):
        value, gradient = joint.value_and_gradient(x)
        precision = np.maximum(np.abs(joint.precision_times(x, is_latent)), 1e-30)
        step = is_latent * gradient / precision
        if np.max(step**2 * precision) < 1e-6:
            break
        lengths = (size for size in 0.5 ** np.arange(40) if joint.value(x + size * step) > value)
        length = next(lengths, None)
        if length is None:
            break
        x = x + length * step
    return x[len(head) :], precision[len(head) :] ** -0.5


def _require_diagonal_block(joint: Surface, x: np.ndarray, n_global: int) -> None:
    is_latent = 1.0 * (np.arange(len(x)) >= n_global)
    probe = is_latent * np.random.default_rng(0).uniform(1, 2, len(x))
    diagonal = joint.precision_times(x, is_latent)[n_global:]
    probed = joint.precision_times(x, probe)[n_global:] / probe[n_global:]
    if not np.allclose(probed, diagonal, rtol=1e-6, atol=1e-9 * np.abs(diagonal).max()):
        raise SamplerError(
            "The latent values depend on one another given the globals, so their block of the "
            "Hessian is not diagonal. Leave latent out, or name only independent values."
        )
