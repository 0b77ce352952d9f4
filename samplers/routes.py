"""Running one piece of array code in NumPy on a CPU, and compiled on a GPU."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from samplers.aliases import PyTree
from samplers.devices import memory_budget, takes_gpu_route
from samplers.hardware import thread_settings


class Routed:
    """A function of NumPy or JAX arrays, which a GPU's route jits with `options`, in float64.

    There its results stay on the device. Pass them on, or fetch them with `jax.device_get`.
    """

    def __init__(self, function: Callable[..., PyTree], **options: Any) -> None:
        self.function, self.compiled = function, jax.jit(function, **options)

    def __call__(self, *arguments: PyTree) -> PyTree:
        if not takes_gpu_route():
            return self.function(*arguments)
        with thread_settings():
            return self.compiled(*arguments)


def to_device(arrays: PyTree) -> PyTree:
    """Arrays that many calls share, sent once to where a `Routed` function runs."""
    if not takes_gpu_route():
        return arrays
    with thread_settings():
        return jax.device_put(arrays)


def batch_size(count: int, numbers: int, *, copies: int, on_cpu: int) -> int:
    """How many of `count` items, of so many `numbers` each, to work on at once.

    A GPU takes even batches that fit its memory with their working `copies`. NumPy is quickest
    within the cache, so it takes about `on_cpu` numbers.
    """
    if not takes_gpu_route():
        return max(1, on_cpu // numbers)
    most = max(1, memory_budget() // (8 * copies * numbers))
    return -(-count // -(-count // most))


def batches(items: range, size: int) -> Iterator[tuple[np.ndarray, int]]:
    """Each batch's items and their count. On a GPU's route, copies fill up the last batch."""
    for first in range(0, len(items), size):
        own = np.array(items[first : first + size])
        yield np.pad(own, (0, size - len(own)), "edge") if takes_gpu_route() else own, len(own)
