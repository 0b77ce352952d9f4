"""Position-dependent metrics for manifold MALA, and the divergence of their inverses.

Every metric is an arrowhead G = [[A, B], [B', diag(D)]]: dense among its first `head` coordinates
and diagonal among the rest. A dense metric is all head, and a diagonal one has none. No matrix
over the rest is ever formed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from samplers.aliases import PyTree
from samplers.errors import SamplerError

Vector = Float[Array, "size"]
Blocks = tuple[Array, Array, Array]  # A, B and D
PROBE_NUMBERS = 2**22  # in the directions that are differentiated at once


class Metric(NamedTuple):
    """G made positive definite: D and the eigenvalues of A − BD⁻¹B' become √(λ² + floor²).

    Its inverse is Λ = Σ v v' / eigenvalue over the rows v of `directions`, plus 1/`rest` on the
    rest of the diagonal.
    """

    axes: Float[Array, "head head"]  # eigenvectors, as rows
    eigenvalues: Float[Array, "head"]
    coupling: Float[Array, "head rest"]  # −axes · B / D: how the rest moves along each axis
    rest: Float[Array, "rest"]

    @property
    def directions(self) -> Float[Array, "head size"]:
        return jnp.concatenate([self.axes, self.coupling], axis=1)

    def combine(self, along_axes: Float[Array, "head"], rest: Float[Array, "rest"]) -> Vector:
        return jnp.concatenate([along_axes @ self.axes, along_axes @ self.coupling + rest])

    def solve(self, vector: Vector) -> Vector:
        """Λ times the vector."""
        head, rest = jnp.split(vector, [len(self.axes)])
        along_axes = self.axes @ head + self.coupling @ rest
        return self.combine(along_axes / self.eigenvalues, rest / self.rest)

    def colour(self, normals: Vector) -> Vector:
        """A draw from N(0, Λ). The root is symmetric, so rounding cannot rotate it."""
        head, rest = jnp.split(normals, [len(self.axes)])
        along_axes = self.axes @ head / jnp.sqrt(self.eigenvalues)
        return self.combine(along_axes, rest / jnp.sqrt(self.rest))

    def log_normal(self, shift: Vector) -> Float[Array, ""]:
        """The log-density of N(0, Λ), less its constant."""
        head, rest = jnp.split(shift, [len(self.axes)])
        along_axes = self.axes @ head
        errors = jnp.concatenate([along_axes, rest - along_axes @ self.coupling])
        precisions = jnp.concatenate([self.eigenvalues, self.rest])
        return jnp.sum(jnp.log(precisions) - precisions * errors**2, dtype=float) / 2


class Softened(NamedTuple):
    """A metric, with the eigenvalues and the diagonal that it had before they were softened."""

    metric: Metric
    eigenvalues: Float[Array, "head"]
    rest: Float[Array, "rest"]


def soften(head: Array, border: Array, diagonal: Array, floor: float) -> Softened:
    rest = jnp.hypot(diagonal, floor)
    values, axes = diagonal[:0], head
    if len(head):
        values, vectors = jnp.linalg.eigh(head - (border / rest) @ border.T)
        axes = vectors.T
    metric = Metric(axes, jnp.hypot(values, floor), -(axes @ border) / rest, rest)
    return Softened(metric, values, diagonal)


@dataclass(frozen=True)
class Curvature:
    """Minus the Hessian, softened. Values past `n_global` are independent given those before."""

    logdensity: Callable[[Array], Array]
    n_global: int
    is_diagonal: bool
    floor: float

    def at(self, x: Vector) -> Softened:
        # One product gives the latent values' whole diagonal, and one more each global's row.
        cut, (_, times) = self.n_global, jax.linearize(self._slope, x)
        if self.is_diagonal:
            return soften(*_as_blocks(_diagonal(times, x, cut), len(x)), self.floor)
        rows = _over(lambda k: times(_unit(k, x)), jnp.arange(cut), x)
        latent = times(_past(cut, x))[cut:] if cut < len(x) else x[:0]
        return soften(rows[:, :cut], rows[:, cut:], latent, self.floor)

    def divergence(self, x: Vector, found: Softened) -> Vector:
        """Σ_j ∂Λ_ij/∂x_j, from about as many third derivatives as the metric took second ones.

        The third derivatives T are symmetric, so T(·, v, v) along each direction holds all that is
        needed. Eigenvectors are not differentiated, so repeated eigenvalues do no harm.
        """

        def third(first: Vector, second: Vector) -> Vector:
            return jax.jvp(lambda x: jax.jvp(self._slope, (x,), (first,))[1], (x,), (second,))[1]

        metric, cut = found.metric, self.n_global
        rest_slope = -found.rest / metric.rest**3  # of 1 / softened(D)
        if self.is_diagonal:
            return rest_slope * _diagonal(lambda v: third(v, v), x, cut)

        directions, size = metric.directions, metric.eigenvalues
        bends = _over(lambda v: third(v, v), directions, x)
        along = bends @ directions.T  # [b, a]: the Schur complement's entry (a, b), along b
        if cut == len(x):
            return metric.combine(jnp.sum(_secants(found) * along, axis=0), x[:0])

        latent = _past(cut, x)
        own = third(latent, latent)[cut:]
        crossed = _over(lambda v: third(v, latent)[cut:], directions, x)
        # Softening D keeps the directions from being exactly those that cancel its changes.
        excess = (rest_slope * metric.rest + 1 / metric.rest) * metric.coupling
        along -= (crossed * excess * metric.rest) @ metric.coupling.T
        spreading = excess @ own - crossed @ (1 / metric.rest)
        turning = (1 / size) @ (excess * crossed - bends[:, cut:] / metric.rest)
        return metric.combine(
            jnp.sum(_secants(found) * along, axis=0) + spreading / size, turning + rest_slope * own
        )

    def _slope(self, x: Vector) -> Vector:
        return -jax.grad(self.logdensity)(x)


@dataclass(frozen=True)
class OwnMetric:
    """The user's `function(x)`. Negative eigenvalues count by their sizes."""

    function: Callable[[Array], PyTree]
    n_global: int

    def at(self, x: Vector) -> Softened:
        return soften(*self._blocks(x), 0.0)

    def divergence(self, x: Vector, found: Softened) -> Vector:
        """−Λ Σ (∂G along v) v / eigenvalue, over the directions v that make up Λ.

        One derivative serves all latent values, as each one's entries depend on no other.
        """

        def change(along: Vector, vector: Vector) -> Vector:
            head, border, diagonal = jax.jvp(self._blocks, (x,), (along,))[1]
            first, rest = jnp.split(vector, [len(head)])
            return jnp.concatenate([head @ first + border @ rest, first @ border + diagonal * rest])

        metric, cut = found.metric, self.n_global
        if not len(metric.axes):
            return -_diagonal(lambda v: change(v, v), x, cut) / metric.rest**2
        total = (1 / metric.eigenvalues) @ _over(lambda v: change(v, v), metric.directions, x)
        if len(metric.rest):
            total += change(_past(cut, x), jnp.pad(1 / metric.rest, (cut, 0)))
        return -metric.solve(total)

    def _blocks(self, x: Vector) -> Blocks:
        given, cut, size = self.function(x), self.n_global, len(x)
        parts = [jnp.asarray(p, x.dtype) for p in (given if isinstance(given, tuple) else [given])]
        shapes = [part.shape for part in parts]
        if shapes in ([(size,)], [(size, size)]):
            return _as_blocks(parts[0], size)
        if shapes == [(cut, cut), (cut, size - cut), (size - cut,)]:
            return parts[0], parts[1], parts[2]
        raise SamplerError(
            f"metric must return a diagonal of {size} numbers, a {size} × {size} matrix, or with "
            "latent values a tuple (globals × globals, globals × latent, latent diagonal), but "
            f"returned shapes {shapes}."
        )


