"""Where repeated array work runs, and how it is cut into batches that fit in memory."""

import operator
from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr

Tree = TypeVar("Tree")
WORKING_COPIES = 8  # arrays as large as the largest that a program is taken to hold at once


class Route(NamedTuple):
    """Whether searches are compiled for the device or run in NumPy, and the bytes for a batch."""

    compiled: bool
    budget: int

    def batch_size(self, count: int, cells: int) -> int:
        """The size of equal batches of `count` items, each with arrays of up to `cells` numbers.

        >>> Route(True, 2**20).batch_size(200, 100), Route(True, 2**20).batch_size(200, 10**6)
        (100, 1)
        """
        fitting = max(self.budget // (8 * WORKING_COPIES * cells), 1)
        # A power of two, so that a small change in the free memory compiles nothing.
        batches = -(-count // 2 ** (fitting.bit_length() - 1))
        return -(-count // batches)


IN_NUMPY = Route(False, 2**28)


def equal_batches(count: int, size: int) -> np.ndarray:
    """Items' numbers by (batch, place). Repeats of the last fill up, so that shapes agree."""
    return np.arange(count + -count % size).clip(max=count - 1).reshape(-1, size)


def in_batches(program: Callable[..., Tree], size: int, *items: np.ndarray) -> Tree:
    """`program(*items)` in NumPy arrays, computed `size` rows at a time."""
    count = len(items[0])
    parts = [
        jax.device_get(program(*(item[rows] for item in items)))
        for rows in equal_batches(count, size)
    ]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def placed(arrays: Tree, calls: int) -> Tree:
    """Arguments for so many calls of a program. One call moves them sooner than `device_put`."""
    return jax.device_put(arrays) if calls > 1 else arrays


def largest_array(function: Callable[..., object], *arguments: object) -> int:
    """The cells of the largest array that a `jax.tree_util.Partial` makes, without running it."""
    leaves, structure = jax.tree.flatten((function, *arguments))
    arrays = (leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in leaves)
    return _largest_for(structure, tuple((array.shape, array.dtype) for array in arrays))


@lru_cache
def _largest_for(structure: PyTreeDef, leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]) -> int:
    call = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
    return _largest_in(jax.make_jaxpr(operator.call)(*call).jaxpr)


def _largest_in(jaxpr: "Jaxpr") -> int:
    from jax.extend.core import subjaxprs

    made = [getattr(array.aval, "size", 1) for equation in jaxpr.eqns for array in equation.outvars]
    return max([1, *made, *map(_largest_in, subjaxprs(jaxpr))])
