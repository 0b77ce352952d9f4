"""Values, gradients and Hessians from one compiled Hessian-vector product."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jaxtyping import Array

from samplers.aliases import AnyArray, PyTree
from samplers.batches import map_in_batches
from samplers.checkpoint import resumes_format_1
from samplers.devices import takes_gpu_route
from samplers.errors import SamplerError
from samplers.hardware import LOOP_COMPILE, QUICK_COMPILE

Density = Callable[[Array, PyTree], Array]
# `derivatives`, with its density and data.
Evaluate = Callable[[AnyArray, AnyArray], Sequence[AnyArray]]
# Of that, a point, and one item in JAX or a block of items in NumPy.
Reading = Callable[[Evaluate, AnyArray, AnyArray], PyTree]
QUICK_BELOW = 20_000  # numbers in the data and the position
# On a CPU, fewer evaluations than this are done before a batched program could be compiled.
MOST_ONE_BY_ONE = 400
# A call costs several times a small density's derivatives, so it takes a block of points in turn.
BLOCK_NUMBERS = 2**13
# Sizes at which NumPy's eigensolver wakes BLAS's threads, and LAPACK's plainest one does not.
NEEDLESSLY_THREADED = range(26, 91)


def derivatives(density: Density, x: Array, direction: Array, data: PyTree) -> tuple[Array, ...]:
    """The value, the gradient and the Hessian times `direction`."""
    value_and_grad = jax.value_and_grad(lambda x: density(x, data))
    (value, gradient), (_, product) = jax.jvp(value_and_grad, (x,), (direction,))
    return value, gradient, product


def _in_turn(
    density: Density, points: Array, directions: Array, count: Array, data: PyTree
) -> tuple[Array, ...]:
    """The `derivatives` for the first `count` rows. The other rows are left as they come."""
    if len(points) == 1:
        return tuple(part[None] for part in derivatives(density, points[0], directions[0], data))

    def fill(row: Array, filled: tuple[Array, ...]) -> tuple[Array, ...]:
        def put(whole: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(whole, part.astype(whole.dtype), row, 0)

        return jax.tree.map(put, filled, derivatives(density, points[row], directions[row], data))

    return jax.lax.fori_loop(0, count, fill, (points[:, 0], points, directions))


_optimised = jax.jit(_in_turn, static_argnums=0, compiler_options=LOOP_COMPILE)
_quick = jax.jit(_in_turn, static_argnums=0, compiler_options=QUICK_COMPILE)


def _at_point(evaluate: Evaluate, zero: AnyArray, point: AnyArray) -> Sequence[AnyArray]:
    return evaluate(point, zero)[:2]


def _row(evaluate: Evaluate, x: AnyArray, index: AnyArray) -> AnyArray:
    return -evaluate(x, 1.0 * (x.__array_namespace__().arange(len(x)) == index[..., None]))[2]


def _diagonal_entry(evaluate: Evaluate, x: AnyArray, index: AnyArray) -> AnyArray:
    row = _row(evaluate, x, index)
    return x.__array_namespace__().take_along_axis(row, index[..., None], axis=-1)[..., 0]


def _along(evaluate: Evaluate, x: AnyArray, direction: AnyArray) -> AnyArray:
    return -x.__array_namespace__().vecdot(direction, evaluate(x, direction)[2])


@dataclass(frozen=True)
class _OnDevice:
    """A reading of a density, as a value that compiled programs can be looked up by."""

    reading: Reading
    density: Density

    def __call__(self, item: Array, shared: tuple[Array, PyTree]) -> PyTree:
        x, data = shared
        return self.reading(partial(derivatives, self.density, data=data), x, item)


class Surface:
    """A hashable log-density `density(x, data)` with its data, for use from NumPy."""

    def __init__(self, density: Density, data: PyTree, size: int) -> None:
        numbers = size + sum(np.size(leaf) for leaf in jax.tree.leaves(data))
        self._program = _quick if numbers < QUICK_BELOW else _optimised
        self.density, self.data, self.size = density, jax.device_put(data), size
        in_blocks = numbers < QUICK_BELOW and not takes_gpu_route() and not resumes_format_1()
        self._width = max(1, BLOCK_NUMBERS // size) if in_blocks else 1

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, _ = self._evaluate(x, np.zeros(self.size))
        return float(value), gradient

    def value(self, x: np.ndarray) -> float:
        """The log-density, or minus infinity wherever it or its gradient is not finite."""
        return float(_inside(*self.value_and_gradient(x)))

    def values_and_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each row of `points`, with values as in `value`."""
        values, gradients = self._each(_at_point, np.zeros(self.size), points)
        return _inside(values, gradients), gradients

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.values_and_gradients(points)[0]

    def require_finite(self, start: np.ndarray) -> None:
        value, gradient = self.value_and_gradient(start)
        where = f"at the start, init = {np.array2string(start, threshold=8)}"
        if not np.isfinite(value):
            raise SamplerError(f"The log-density is {value} {where}. Start inside the support.")
        if not np.isfinite(gradient).all():
            raise SamplerError(
                f"The log-density's gradient is not finite {where}. Start elsewhere; or, if "
                "cells that hold NaN are masked with jnp.where, replace the NaN before computing "
                "with them."
            )

    def precision_times(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Minus the Hessian, times a vector."""
        return -self._evaluate(x, direction)[2]

    def precision_along(self, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Minus the second derivative along each row of `directions`."""
        return self._each(_along, x, directions)

    def precision_rows(self, x: np.ndarray, count: int) -> np.ndarray:
        """The first `count` rows of minus the Hessian."""
        return self._each(_row, x, np.arange(count))

    def precision_diagonal(self, x: np.ndarray, n_global: int) -> np.ndarray:
        """The diagonal of minus the Hessian, whose block past `n_global` must be diagonal.

        One product gives all of that block, and one more each of the other entries.
        """
        diagonal = self.precision_times(x, 1.0 * (np.arange(self.size) >= n_global))
        diagonal[:n_global] = self._each(_diagonal_entry, x, np.arange(n_global))
        return diagonal

    def _evaluate(self, x: np.ndarray, direction: np.ndarray) -> list[np.ndarray]:
        """The `derivatives`. Either argument may have a leading axis, of at most one block."""
        leading = np.broadcast_shapes(x.shape, direction.shape)[:-1]
        count, block = math.prod(leading), np.zeros((2, self._width, self.size))
        block[0, :count], block[1, :count] = x, direction
        parts = self._program(self.density, *block, count, self.data)
        return [np.asarray(part)[slice(count) if leading else 0] for part in parts]

    def _each(self, reading: Reading, x: np.ndarray, items: np.ndarray) -> PyTree:
        if takes_gpu_route() or (len(items) > MOST_ONE_BY_ONE and not resumes_format_1()):
            block = np.zeros((self._width, self.size))
            alone = self._program.lower(self.density, block, block, 1, self.data)
            return map_in_batches(_OnDevice(reading, self.density), items, (x, self.data), alone)
        blocks = np.split(items, range(self._width, len(items), self._width))
        readings = [reading(self._evaluate, x, block) for block in blocks]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *readings)


