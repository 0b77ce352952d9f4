"""Checkpoints: a record of each stage of work, from which the same call goes on.

A stage is one call of `Chains.advance` or `Chains.draw`. A repeated job meets the same stages in
the same order. It takes the finished ones from the record and goes on with the first that is not,
so the code around the chains needs to know nothing of checkpoints.
"""

import hashlib
import re
import time
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import NamedTuple, Protocol

import jax
import numpy as np

from samplers.aliases import PyTree

# Another machine rounds differently, so numbers are compared by sketches and not by hashes.
DATA_TOLERANCE, STEP_TOLERANCE = 1e-11, 1e-6
ROUNDING = 1e-12  # a leaf that is zero but for this has no relative error to speak of
BLOCK = 2**14
# However large the state, saving it takes at most this share of the time.
SAVING_SHARE = 0.05


class Store(Protocol):
    """Where records are kept. A record is replaced whole or not at all."""

    format: int  # that in which the first record was, or will be, written
    usual_chains: int  # the default when it began, which another device must not change

    def load(self, stage: int) -> Mapping[str, np.ndarray] | None: ...

    def save(self, stage: int, record: Mapping[str, np.ndarray]) -> None: ...

    def refusal(self, difference: str) -> Exception:
        """The error for a record that was made with `difference`."""


class Identity(NamedTuple):
    """What decides some chains' draws. `step` sketches the outcome of their first iteration."""

    settings: str
    data: np.ndarray
    step: np.ndarray

    @classmethod
    def of(cls, settings: object, data: PyTree, step: PyTree) -> "Identity":
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(step)]
        text = re.sub(r" at 0x[0-9a-fA-F]+", "", repr((settings, shapes)))
        return cls(text, sketch(data), sketch(step))


class Journal:
    """Numbers the stages, and says when `every` seconds of work have gone unsaved."""

    def __init__(self, store: Store, every: float) -> None:
        self.store, self.every, self.stages = store, every, 0
        self.due = time.monotonic() + every

    def begin(self, identity: Identity, plan: tuple[int, ...]) -> "Stage":
        self.stages += 1
        return Stage(self, self.stages, identity, plan)


JOURNAL: ContextVar[Journal | None] = ContextVar("journal", default=None)


def resumes_format_1() -> bool:
    """Whether the chains go on from a format-1 checkpoint, and so must be set up as they were."""
    journal = JOURNAL.get()
    return journal is not None and journal.store.format == 1


class Stage:
    """One stage's record: its identity, the iteration reached, and a pytree of arrays."""

    def __init__(
        self, journal: Journal, number: int, identity: Identity, plan: tuple[int, ...]
    ) -> None:
        self._journal, self._number = journal, number
        digest = hashlib.sha256(f"{identity.settings}{[*map(int, plan)]}".encode()).hexdigest()
        self._identity = identity._replace(settings=digest)
        self._saved = plan[0]

    def restore(self, like: PyTree) -> tuple[int, PyTree] | None:
        """What `save` was last given, if anything, with the structure of `like`.

        Leaves that an older format lacks are None.
        """
        store, mine = self._journal.store, self._identity
        record = store.load(self._number)
        if record is None:
            return None
        if not _agree(record["data"], mine.data, DATA_TOLERANCE):
            raise store.refusal("other data")
        if str(record["settings"]) != mine.settings:
            raise store.refusal("other settings")
        if not _agree(record["step"], mine.step, STEP_TOLERANCE):
            raise store.refusal("another model or other starting values")
        (leaves, tree), self._saved = jax.tree.flatten(like), int(record["iteration"])
        leaves = [record.get(f"leaf_{k}") for k in range(len(leaves))]
        return self._saved, jax.tree.unflatten(tree, leaves)

    def save(
        self, iteration: int, state: Callable[[], PyTree], *, only_if_due: bool = False
    ) -> None:
        journal, began = self._journal, time.monotonic()
        if iteration == self._saved or (only_if_due and began < journal.due):
            return
        record = {f"leaf_{k}": leaf for k, leaf in enumerate(jax.tree.leaves(state()))}
        record |= {**self._identity._asdict(), "iteration": iteration}
        journal.store.save(self._number, {name: np.asarray(part) for name, part in record.items()})
        self._saved, ended = iteration, time.monotonic()
        journal.due = ended + max(journal.every, (ended - began) / SAVING_SHARE)


def sketch(tree: PyTree) -> np.ndarray:
    """Each leaf's size, norm and a random projection, which any change beyond rounding moves."""
    rows = []
    for leaf in jax.tree.leaves(tree):
        flat, rng = np.ravel(np.asarray(leaf)), np.random.default_rng(0)
        squares = projection = 0.0
        for first in range(0, flat.size, BLOCK):
            # On a log scale, a column of incomes cannot hide a change in a column of dummies.
            block = np.arcsinh(flat[first : first + BLOCK].astype(float))
            block = np.nan_to_num(block, nan=np.pi, posinf=800.0, neginf=-800.0)
            squares += block @ block
            projection += block @ rng.uniform(-1, 1, len(block))
        rows.append((flat.size, squares**0.5, projection))
    return np.reshape(rows, (-1, 3))


def _agree(saved: np.ndarray, found: np.ndarray, tolerance: float) -> bool:
    if saved.shape != found.shape or (saved[:, 0] != found[:, 0]).any():
        return False
    return bool((np.abs(saved - found) <= tolerance * found[:, 1:2] + ROUNDING).all())
