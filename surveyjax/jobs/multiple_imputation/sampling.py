"""Running imputations as chains, as many side by side as fit in memory."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.custom_batching import sequential_vmap

from jaxmodels.multiple_imputation.monitor import keep_statistics
from samplers import Exact
from samplers.gibbs import Sweep
from samplers.progress import ProgressBar
from samplers.runner import Chains, chain_keys
from surveyjax.errors import DataError, listing
from surveyjax.jobs.multiple_imputation.convergence import Settling
from surveyjax.jobs.multiple_imputation.schemes import Scheme

# Numbers in one batch of chains. A CPU is quickest while they fit in its cache.
BATCH_NUMBERS = {"cpu": 2**21, "gpu": 2**27}
MOST_DOUBLINGS = 4
SINGLE_CHAIN_BURN_IN = 100


class SweepOptions(NamedTuple):
    m: int
    burn_in: int | None
    spacing: int | None
    seed: int
    progress: bool | None


class DrawnValues(NamedTuple):
    """`drawn` has an array (imputation, hole) for each target; `trace` is as in `Settling`."""

    drawn: list[np.ndarray]
    trace: np.ndarray
    burn_in: int


def run_imputations(scheme: Scheme, settings: SweepOptions) -> DrawnValues:
    """Use it inside `compute_on`."""
    with ProgressBar(settings.progress) as bar:
        if settings.spacing is None:
            chains = _Batches(scheme, settings.m, settings.seed, bar)
            chains.advance(settings.burn_in or scheme.burn_in)
            for _ in range(0 if settings.burn_in else MOST_DOUBLINGS):
                if not np.any(Settling.of(chains.trace).faults(chains.sweeps, False)):
                    break
                chains.advance(chains.sweeps)
            burn_in, imputations = chains.sweeps, chains.read()
        else:
            chains = _Batches(scheme, 1, settings.seed, bar)
            burn_in = settings.burn_in or max(scheme.burn_in, SINGLE_CHAIN_BURN_IN)
            imputations = []
            for sweeps in (burn_in, *[settings.spacing] * (settings.m - 1)):
                chains.advance(sweeps)
                imputations += chains.read()
    return DrawnValues(list(map(np.array, zip(*imputations, strict=True))), chains.trace, burn_in)


@dataclass(frozen=True)
class OneByOne:
    """A sweep that takes a CPU lane's chains in turn.

    Under `vmap`, LAPACK would split each factorisation over XLA's threads and wait for them. When
    every lane does so at once, no thread is left to do the work, and the program hangs.
    """

    sweep: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return sequential_vmap(lambda *one: self.sweep(*one))(*arguments)


class _Batches:
    """Batches of one size, so that they share a program. A chain's draws do not depend on it."""

    def __init__(self, scheme: Scheme, count: int, seed: int, bar: ProgressBar) -> None:
        self.scheme, self.count, self.bar, self.sweeps = scheme, count, bar, 0
        data = jax.device_put(scheme.data)
        platform = jax.tree.leaves(data)[0].device.platform
        most = max(1, BATCH_NUMBERS.get(platform, BATCH_NUMBERS["gpu"]) // scheme.numbers)
        batches = -(-count // most)
        self.size = -(-count // batches)
        total = batches * self.size
        self.streams = [
            np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1, chain)))
            for chain in range(total)
        ]
        sweep = OneByOne(scheme.sweep) if platform == "cpu" else scheme.sweep
        transition, keys = Sweep((Exact(sweep),), keep_statistics), chain_keys(seed, total)
        self.batches = []
        for first in range(0, total, self.size):
            starts = [scheme.start(rng) for rng in self.streams[first : first + self.size]]
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *starts)
            batch = Chains(
                transition, data, stacked, np.ones((self.size, 1)), seed=seed, adapt_until=0
            )
            batch.keys = keys[first : first + self.size]
            self.batches.append(batch)
        self.trace = np.zeros((count, 0, *starts[0]["statistics"].shape))

    def advance(self, sweeps: int) -> None:
        self.bar.aim(f"imputing to sweep {self.sweeps + sweeps}", sweeps * len(self.batches))
        parts = []
        for number, batch in enumerate(self.batches):
            offset = number * sweeps - self.sweeps
            batch.on_progress = lambda sweep, offset=offset: self.bar.reach(offset + sweep)  # type: ignore[misc]
            parts.append(batch.draw(sweeps))
        self.trace = np.concatenate([self.trace, np.concatenate(parts)[: self.count]], axis=1)
        self.sweeps += sweeps

    def read(self) -> list[list[np.ndarray]]:
        """Each chain's present draws for each target."""
        imputations = []
        for chain in range(self.count):
            batch, place = self.batches[chain // self.size], chain % self.size
            position = {
                name: np.asarray(leaf)[place] for name, leaf in batch.carry.state.position.items()
            }
            imputations.append(self.scheme.read(position, self.streams[chain]))
            if np.asarray(batch.carry.tally.is_invalid)[place].any():
                drawn = zip(self.scheme.targets, imputations[-1], strict=True)
                broken = [repr(target.name) for target, values in drawn if np.isnan(values).any()]
                raise DataError(
                    f"The imputation of {listing(broken) or 'some column'} broke down: a model "
                    "could not be fitted, or its draws exploded. Transform skewed columns, exclude "
                    'near-duplicates, or use the method "pmm".'
                )
        return imputations
