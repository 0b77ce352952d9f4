"""Each job's answer on a GPU against the CPU's, and the times of both, within eight minutes.

    python -m benchmarks gpu [-- [--seconds 450] [--only TEXT]]

With `--quick` it is a dry run, in which the CPU takes a GPU's route at tiny sizes.
"""

import argparse
import os
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import pandas as pd

from benchmarks.gpu.answers import MOST_ERRORS, distance
from benchmarks.gpu.cases import CASES, Case
from benchmarks.gpu.sides import Side, Timing, run_side
from benchmarks.harness import MEASURED, QUICK, RESULTS, available, record, why_no_gpu

SECONDS = 115 if QUICK else 450
GPU = "CPU on a GPU's route" if QUICK else "GPU"
TOPICS = {
    "jobs": (
        "Every job",
        "Each job with its defaults, at its usual size. A GPU runs more chains by default. The "
        "*first* call compiles what earlier cases have not, and *again* is the same call repeated. "
        "The *check* is the largest gap between the two devices' answers in Monte Carlo errors, of "
        f"which {MOST_ERRORS:g} fail: posterior means and variances, or estimates and errors. "
        "ESS is the smallest of any parameter, over a repeated call's whole time. A case that "
        "outruns its share of the time is *cut*.",
    ),
    "sizes": (
        "Many rows and bootstraps",
        "The joint path is the paper's model with four chains, which run until they converge "
        "unless the steps are given. `inequality` starts from the same fit on both devices.",
    ),
    "chains": (
        "Many chains",
        "The default imputation of 24,000 rows, from its tables until it converges. NumPyro's NUTS "
        "is given our cross-products and compiled whole, and its vectorised chains take 200 steps "
        "of warm-up and 50 draws. Its slope is checked against ours on the CPU.",
    ),
    "kernels": (
        "MALA against the random walk",
        "The paper's model on the joint path, with 24,000 rows and four chains of 1,500 steps. An "
        "ESS near the number of chains only says that they have hardly moved.",
    ),
}
DRY_RUN = "A dry run at tiny sizes, with no GPU. Its times say nothing about one."


class Tables:
    """What the two sides have found so far. A table is stored whenever it gains a figure."""

    def __init__(self, cases: Sequence[Case], conditions: str) -> None:
        self.cases, self.conditions = cases, conditions
        self._timings: dict[tuple[str, str], Timing] = {}
        self._lock = threading.Lock()

    def add(self, side: str, case: Case, timing: Timing) -> None:
        with self._lock:
            self._timings[side, case.name] = timing
            times = ", ".join(filter(None, _times(timing)))
            print(f"{case.name}, {side}: {times}. Check: {self.check(case)}", flush=True)
            if timing.error:
                print(timing.error, file=sys.stderr, flush=True)
            self.store(case.topic, show=False)

    def check(self, case: Case) -> str:
        if not available(*case.needs, show=False):
            return f"skipped: it needs {', '.join(case.needs)}"
        pair = self._timing(GPU, case.name), self._timing("CPU", case.reference or case.name)
        if any(timing.error for timing in pair):
            return "FAILED with an error"
        ours, theirs = (timing.answer for timing in pair)
        if ours is None or theirs is None:
            return "cut" if any(timing.cut_after is not None for timing in pair) else "pending"
        gap, where = distance(ours, theirs)
        if gap > MOST_ERRORS:
            return f"FAILED: {gap:.1f} in {where}"
        if case.topic == "jobs" and theirs.converged and not ours.converged and not QUICK:
            return "FAILED: only the CPU converged"
        return f"passed: {gap:.1f}"

    def store(self, topic: str, show: bool) -> None:
        title, method = TOPICS[topic]
        table = pd.DataFrame([self._row(case) for case in self.cases if case.topic == topic])
        record(
            f"{'dry_run' if QUICK else 'gpu'}.{topic}",
            table.loc[:, (table != "").any()],
            title=f"{title}, {'in a dry run' if QUICK else 'on a GPU'}",
            method=DRY_RUN if QUICK else method,
            remarks=self.conditions,
            packages=["numpyro"] * (topic == "chains"),
            show=show,
        )

    def _timing(self, side: str, name: str) -> Timing:
        return self._timings.get((side, name), Timing())

    def _row(self, case: Case) -> dict[str, str]:
        row, again, unconverged = {"Case": case.name, "Check": self.check(case)}, {}, []
        for side in (GPU, "CPU"):
            timing = self._timing(side, case.name)
            row[f"{side}: first, s"], row[f"{side}: again, s"] = _times(timing)
            ess = timing.answer and timing.answer.ess
            again[side] = _again(timing)
            row[f"{side}: ESS/s"] = f"{ess / again[side]:,.1f}" if ess and again[side] else ""
            unconverged += [side] * bool(timing.answer and not timing.answer.converged)
        row["Ratio"] = f"{again['CPU'] / again[GPU]:.2f}×" if all(again.values()) else ""
        return row | {"Not converged": ", ".join(unconverged)}


