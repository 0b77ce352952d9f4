"""One device's cases, run in a process that is ended and replaced when a case takes too long."""

import multiprocessing
import os
import sys
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from multiprocessing.connection import Connection
from typing import NamedTuple

from benchmarks.gpu.answers import Answer
from benchmarks.gpu.cases import Case
from benchmarks.harness import REPEATS

ENOUGH_SECONDS = 2.0  # of repeated calls
MOST_SHARES = 3.0
# A machine that is borrowed for its GPU may well lack these, so no case may use them.
NOT_NUMERICAL = ("arviz", "dask", "distributed", "matplotlib", "statsmodels", "typer")


class Side(NamedTuple):
    """The jobs' `device`, and any `cores` to keep to.

    In a dry run a CPU `pretends` to be a GPU, and compiled programs are kept in a `cache`.
    """

    device: str | None
    cores: Sequence[int] = ()
    pretends: bool = False
    cache: str | None = None


class Timing(NamedTuple):
    """The seconds of each call that ended, and the first one's answer."""

    seconds: tuple[float, ...] = ()
    answer: Answer | None = None
    cut_after: float | None = None
    error: str | None = None


def allowance(seconds: float, costs: Sequence[float]) -> float:
    """How long the first case may take. It leaves each of the others over half of its share.

    >>> allowance(100, [1] * 10), allowance(100, [1, 1]), allowance(100, [1])
    (30.0, 70.0, 100.0)
    """
    share = max(seconds, 0) * costs[0] / sum(costs)
    return min(MOST_SHARES * share, share + 0.4 * (max(seconds, 0) - share))


def run_side(side: Side, cases: Sequence[Case], deadline: float) -> Iterator[tuple[Case, Timing]]:
    """Each case as it ends or is cut, all before `time.monotonic()` reaches the deadline."""
    if side.cores:  # of this thread, and so of the processes that it starts
        os.sched_setaffinity(0, side.cores)
    spawning, process = multiprocessing.get_context("spawn"), None
    try:
        for place, case in enumerate(cases):
            if process is None:
                ours, theirs = spawning.Pipe()
                process = spawning.Process(target=_serve, args=(side, theirs), daemon=True)
                process.start()
                theirs.close()
                # Imports are not charged to the case, or one cut would bring on the next.
                ours.poll(max(deadline - time.monotonic(), 0))
            limit = allowance(deadline - time.monotonic(), [each.cost for each in cases[place:]])
            timing = _follow(ours, case, limit)
            if timing.cut_after is not None or timing.error:
                process.kill()
                process.join()
                process = None
            yield case, timing
    finally:
        if process is not None:
            process.kill()
            process.join()


def _follow(connection: Connection, case: Case, limit: float) -> Timing:
    timing, end = Timing(), time.monotonic() + limit
    try:
        connection.send(case)
        while connection.poll(max(end - time.monotonic(), 0)):
            if (news := connection.recv()) is None:
                return timing
            timing = news
    except (EOFError, OSError):
        return timing._replace(error="Its process died, perhaps for want of memory.")
    return timing._replace(cut_after=limit)


def _serve(side: Side, connection: Connection) -> None:
    sys.modules.update(dict.fromkeys(NOT_NUMERICAL))
    import jax

    import surveyjax as sj
    from surveyjax import impute  # noqa: F401  (the slowest of the lazy imports)

    jax.config.update("jax_compilation_cache_dir", side.cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if side.device != "gpu":
        jax.config.update("jax_platforms", "cpu")
    warnings.simplefilter("ignore", sj.SurveyWarning)  # the tables say what did not converge
    jax.devices()
    connection.send(Timing())  # ready
    while case := connection.recv():
        try:
            for timing in _calls(side, case):
                connection.send(timing)
        except Exception:
            connection.send(Timing(error=traceback.format_exc()))
        connection.send(None)


def _calls(side: Side, case: Case) -> Iterator[Timing]:
    from samplers.devices import as_on_gpu

    work, seconds, answer = case.prepare(side.device), [], None
    while len(seconds) <= REPEATS and sum(seconds[1:]) < ENOUGH_SECONDS:
        with as_on_gpu() if side.pretends else nullcontext():
            began = time.perf_counter()
            result = work()
            seconds.append(time.perf_counter() - began)
        answer = answer or case.answer(result)
        yield Timing(tuple(seconds), answer)
