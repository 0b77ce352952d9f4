"""The little that lets one function serve NumPy and JAX arrays."""

import operator
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import cpu_count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

AnyArray = Any  # a NumPy or a JAX array
Mapper = Callable[..., Iterable[Any]]  # `map`, or `in_threads`
PARTS = 4  # into which rows are cut for a mapper: fixed, so that sums round alike on any machine


def namespace(*arrays: object) -> Any:
    """`jax.numpy` if any argument is a JAX array or tracer, and otherwise `numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def in_threads(
    function: Callable[..., Any], *items: Iterable[Any], most: int | None = None
) -> list[Any]:
    """`map` with a thread for each core, or at `most` so many, for work that is NumPy's.

    >>> in_threads(pow, [2, 3], [2, 2])
    [4, 9]
    """
    if (threads := min(cpu_count(), most or cpu_count())) == 1:
        return list(map(function, *items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, *items))


def sum_by_group(values: AnyArray, codes: AnyArray, count: int) -> AnyArray:
    """Sums of the rows of a matrix within groups coded 0 to `count` − 1."""
    if namespace(values, codes) is jnp:
        return jax.ops.segment_sum(values, codes, count)
    return np.stack([np.bincount(codes, column, count) for column in values.T], axis=1)


def add_weighted(totals: AnyArray, terms: Sequence[AnyArray], weights: AnyArray) -> AnyArray:
    """`totals[s, n]` plus the sum over d of `terms[s][d, n] * weights[d, n]`; in place in NumPy."""
    if namespace(totals) is jnp:  # XLA fuses this, where an einsum would be n tiny products
        return totals + jnp.stack([(term * weights).sum(axis=0) for term in terms])
    for total, term in zip(totals, terms, strict=True):
        total += np.einsum("dn,dn->n", term, weights)
    return totals


def unsort(values: AnyArray, order: AnyArray) -> AnyArray:
    """Values that were sorted by `order` along the last axis, back in their first places."""
    if namespace(values, order) is jnp:

        def put(row: AnyArray, places: AnyArray) -> AnyArray:
            return jnp.empty_like(row).at[places].set(row, unique_indices=True)

        return jnp.vectorize(put, signature="(n),(n)->(n)")(values, order)
    restored = np.empty_like(values)
    np.put_along_axis(restored, order, values, axis=-1)
    return restored


def normal_cdf(values: AnyArray) -> AnyArray:
    if namespace(values) is jnp:
        return jax.scipy.special.ndtr(values)
    from scipy.special import ndtr

    return ndtr(values)


def in_batches(function: Callable[..., Any], size: int, *arrays: AnyArray) -> Any:
    """`function` of `size` rows of the arrays at a time, with its results joined end to end.

    For JAX this is one loop, in which rows of zeros fill up the last batch.

    >>> in_batches(lambda rows: rows.sum(keepdims=True), 2, np.arange(5))
    array([1, 5, 4])
    """
    count = len(arrays[0])
    if namespace(*arrays) is np:
        parts = [
            function(*(rows[at : at + size] for rows in arrays)) for at in range(0, count, size)
        ]
        return jax.tree.map(lambda *found: np.concatenate(found), *parts)

    def cut(rows: AnyArray) -> AnyArray:
        filled = jnp.pad(rows, [(0, -count % size)] + [(0, 0)] * (rows.ndim - 1))
        return filled.reshape(-1, size, *rows.shape[1:])

    stacked = jax.lax.map(lambda batch: function(*batch), list(map(cut, arrays)))
    return jax.tree.map(lambda found: found.reshape(-1, *found.shape[2:]), stacked)


def rounded_up(count: int) -> int:
    """A slightly larger count, so that similar tables share a compiled program.

    >>> rounded_up(3), rounded_up(64), rounded_up(10_000)
    (64, 64, 10240)
    """
    step = max(64, 2 ** (count.bit_length() - 4))
    return -(-count // step) * step


def sum_in_batches(function: Callable[..., Any], size: int, *arrays: AnyArray) -> Any:
    """The sum of `function` over runs of `size` places along the arrays' last axis.

    >>> sum_in_batches(np.sum, 2, np.arange(5)).item()
    10
    """
    whole, rest = divmod(arrays[0].shape[-1], size)
    first = rest or size  # the one run that may be shorter
    total = function(*(array[..., :first] for array in arrays))
    is_numpy = namespace(*arrays) is np

    def add(run: AnyArray, total: Any) -> Any:
        at = first + run * size
        parts = (
            array[..., at : at + size]
            if is_numpy
            else jax.lax.dynamic_slice_in_dim(array, at, size, -1)
            for array in arrays
        )
        return jax.tree.map(operator.add, total, function(*parts))

    if not (runs := whole - (not rest)):
        return total
    if not is_numpy:
        return jax.lax.fori_loop(0, runs, add, total)
    for run in range(runs):
        total = add(run, total)
    return total
