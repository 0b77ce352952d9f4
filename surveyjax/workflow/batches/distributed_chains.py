"""One fit's chains over many workers.

The job runs in this process, and only its chains go out: in groups, for one leg of warm-up or
sampling at a time. They come back to be judged together, so the stopping rule, the diagnostics and
the draws are those of a fit on one machine.
"""

import dataclasses
import pickle
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import Any

import cloudpickle
import jax
import numpy as np

from samplers.hardware import compute_on
from samplers.runner import DELEGATE, Chains, Paused
from surveyjax.workflow.batches.fingerprints import fingerprint
from surveyjax.workflow.batches.plan import Task
from surveyjax.workflow.batches.pool import Pool
from surveyjax.workflow.batches.task import Fetch, Outcome, perform

NO_CHAINS = "spread applies to jobs that run chains, and this one ran none. Leave it out."


def spread_outcomes(
    pool: Pool, tasks: Sequence[Task], values: Mapping[str, object]
) -> Iterator[tuple[Task, Outcome]]:
    """Each task's outcome in turn, with its chains on the pool's workers."""

    def fetch(key: str) -> object:
        return pickle.loads(cloudpickle.dumps(values[key]))

    for task in tasks:
        spreader = _Spreader(pool)
        token = DELEGATE.set(spreader)
        try:
            outcome = perform(fetch, task, "cpu")  # the GPUs are the workers'
        finally:
            DELEGATE.reset(token)
        if spreader.loss is not None:
            raise spreader.loss
        if not spreader.legs and outcome.error is None:
            outcome = dataclasses.replace(outcome, rows=[], files={}, error=NO_CHAINS)
        yield task, outcome


class _Spreader:
    """Runs each leg of a fit's chains on the workers. `loss` is a fault of the cluster's."""

    def __init__(self, pool: Pool) -> None:
        self.pool, self.legs = pool, 0
        self.loss: BaseException | None = None

    def __call__(self, chains: Chains, method: str, *arguments: int) -> Any:
        try:
            return self._run_leg(chains, method, arguments)
        except (OSError, CancelledError) as error:  # the cluster's fault, and not the task's
            self.loss = error
            raise

    def _run_leg(self, chains: Chains, method: str, arguments: tuple[int, ...]) -> Any:
        pool, self.legs = self.pool, self.legs + 1
        leaves, structure = jax.tree.flatten(jax.device_get(chains.data))
        keys = list(map(fingerprint, leaves))
        pool.share(dict(zip(keys, leaves, strict=True)))
        # A group keeps to its worker, which has compiled for that many chains.
        workers = pool.workers() or [""]
        futures = [
            pool.submit(_leg, group, structure, keys, pool.device, method, arguments, prefer=worker)
            for group, worker in zip(chains.pause(len(workers)), workers, strict=False)
        ]
        groups, kept = zip(*map(pool.result, futures), strict=True)
        chains.take_over(groups)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *kept)


def _leg(
    fetch: Fetch,
    group: Paused,
    structure: jax.tree_util.PyTreeDef,
    keys: list[str],
    device: str | None,
    method: str,
    arguments: tuple[int, ...],
) -> tuple[Paused, Any]:
    with compute_on(device):
        chains = Chains.resume(group, jax.tree.unflatten(structure, map(fetch, keys)))
        kept = getattr(chains, method)(*arguments)
        return chains.pause()[0], kept
