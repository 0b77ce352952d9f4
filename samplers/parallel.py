"""Spreading independent work, such as chains or replications, over devices and CPU cores.

The work is cut into equal parts, and each runs in a lane: a device and a thread. Lanes never wait
for one another inside a program. A CPU's lanes share one device, and so one compiled program, which
uses its cores without any change to JAX's global settings.
"""

import math
import re
from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from multiprocessing import cpu_count
from operator import itemgetter

import jax
import numpy as np

from samplers.aliases import Program, PyTree
from samplers.devices import devices_in_use
from samplers.hardware import thread_settings

# With the usual four chains, the parts are then the same on every CPU, and so is the rounding.
LEAST_CPU_LANES = 4
MOST_NUMBERS_IN_THREADS = 2**22
MOST_SHARED_BYTES = 2**13  # in an array that is compared with others before it is sent
MOST_LAPACK_WORK = 4000  # well below the 100,000 or so at which jaxlib splits a batch


class Lanes:
    """Lanes for `count` items, each with a copy of `shared` on its device. Use in `compute_on`."""

    def __init__(self, count: int, shared: PyTree, *, one_on_cpu: bool = False) -> None:
        devices = devices_in_use()
        self._threads = len(devices)
        if len(devices) == 1 and devices[0].platform == "cpu" and not one_on_cpu:
            self._threads = cpu_count()
            devices = devices * max(self._threads, LEAST_CPU_LANES)
        self.count, self.width = count, -(-count // len(devices))
        self.devices = devices[: -(-count // self.width)]
        self.shared = self.copies(shared)

    def copies(self, value: PyTree) -> list[PyTree]:
        """The value on each lane's device."""
        copies = {device: _send(value, device) for device in set(self.devices)}
        return [copies[device] for device in self.devices]

    def split(self, items: PyTree) -> list[PyTree]:
        """Each lane's part of arrays with a leading axis of items. The last is padded by copies."""
        rows = np.arange(len(self.devices) * self.width).clip(max=self.count - 1)
        items = jax.device_get(items)
        return [jax.tree.map(itemgetter(own), items) for own in rows.reshape(-1, self.width)]

    def scatter(self, items: PyTree) -> list[PyTree]:
        """As `split`, with each part on its lane's device."""
        if len(set(self.devices)) == 1:
            return _send(self.split(items), self.devices[0])
        return list(map(_send, self.split(items), self.devices))

    def gather(self, parts: Sequence[PyTree]) -> PyTree:
        """The inverse of `scatter`, in NumPy."""
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: self.count], *parts)

    def run(self, function: Program, *parts: Sequence[PyTree]) -> list[PyTree]:
        """Each lane's `function(shared, *its parts)`, all at once. Results stay on the devices."""
        return self._run(function, list(zip(self.shared, *parts, strict=True)))

    def prepare(self, function: Program, *parts: Sequence[PyTree]) -> list[PyTree]:
        """As `run`, in one lane of each device, so that no two threads compile one program."""
        calls = zip(self.devices, zip(self.shared, *parts, strict=True), strict=True)
        return self._run(function, list(dict(calls).values()))

    def vet(self, lower: Program, *parts: Sequence[PyTree], known_as: Hashable = None) -> None:
        """Have the lanes take turns if the program that `lower` gives cannot run beside itself.

        On a CPU, jaxlib splits a large batch of factorisations over its pool of threads, and blocks
        one of them to wait. Programs side by side can block them all, for ever. The verdict on a
        program `known_as` some hashable is remembered, as reading it is slow.
        """
        if len(self.devices) > 1 and self.devices[0].platform == "cpu":
            arguments = self.shared[0], [each[0] for each in parts]
            verdict = [] if known_as is None else _verdict(known_as, shapes_of(arguments))
            if not verdict:
                program = self.prepare(lower, *parts)[0].as_text()
                verdict.append(_largest_lapack_batch(program) > MOST_LAPACK_WORK)
            if verdict[0]:
                self._threads = 1

    def _run(self, function: Program, calls: list[tuple[PyTree, ...]]) -> list[PyTree]:
        def call(arguments: tuple[PyTree, ...]) -> PyTree:
            # These settings are local to a thread. The arguments decide the device.
            with thread_settings(), jax.default_device(None):
                return jax.block_until_ready(function(*arguments))

        if len(calls) == 1:
            return [call(calls[0])]
        return list(_pool(self._threads).map(call, calls))


def _send(tree: PyTree, device: jax.Device) -> PyTree:
    """`device_put`, which is slow for each array, so small arrays that are equal go only once."""

    def contents(place: int, leaf: object) -> Hashable:
        if isinstance(leaf, np.ndarray) and leaf.nbytes <= MOST_SHARED_BYTES:
            return leaf.dtype, leaf.shape, leaf.tobytes()
        return place

    leaves, structure = jax.tree.flatten(tree)
    keys = [contents(place, leaf) for place, leaf in enumerate(leaves)]
    distinct = dict(zip(keys, leaves, strict=True))
    sent = dict(zip(distinct, jax.device_put([*distinct.values()], device), strict=True))
    return jax.tree.unflatten(structure, [sent[key] for key in keys])


@cache  # starting threads for each chunk would cost more than a short chunk does
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="lane")


@lru_cache(16)
def _verdict(*program: Hashable) -> list[bool]:
    """A place for what `vet` finds."""
    return []


def _largest_lapack_batch(program: str) -> int:
    """Roughly the multiplications in the largest call on several matrices at once."""
    work = [0]
    for call in re.findall(r"custom_call @(?:lapack|blas)_.*", program):
        for text in re.findall(r"tensor<((?:\d+x){3,})", call):
            *batch, rows, columns = map(int, text.split("x")[:-1])
            if math.prod(batch) > 1:
                work.append(math.prod(batch) * rows * columns * max(rows, columns))
    return max(work)


def spread(
    program: jax.stages.Wrapped,
    shared: tuple[PyTree, ...],
    items: np.ndarray,
    *,
    static: Sequence[Hashable] = (),
) -> PyTree:
    """The jitted `program(*static, *shared, items)`, with its items cut into lanes.

    >>> with jax.enable_x64(True):
    ...     spread(jax.jit(lambda scale, numbers: scale * numbers), (0.5,), np.arange(5))
    array([0. , 0.5, 1. , 1.5, 2. ])
    """
    # Each lane needs working copies of the data, and XLA spreads large arrays over the cores.
    lanes = Lanes(len(items), shared, one_on_cpu=count_numbers(shared) > MOST_NUMBERS_IN_THREADS)
    parts = lanes.scatter(items)

    def lower(shared: tuple[PyTree, ...], part: PyTree) -> jax.stages.Lowered:
        return program.lower(*static, *shared, part)

    lanes.vet(lower, parts)
    lanes.prepare(lambda *arguments: lower(*arguments).compile(), parts)
    return lanes.gather(lanes.run(lambda shared, part: program(*static, *shared, part), parts))


def shapes_of(tree: PyTree) -> Hashable:
    """A pytree's structure and its leaves' shapes."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(np.shape, leaves)


def count_numbers(tree: PyTree) -> int:
    return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(tree))
