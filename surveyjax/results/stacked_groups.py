"""Groups of rows, laid out for statistics that are computed on the device in use."""

from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from estimators.inequality_draws import GroupStack
from samplers.devices import takes_gpu_route
from samplers.routes import to_device
from surveyjax.data.groups import Key


class StackedGroups:
    """Groups, each given as its rows and their weights, in `stacks` on the device in use.

    NumPy takes them one by one. A GPU compiles for each shape, so it takes groups of like size
    together, as long as filling them up adds no more than half of all the rows to a stack.
    """

    def __init__(
        self, groups: Mapping[Key, tuple[np.ndarray, np.ndarray]], in_numpy: bool = False
    ) -> None:
        self._sizes = {key: len(members) for key, (members, _) in groups.items()}
        self._is_stacked = takes_gpu_route() and not in_numpy
        if not self._is_stacked:
            self._keys = [[key] for key in groups]
            self.stacks = [GroupStack(*group) for group in groups.values()]
            return
        self._keys, room, longest = [], -1, 0
        for key, size in sorted(self._sizes.items(), key=lambda item: -item[1]):
            if (room := room - max(longest - size, 0)) < 0:
                self._keys.append([])
                room, longest = sum(self._sizes.values()) // 2, size
            self._keys[-1].append(key)
        self.stacks = to_device([_stack([groups[key] for key in keys]) for keys in self._keys])

    @property
    def keys(self) -> list[Key]:
        """The groups in the order of the stacks."""
        return [key for keys in self._keys for key in keys]

    def by_group(self, by_stack: Sequence[Any], *, of_members: bool = False) -> dict[Key, Any]:
        """Each group's part of the stacks' results, in NumPy.

        Arrays `of_members` lose the copies that filled up their last axis.
        """
        parts = {}
        for keys, found in zip(self._keys, jax.device_get(by_stack), strict=True):
            for place, key in enumerate(keys):
                members = slice(self._sizes[key] if of_members else None)
                own = itemgetter((place, ..., members) if self._is_stacked else ...)
                parts[key] = jax.tree.map(own, found)
        return {key: parts[key] for key in self._sizes}


def _stack(groups: Sequence[tuple[np.ndarray, np.ndarray]]) -> GroupStack:
    """The first group is the largest."""
    filled = [
        (np.pad(members, spare, "edge"), np.pad(weights, spare))
        for members, weights in groups
        for spare in [(0, len(groups[0][0]) - len(members))]
    ]
    return GroupStack(*map(np.stack, zip(*filled, strict=True)))
