"""Sending data and work to a cluster's workers, and surviving their deaths."""

import pickle
import uuid
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from distributed import Client, Future, KilledWorker, as_completed

import surveyjax
from surveyjax.errors import DataError
from surveyjax.workflow.batches.own_code import pickled
from surveyjax.workflow.batches.plan import Task
from surveyjax.workflow.batches.task import Outcome, perform
from surveyjax.workflow.batches.worker import Parcel, Piece, Sweeper, work

TASKS_A_WORKER = 2  # one running and one waiting
PARCEL_BYTES = 2**28  # Dask sends a parcel as one msgpack value, which cannot reach 4 GiB
KILLED = "Every worker that ran this task died. It may need more memory than a worker has."


class Pool:
    """A batch's use of a cluster. Leaving it takes the batch's data off the workers."""

    def __init__(self, client: Client, device: str | None) -> None:
        self.client, self.device = client, device
        self._parcels: list[str] = []
        self._sent: set[str] = set()

    def __enter__(self) -> "Pool":
        try:
            self.client.register_plugin(Sweeper())
        except ImportError:
            raise DataError("The scheduler's machine needs surveyjax installed too.") from None
        return self

    def __exit__(self, *exception: object) -> None:
        while self._parcels and self.client.status == "running":
            with suppress(OSError, ValueError):  # a worker that has gone has forgotten them
                self.client.unregister_worker_plugin(self._parcels.pop())

    def workers(self) -> list[str]:
        return sorted(self.client.nthreads())

    def share(self, values: Mapping[str, object]) -> None:
        """Put on every worker, present or to come, those of the values that are not there yet."""
        new = {key: value for key, value in values.items() if key not in self._sent}
        self._sent |= new.keys()
        for parcel in _parcels_of(new):
            self._parcels.append(name := f"{self.client.id}-{uuid.uuid4().hex}")
            # A worker that dies meanwhile fails the call, but its successor gets the parcel.
            with suppress(OSError):
                self.client.register_plugin(parcel, name=name)

    def submit(self, *call: object, prefer: str | None = None) -> Future:
        """Run `function(fetch, *arguments)` on a worker. `result` unpacks its value."""
        place = {"workers": [prefer], "allow_other_workers": True} if prefer else {}
        on_gpu = self.device != "cpu"
        return self.client.submit(
            work, surveyjax.__version__, on_gpu, pickled(call), pure=False, **place
        )

    @staticmethod
    def result(future: Future) -> Any:
        return pickle.loads(future.result())

    def outcomes(self, tasks: Sequence[Task]) -> Iterator[tuple[Task, Outcome]]:
        """Each task's outcome as it ends. Dask itself reruns the tasks of a worker that dies."""
        suspects = []
        for task, outcome in self._as_they_end(tasks):
            if outcome.error == KILLED and len(tasks) > 1:
                suspects.append(task)
            else:
                yield task, outcome
        # Dask gives up on all that a dying worker held, so each is tried again on its own.
        for task in suspects:
            yield from self._as_they_end([task])

    def _as_they_end(self, tasks: Sequence[Task]) -> Iterator[tuple[Task, Outcome]]:
        waiting, running = deque(tasks), dict[Future, Task]()
        ended = as_completed(loop=self.client.loop)
        try:
            while waiting or running:
                room = TASKS_A_WORKER * max(1, len(self.workers())) - len(running)
                for _ in range(min(room, len(waiting))):
                    future = self.submit(perform, waiting[0], self.device)
                    running[future] = waiting.popleft()
                    ended.add(future)
                future = next(ended)
                yield running.pop(future), self._outcome(future)
        finally:
            for future in running:
                future.release()

    def _outcome(self, future: Future) -> Outcome:
        if future.cancelled():
            raise ConnectionError("the scheduler cancelled a task")
        try:
            return self.result(future)
        except KilledWorker:
            return Outcome(error=KILLED)
        except Exception as error:
            if future.status != "error":
                raise
            return Outcome(error=f"{type(error).__name__}: {error}")


def _parcels_of(values: Mapping[str, object]) -> Iterator[Parcel]:
    """The values' pickles, cut and packed so that no parcel holds over `PARCEL_BYTES`."""
    shipment, pieces, size = uuid.uuid4().hex, list[Piece](), 0
    for key, value in values.items():
        whole = pickled(value)
        starts = range(0, len(whole), PARCEL_BYTES)
        for number, start in enumerate(starts):
            content = whole[start : start + PARCEL_BYTES]
            if size + len(content) > PARCEL_BYTES:
                yield Parcel(shipment, pieces)
                pieces, size = [], 0
            pieces.append(Piece(key, number, len(starts), content))
            size += len(content)
    if pieces:
        yield Parcel(shipment, pieces)
