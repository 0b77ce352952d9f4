"""Many chains, and the groups of them that share a start."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

from samplers.aliases import PyTree
from samplers.checkpoint import resumes_format_1

MANY_CHAINS = 32
GROUPS = 8
LEAST_GROUP = 4

Start = TypeVar("Start")


def are_many(chains: int) -> bool:
    """Whether this many chains pool their warm-up and are judged by nested R-hat."""
    return chains >= MANY_CHAINS and not resumes_format_1()


def count_starts(chains: int) -> int:
    """How many different starts the chains need."""
    return GROUPS if are_many(chains) else chains


def share_starts(starts: Sequence[Start], chains: int) -> list[Start]:
    """One of `starts` for each chain, in consecutive groups.

    >>> share_starts("ab", 5)
    ['a', 'a', 'a', 'b', 'b']
    """
    return [starts[chain * len(starts) // chains] for chain in range(chains)]


def usual_groups(chains: int) -> np.ndarray | None:
    """Each chain's group, when the starts were made by `share_starts`."""
    return np.array(share_starts(range(GROUPS), chains)) if are_many(chains) else None


def find_groups(starts: PyTree) -> np.ndarray | None:
    """Each chain's group, if nested R-hat applies. The leaves have a leading axis of chains.

    Groups of chains that began apart would average away the disagreement that R-hat looks for.
    """
    leaves = jax.tree.leaves(starts)
    if not are_many(chains := len(leaves[0])):
        return None
    numbers: dict[int, int] = {}
    marks = (hash(tuple(leaf[chain].tobytes() for leaf in leaves)) for chain in range(chains))
    groups = np.array([numbers.setdefault(mark, len(numbers)) for mark in marks])
    return groups if len(numbers) > 1 and np.bincount(groups).min() >= LEAST_GROUP else None
