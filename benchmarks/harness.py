"""What the benchmarks share: settings, cold processes, time limits, and recorded tables."""

import contextlib
import importlib.util
import json
import math
import os
import resource
import shutil
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from benchmarks.records import Load, Record, describe_machine, this_command

ROOT = Path(__file__).resolve().parents[1]
SHARED_DATA = ROOT.parent / "shared" / "data"
MARK = "benchmark-report "

# `python -m benchmarks` passes its options in the environment, where child processes find them too.
QUICK = bool(os.environ.get("BENCHMARK_QUICK"))  # tiny sizes: the code runs, and nothing is shown
REPEATS = int(os.environ.get("BENCHMARK_REPEATS") or (1 if QUICK else 3))
MEASURED = ROOT / "benchmarks" / "results"
RESULTS = Path(
    os.environ.get("BENCHMARK_RESULTS") or (ROOT / "quick-results" if QUICK else MEASURED)
)
PATIENCE = 900  # seconds, after which a rival that has not converged is stopped
_LOAD = Load()


class Timed(NamedTuple):
    """A process's wall time and its last report. If it was `stopped`, the time is a lower bound."""

    seconds: float
    stopped: bool
    report: dict[str, Any]


def report(**figures: Any) -> None:
    """Send figures from a child process to `run_cold`, with the time and the peak memory."""
    print(MARK + json.dumps({**figures, "clock": time.time(), "peak_gb": peak_gb()}), flush=True)


def peak_gb() -> float:
    """This process's peak memory. On Linux `ru_maxrss` starts at the parent's, so is no use."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def run_cold(
    module: str,
    *arguments: object,
    limit: float | None = None,
    python: str | None = None,
    **environment: str,
) -> Timed:
    """Run `python -m module` in a new process, without JAX's compilation cache.

    The time runs from the launch to the last `report`, so it counts imports but not the exit.
    """
    began = time.time()
    child = subprocess.Popen(
        [python or sys.executable, "-m", module, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
    )
    stopped = False
    try:
        output, errors = child.communicate(timeout=limit)
    except subprocess.TimeoutExpired:
        stopped = True
        os.killpg(child.pid, signal.SIGKILL)
        output, errors = child.communicate()
    finally:
        if child.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
    if child.returncode and not stopped:
        raise RuntimeError(f"{module} {arguments} failed:\n{errors[-3000:]}")
    reports = [json.loads(line[len(MARK) :]) for line in output.splitlines() if MARK in line]
    last = reports[-1] if reports else {}
    seconds = limit if stopped and limit else last.get("clock", time.time()) - began
    return Timed(seconds, stopped, last)


def available(*needs: str | Path, show: bool = True) -> bool:
    """Whether these Python packages, programs or files are here. If not, it says so."""

    def is_here(need: str | Path) -> bool:
        if isinstance(need, Path):
            return need.exists()
        return bool(shutil.which(need) or importlib.util.find_spec(need))

    if (absent := [str(need) for need in needs if not is_here(need)]) and show:
        print(f"skipped: what needs {', '.join(absent)}, which is not installed", flush=True)
    return not absent


def why_no_gpu() -> str | None:
    """What to tell someone whose JAX sees no GPU, or None if it sees one."""
    from samplers.devices import REMEDIES, devices_in_use

    if devices_in_use()[0].platform == "gpu":
        return None
    return f"JAX sees no GPU here. {REMEDIES['gpu']} For a dry run on the CPU, add --quick."


def spread(values: Sequence[float], digits: int = 2) -> str:
    """The median of repeated measurements, with their range.

    >>> spread([1.0, 1.5, 1.2], digits=1), spread([3.0])
    ('1.2 (1.0–1.5)', '3.00')
    """
    median, low, high = (f"{of(values):,.{digits}f}" for of in (statistics.median, min, max))
    return f"{median} ({low}–{high})" if len(values) > 1 else median


def record(
    name: str,
    table: pd.DataFrame,
    *,
    title: str,
    method: str,
    remarks: str = "",
    packages: Sequence[str] = (),
    digits: int = 2,
    figure: Any = None,
    show: bool = True,
    timed: bool = True,
) -> None:
    """Print a measured table, and store it with its command and machine for the docs page.

    `name` is "folder.topic". `method` is the Markdown above the table and `remarks` that below.
    Both must stay true when the figures change. A table that is still growing need not `show`.
    Other work on the machine matters only to one that is `timed`.
    """
    image = figure and f"{name}.png"
    machine, cells = describe_machine(packages), _cells(table, digits)
    caveat = _LOAD.caveat() if timed else ""
    found = Record(name, title, method, this_command(), machine, cells, remarks, image, caveat)
    if show:
        print(f"\n{title}\n\n{join_cells(cells)}\n\n{remarks}\n{machine}. {caveat}", flush=True)
    RESULTS.mkdir(parents=True, exist_ok=True)
    if figure:
        figure.savefig(RESULTS / image, dpi=110)
    found.save(RESULTS)


def markdown(table: pd.DataFrame, digits: int = 3) -> str:
    """The table, without its index, ready for a docs page."""
    return join_cells(_cells(table, digits))


def join_cells(cells: list[list[str]]) -> str:
    header, *rows = cells
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _cells(table: pd.DataFrame, digits: int) -> list[list[str]]:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return "" if math.isnan(value) else f"{value:,.{digits}f}"
        return str(value)

    return [list(map(cell, row)) for row in [table.columns, *table.itertuples(index=False)]]