def _inside(values: AnyArray, gradients: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values) & np.isfinite(gradients).all(axis=-1), values, -np.inf)


def positive_scales(diagonal: np.ndarray) -> np.ndarray:
    """SDs from diagonal curvatures. A negative one counts by its size; a flat one gives 1."""
    size = np.abs(diagonal)
    return np.where(np.isfinite(size) & (size > 1e-300), size, 1.0) ** -0.5


def covariance_root(precision: np.ndarray) -> np.ndarray:
    """A matrix L with LL' the inverse of `precision`, once that is made positive definite.

    Eigenvalues are replaced by their sizes, after scaling so that units do not matter.
    """
    precision = np.nan_to_num(precision / 2 + precision.T / 2, nan=0.0, posinf=0.0, neginf=0.0)
    scales = positive_scales(np.diag(precision))
    values, vectors = _eigh(precision * np.outer(scales, scales))
    sizes = np.where(np.abs(values) > 1e-13, np.abs(values), 1.0)
    # The symmetric root is unique, so rounding cannot rotate it and change the draws.
    return scales[:, None] * ((vectors / np.sqrt(sizes)) @ vectors.T)


def _eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and vectors, if possible without threads that then spin beside the chains."""
    if len(matrix) in NEEDLESSLY_THREADED and not resumes_format_1():
        from scipy.linalg import lapack

        values, vectors, failed = lapack.dsyev(matrix)
        if not failed:
            return values, vectors
    return np.linalg.eigh(matrix)


def triangular_root(precision: np.ndarray) -> np.ndarray | None:
    """As `covariance_root`, several times as fast; None unless `precision` is positive definite."""
    from scipy.linalg import lapack

    factor, failed = lapack.dpotrf(precision / 2 + precision.T / 2)
    if failed or not np.all(np.diag(factor) ** 2 > 1e-13 * np.diag(precision)):
        return None
    return np.ascontiguousarray(lapack.dtrtri(factor)[0])