def _again(timing: Timing) -> float | None:
    return statistics.median(timing.seconds[1:]) if timing.seconds[1:] else None


def _times(timing: Timing) -> list[str]:
    cells = [f"{each:.2f}" for each in (*timing.seconds[:1], _again(timing)) if each is not None]
    if timing.cut_after is not None:
        cells.append(f"cut at {timing.cut_after:.0f}")
    return [*cells, "", ""][:2]


def share_cores() -> tuple[list[int], list[int], str]:
    """The cores of the GPU's side and of the CPU's, which run at once, and that in words."""
    cores = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else []
    if len(cores) < 4:
        return [], [], "Both devices ran at once, and shared the CPU."
    hosts = len(cores) // 4
    words = f"the CPU's times are of {len(cores) - hosts} cores, and the GPU's host had {hosts}."
    return cores[:hosts], cores[hosts:], f"Both devices ran at once: {words}"


def compare(cases: Sequence[Case], seconds: float) -> int:
    """Run the cases on both sides, and give the exit status."""
    deadline, (hosts, others, conditions) = time.monotonic() + seconds, share_cores()
    tables, runnable = Tables(cases, conditions), [case for case in cases if available(*case.needs)]
    for_cpu = [case for case in runnable if not case.reference]

    def follow(name: str, side: Side, cases: Sequence[Case]) -> None:
        for case, timing in run_side(side, cases, deadline):
            tables.add(name, case, timing)

    with tempfile.TemporaryDirectory() as cache, ThreadPoolExecutor(2) as threads:
        gpu, cpu = Side("gpu", hosts), Side(None, others)
        if QUICK:  # the sides start from opposite ends, and each loads what the other compiled
            gpu, cpu = Side("cpu", hosts, True, cache), cpu._replace(cache=cache)
            for_cpu.reverse()
        list(threads.map(follow, (GPU, "CPU"), (gpu, cpu), (runnable, for_cpu)))
    for topic in dict.fromkeys(case.topic for case in cases):
        tables.store(topic, show=True)
    checks = {case.name: tables.check(case) for case in cases}
    passed = sum(check.startswith("passed") for check in checks.values())
    print(f"\n{passed} of {len(checks)} checks passed.")
    for name, check in checks.items():
        if not check.startswith("passed"):
            print(f"{name}: {check}")
    return int(not passed or any(check.startswith("FAILED") for check in checks.values()))


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks gpu --", description=__doc__)
    parser.add_argument("--seconds", type=float, default=SECONDS, help="for all the cases")
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    options = parser.parse_args()
    if QUICK and RESULTS.resolve() == MEASURED:
        parser.error("a dry run cannot be stored with the docs' figures. Choose another --output.")
    if not QUICK and (reason := why_no_gpu()):
        parser.error(reason)
    if options.only and RESULTS.resolve() == MEASURED:
        parser.error("--only would leave the docs' tables incomplete. Add --output.")
    chosen = [case for case in CASES if options.only in case.name]
    if not chosen:
        parser.error(f"no case's name holds {options.only!r}")
    needed = {case.reference for case in chosen}
    return compare(
        [each for each in CASES if each in chosen or each.name in needed], options.seconds
    )


if __name__ == "__main__":
    sys.exit(main())