def _secants(found: Softened) -> Float[Array, "head head"]:
    """Divided differences of 1 / softened(λ), in a form that holds where two λ are equal."""
    raw, size = found.eigenvalues, found.metric.eigenvalues
    return -(raw + raw[:, None]) / (size * size[:, None] * (size + size[:, None]))


def _as_blocks(given: Array, size: int) -> Blocks:
    empty = jnp.zeros((0, size), given.dtype)
    return (empty[:, :0], empty, given) if given.ndim == 1 else (given, empty.T, given[0, :0])


def _diagonal(function: Callable[[Vector], Vector], x: Vector, cut: int) -> Vector:
    """Entry i of the function of the i-th unit vector. Those past `cut` share one call."""
    head = _over(lambda k: function(_unit(k, x))[k], jnp.arange(cut), x)
    return jnp.concatenate([head, function(_past(cut, x))[cut:]]) if cut < len(x) else head


def _over(function: Callable[[Array], Array], probes: Array, x: Vector) -> Array:
    """`vmap`, in whole batches that fit in memory. A remainder would be compiled a second time."""
    count = len(probes)
    batches = min(count, -(-count * len(x) // PROBE_NUMBERS))
    if batches == 1:
        return jax.vmap(function)(probes)
    rows = jnp.arange(batches * -(-count // batches)).clip(max=count - 1).reshape(batches, -1)
    found = jax.lax.map(lambda some: jax.vmap(function)(probes[some]), rows)
    return found.reshape(rows.size, *found.shape[2:])[:count]


def _unit(index: Array, x: Vector) -> Vector:
    return (jnp.arange(len(x)) == index).astype(x.dtype)


def _past(cut: int, x: Vector) -> Vector:
    return (jnp.arange(len(x)) >= cut).astype(x.dtype)
