"""The user's data as arguments of compiled programs, and functions evaluated at every draw."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import jax
import numpy as np

from samplers.aliases import PyTree, UserFunction
from samplers.devices import memory_budget
from samplers.hardware import compute_on
from samplers.parallel import count_numbers
from samplers.reports import by_name
from samplers.target import call_with_data

WORKING_COPIES = 8


@jax.tree_util.register_static
class _Text(str):
    """A string that passes through `jit` as it is."""


@jax.tree_util.register_static
class _Size(int):
    """A whole number that passes through `jit` as it is."""


def as_arguments(data: PyTree, use: Callable[[PyTree], PyTree]) -> PyTree:
    """The data on the device, with strings left as they are.

    Whole numbers are traced, so that a new value compiles nothing, unless `use(data)` needs their
    values, as it does for a shape.
    """
    data = jax.tree.map(lambda leaf: _Text(leaf) if isinstance(leaf, str) else leaf, data)
    if any(map(_is_whole, jax.tree.leaves(data))):
        try:
            jax.eval_shape(use, data)
        except (TypeError, IndexError):  # the families of JAX's errors for a traced value
            data = jax.tree.map(lambda leaf: _Size(leaf) if _is_whole(leaf) else leaf, data)
    return jax.device_put(data)


@dataclass(frozen=True, eq=False)
class Pointwise:
    """The user's `log_likelihood`, at draws with leading axes (chain, draw)."""

    function: UserFunction
    data: PyTree
    device: str | None

    def __call__(self, draws: PyTree) -> dict[str, np.ndarray]:
        chains, kept = jax.tree.leaves(draws)[0].shape[:2]
        flat = jax.tree.map(lambda leaf: leaf.reshape(chains * kept, *leaf.shape[2:]), draws)
        with compute_on(self.device):
            one = _at_draws.eval_shape(
                self.function, jax.tree.map(lambda x: x[:1], flat), self.data
            )
            size = memory_budget() // (8 * WORKING_COPIES * max(1, count_numbers(one)))
            batches = -(-chains * kept // max(1, size))
            rows = np.arange(batches * -(-chains * kept // batches)).clip(max=chains * kept - 1)
            parts = [
                jax.device_get(
                    _at_draws(self.function, jax.tree.map(itemgetter(some), flat), self.data)
                )
                for some in rows.reshape(batches, -1)
            ]
        whole = jax.tree.map(lambda *leaves: np.concatenate(leaves)[: chains * kept], *parts)
        return by_name(jax.tree.map(lambda x: x.reshape(chains, kept, *x.shape[1:]), whole), "y")


@partial(jax.jit, static_argnums=0)
def _at_draws(function: UserFunction, draws: PyTree, data: PyTree) -> PyTree:
    return jax.vmap(lambda position: call_with_data(function, position, data))(draws)


def _is_whole(leaf: object) -> bool:
    return isinstance(leaf, int | np.integer)
