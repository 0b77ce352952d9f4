"""The share of a repeated call's time that is spent inside compiled programs, on a GPU's route."""

import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd
from jax._src import pjit
from jax._src.interpreters import pxla

import surveyjax as sj
from benchmarks.gpu import cases
from benchmarks.harness import QUICK, REPEATS, record, spread
from samplers.devices import as_on_gpu

ROWS = "500" if QUICK else "a million"
CHAINS, DRAWS = (32, 20) if QUICK else (1024, 100)
WORK = {
    f"`inequality`, {ROWS} rows, {DRAWS} draws": partial(cases.inequality, cases.MILLION, DRAWS),
    f"`impute`, {CHAINS:,} chains": cases.chains(CHAINS, 1).prepare,
    f"`income_process`, {cases.REPLICATIONS} bootstrap samples": cases.bootstrap(
        "income_process"
    ).prepare,
}
METHOD = """\
Each call is repeated on the route that a GPU takes. Every compiled program is waited for, from when
its arguments are in place until its results are ready; all else is *outside*, transfers included.
A faster device shortens only the time inside, so its share will be lower, and the
time outside is about the least that it can take."""


@contextmanager
def program_spans() -> Iterator[list[tuple[float, float]]]:
    """When each compiled program began and ended, in any thread.

    JAX has no hook for this, and its profiler slows loops by noting each operation. So its
    shortcuts are turned off, which sends every call through Python and adds to the time outside.
    """
    spans, own = [], threading.local()
    place, execute = pxla.InputsHandler.__call__, pxla.ExecuteReplicated.__call__

    def placing(handler: Any, arguments: Any) -> Any:
        placed = jax.block_until_ready(place(handler, arguments))
        own.began = time.perf_counter()
        return placed

    def executing(program: Any, *arguments: Any) -> Any:
        results = jax.block_until_ready(execute(program, *arguments))
        spans.append((own.began, time.perf_counter()))
        return results

    jax.clear_caches()
    with (
        mock.patch.object(pxla.InputsHandler, "__call__", placing),
        mock.patch.object(pxla.ExecuteReplicated, "__call__", executing),
        mock.patch.object(pxla.MeshExecutable, "create_cpp_call", return_value=None),
        mock.patch.object(pjit, "_get_fastpath_data", return_value=None),
    ):
        yield spans


def covered(spans: list[tuple[float, float]]) -> float:
    """The time within any of the spans.

    >>> covered([(0.0, 2.0), (5.0, 6.0), (1.0, 3.0)])
    4.0
    """
    total, reached = 0.0, -np.inf
    for first, last in sorted(spans):
        total, reached = total + max(0.0, last - max(first, reached)), max(last, reached)
    return total


def split_time(work: Callable[[], Any], repeats: int) -> np.ndarray:
    """For each call after a first: its seconds, those inside programs, and their number."""
    found = []
    with program_spans() as spans:
        for _ in range(repeats + 1):
            spans.clear()
            began = time.perf_counter()
            work()
            found.append((time.perf_counter() - began, covered(spans), len(spans)))
    return np.transpose(found[1:])


def measure(name: str) -> dict[str, str]:
    work = WORK[name](None)
    with as_on_gpu():
        whole, inside, programs = split_time(work, REPEATS)
    return {
        "Work": name,
        "Call, s": spread(whole),
        "Outside, s": spread(whole - inside),
        "Programs run": f"{programs.max():,.0f}",
        "Inside, %": spread(100 * inside / whole, 1),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", sj.SurveyWarning)
    table = pd.DataFrame(map(measure, WORK))
    record("engine.compiled", table, title="Time inside compiled programs", method=METHOD)
