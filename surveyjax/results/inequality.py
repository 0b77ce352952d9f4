"""Groups of rows, and the table in which any job reports inequality."""

from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import jax
import numpy as np
import pandas as pd

from estimators.inequality import STATISTICS
from estimators.inequality_draws import GroupStack
from samplers.devices import takes_gpu_route
from samplers.routes import to_device
from surveyjax.data.groups import By, Groups, Key, group_columns
from surveyjax.data.survey import Survey
from surveyjax.errors import InferenceWarning, listing
from surveyjax.io.write.summary import NotedTable, noted
from surveyjax.log import Log

SMALL_GROUP = 30


def find_groups(survey: Survey, by: By) -> dict[Key, np.ndarray]:
    """Each group's positions among the kept rows, in order. Rows in no group are dropped."""
    groups = Groups.of(survey, by).members()
    if not group_columns(by):
        return groups
    if small := [
        " ".join(map(str, key)) for key, rows in groups.items() if len(rows) < SMALL_GROUP
    ]:
        survey.log.warn(
            InferenceWarning,
            f"These groups have fewer than {SMALL_GROUP} rows, so their intervals are too narrow: "
            f"{listing(small)}.",
        )
    return groups


class StackedGroups:
    """Groups, each given as its rows and their weights, in `stacks` on the device in use.

    NumPy takes them one by one. A GPU compiles for each shape, so it takes groups of like size
    together, as long as filling them up adds no more than half of all the rows to a stack.
    """

    def __init__(self, groups: Mapping[Any, tuple[np.ndarray, np.ndarray]]) -> None:
        self._sizes = {key: len(members) for key, (members, _) in groups.items()}
        self._is_stacked = takes_gpu_route()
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

    def by_group(self, by_stack: Sequence[Any], *, of_members: bool = False) -> dict[Any, Any]:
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


def inequality_table(
    figures: dict[tuple[Any, ...], np.ndarray],
    by: By,
    scales: dict[str, str],
    log: Log,
    statistics: Sequence[str] = STATISTICS,
) -> NotedTable:
    """One row for each group and each statistic that `scales` names.

    A group's figures are (estimate, lower, upper, point) by `statistics`.
    """
    rows = {
        (*key, statistic): [*values[:, statistics.index(statistic)], scale]
        for key, values in figures.items()
        for statistic, scale in scales.items()
    }
    index = pd.MultiIndex.from_tuples(rows, names=[*group_columns(by), "statistic"])
    table = pd.DataFrame(
        list(rows.values()),
        index if index.nlevels > 1 else index.get_level_values(0),
        ["estimate", "lower", "upper", "point", "scale"],
    )
    return noted(table, log.footnotes)


def symmetric_bounds(estimate: np.ndarray, margin: np.ndarray, shares: Sequence[int]) -> np.ndarray:
    """Lower and upper bounds. Those of `shares` are symmetric in log-odds, so stay in (0, 1)."""
    bounds = np.stack([estimate - margin, estimate + margin])
    for place in shares:
        if 0 < (share := estimate[place]) < 1:
            shifts = np.array([-1, 1]) * min(margin[place] / (share * (1 - share)), 30)
            bounds[:, place] = share / (share + (1 - share) * np.exp(-shifts))
    return bounds
