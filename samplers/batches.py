"""One function at many points, as one compiled program in batches that fit the device."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from samplers.aliases import PyTree
from samplers.devices import memory_budget
from samplers.hardware import LOOP_COMPILE


@partial(jax.jit, static_argnums=(0, 1), compiler_options=LOOP_COMPILE)
def run_batches(
    function: Callable[[PyTree, PyTree], PyTree], width: int, items: PyTree, shared: PyTree
) -> PyTree:
    return jax.lax.map(lambda item: function(item, shared), items, batch_size=width)


def map_in_batches(
    function: Callable[[PyTree, PyTree], PyTree],
    items: np.ndarray,
    shared: PyTree,
    alone: jax.stages.Lowered,
) -> PyTree:
    """The hashable `function(item, shared)` for each of `items`, stacked in NumPy.

    `alone` is a program that does the work of one item, and so tells how much memory that takes.
    """
    memory = alone.compile().memory_analysis()
    assert memory is not None
    room = memory_budget() // (memory.temp_size_in_bytes + memory.output_size_in_bytes + 1)
    # A power of two, so that a little more or less free memory compiles nothing new.
    most = 1 << max(0, room.bit_length() - 1)
    count = len(items)
    batches = -(-count // most)
    width = -(-count // batches)
    padded = items[np.arange(batches * width).clip(max=count - 1)]
    found = run_batches(function, width, padded, shared)
    return jax.tree.map(lambda leaf: np.array(leaf)[:count], found)
