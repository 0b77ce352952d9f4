"""What the benchmarks share: cold processes, time limits, and tables for the docs."""

import contextlib
import json
import os
import platform
import resource
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
SHARED_DATA = ROOT.parent / "shared" / "data"
MARK = "benchmark-report "


class Timed(NamedTuple):
    """A process's wall time and its last report. If it was `stopped`, the time is a lower bound."""

    seconds: float
    stopped: bool
    report: dict[str, Any]


def report(**figures: Any) -> None:
    """Send figures from a child process to `run_cold`, with the time and the peak memory."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    print(MARK + json.dumps({**figures, "clock": time.time(), "peak_gb": gigabytes}), flush=True)


def run_cold(
    module: str, *arguments: object, limit: float | None = None, **environment: str
) -> Timed:
    """Run `python -m module` in a new process, without JAX's compilation cache.

    The time runs from the launch to the last `report`, so it counts imports but not the exit.
    """
    began = time.time()
    child = subprocess.Popen(
        [sys.executable, "-m", module, *map(str, arguments)],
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


def describe_machine(packages: Sequence[str] = ()) -> str:
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", *packages))
    return (
        f"{os.cpu_count()} {platform.machine()} CPU cores, {platform.system()}, "
        f"Python {platform.python_version()}, {versions}"
    )


def markdown(table: pd.DataFrame, digits: int = 3) -> str:
    """The table, without its index, ready for a docs page."""

    def cell(value: object) -> str:
        return f"{value:,.{digits}f}" if isinstance(value, float) else str(value)

    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in rows)
