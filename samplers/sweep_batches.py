"""Many short chains of a sweep, as multiple imputation runs, as many at once as fit in memory."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.custom_batching import sequential_vmap

from samplers.gibbs import Sweep
from samplers.gibbs_steps import Exact
from samplers.progress import ProgressBar
from samplers.runner import Chains, chain_keys

Position = dict[str, np.ndarray]
# Numbers in one batch of chains. A CPU is quickest while they fit in its cache.
BATCH_NUMBERS = {"cpu": 2**21, "gpu": 2**27}


@dataclass(frozen=True)
class OneByOne:
    """A sweep that takes a CPU lane's chains in turn.

    Under `vmap`, LAPACK would split each factorisation over XLA's threads and wait for them. When
    every lane does so at once, no thread is left to do the work, and the program hangs.
    """

    sweep: Callable[..., Any]

    def __call__(self, *arguments: object) -> Position:
        return sequential_vmap(lambda *one: self.sweep(*one))(*arguments)


class SweepBatches:
    """`count` chains of one exact `sweep`, each of which works on about `numbers` values.

    The batches have one size, so that they share a program. A chain's draws do not depend on it.
    `trace` holds what `keep` took from each position, by (chain, sweep, ...).
    """

    def __init__(
        self,
        sweep: Callable[..., Any],
        start: Callable[[np.random.Generator], Position],
        data: object,
        *,
        keep: Callable[..., jax.Array],
        count: int,
        numbers: int,
        seed: int,
        bar: ProgressBar,
    ) -> None:
        self.count, self.bar, self.sweeps = count, bar, 0
        data = jax.device_put(data)
        platform = jax.tree.leaves(data)[0].device.platform
        most = max(1, BATCH_NUMBERS.get(platform, BATCH_NUMBERS["gpu"]) // numbers)
        batches = -(-count // most)
        self.size = -(-count // batches)
        total = batches * self.size
        self.streams = [
            np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1, chain)))
            for chain in range(total)
        ]
        sweep = OneByOne(sweep) if platform == "cpu" else sweep
        transition, keys = Sweep((Exact(sweep),), keep), chain_keys(seed, total)
        self.batches = []
        for first in range(0, total, self.size):
            starts = [start(rng) for rng in self.streams[first : first + self.size]]
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *starts)
            batch = Chains(
                transition, data, stacked, np.ones((self.size, 1)), seed=seed, adapt_until=0
            )
            batch.keys = keys[first : first + self.size]
            self.batches.append(batch)
        self.trace = np.zeros(0)

    def advance(self, sweeps: int) -> None:
        self.bar.aim(f"imputing to sweep {self.sweeps + sweeps}", sweeps * len(self.batches))
        parts = []
        for number, batch in enumerate(self.batches):
            offset = number * sweeps - self.sweeps
            batch.on_progress = lambda sweep, offset=offset: self.bar.reach(offset + sweep)  # type: ignore[misc]
            parts.append(batch.draw(sweeps))
        latest = np.concatenate(parts)[: self.count]
        self.trace = np.concatenate([self.trace, latest], axis=1) if self.sweeps else latest
        self.sweeps += sweeps

    def position(self, chain: int) -> tuple[Position, bool]:
        """Where a chain is now, and whether any of its draws was undefined."""
        carry, place = self.batches[chain // self.size].carry, chain % self.size
        position = {name: np.asarray(leaf)[place] for name, leaf in carry.state.position.items()}
        return position, bool(np.asarray(carry.tally.is_invalid)[place].any())
