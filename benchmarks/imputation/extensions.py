"""The imputation's extensions: time to converge beside NumPyro and nutpie, and memory.

    python -m benchmarks.imputation.extensions [CASE ...] [agreement] [memory]

The cases are slopes, reporting, instruments, sources, panel and quadratic. Each replaces its own
row of the table. `agreement` checks on small surveys that the peers' models have our posterior.
"""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

from benchmarks.harness import (
    QUICK,
    REPEATS,
    RESULTS,
    Timed,
    available,
    markdown,
    record,
    run_cold,
    spread,
)
from benchmarks.imputation.extensions_designs import CONTROLS, write_inputs
from benchmarks.imputation.peer_model import FIRST_DRAWS
from benchmarks.records import Record, describe_machine

CONTENDERS = "benchmarks.imputation.extensions_contenders"
PEERS = {"NumPyro": "numpyro", "nutpie": "nutpie"}
PACKAGES = ["numpyro", "pymc", "nutpie"]
CASES = {  # each one's title, and the ratio that it should reach
    "slopes": ("Slopes by education", 10),
    "reporting": ("Reporting error and noise by group", 10),
    "instruments": ("An instrument", 10),
    "sources": ("Two donors, a diary, and the outcome in two of the recipient's years", 10),
    "panel": ("An AR(1) panel with gaps and tastes", 10),
    "quadratic": ("A quadratic Engel curve", 10),
}
SMALL, FEW_CONTROLS = (600, 900), "size + C(educ)"
ROWS = SMALL if QUICK else (8600, 15_500)
MARGIN, SPARE_SECONDS = 1.02, 3  # the latter for a peer's convergence checks, which do not count
LEAST_ESS, MOST_GAP, MOST_SD_RATIO = 150, 0.3, 1.25  # the limits are 3.5 Monte Carlo errors
SHORT_CHAINS = 20


@contextmanager
def inputs(case: str, rows: tuple[int, int], controls: str = CONTROLS) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(Path(scratch), case, rows, controls)
        yield Path(scratch)


def counted(run: Timed) -> float:
    return run.seconds - run.report.get("uncounted", 0.0)


def time_peer(folder: Path, case: str, peer: str, limit: float) -> Timed:
    """A run of nutpie that was too short is not held against it: it starts again, longer."""
    length = FIRST_DRAWS
    while True:
        run = run_cold(CONTENDERS, folder, case, peer, length, limit=limit)
        if run.report.get("length", length) == length:
            return run
        length = run.report["length"]


def time_case(case: str) -> None:
    title, target = CASES[case]
    with inputs(case, ROWS) as folder:
        ours = [counted(run_cold(CONTENDERS, folder, case, "surveyjax")) for _ in range(REPEATS)]
        limit = SPARE_SECONDS + (not QUICK) * MARGIN * target * median(ours)
        runs = {
            name: time_peer(folder, case, peer, limit)
            for name, peer in PEERS.items()
            if available(peer)
        }
    row = dict.fromkeys(
        ["Extension", "surveyjax, s", *(f"{name}, s" for name in PEERS), "Ratio"], ""
    )
    row |= {"Extension": title, "surveyjax, s": spread(ours, 1), "Target": f"{target}×"}
    row |= {f"{name}, s": f"{'> ' * run.stopped}{counted(run):.1f}" for name, run in runs.items()}
    if runs:
        best = min(runs.values(), key=counted)
        row["Ratio"] = f"{'> ' * best.stopped}{counted(best) / median(ours):.1f}×"
    rows = recorded_rows() | {title: row}
    record(
        "imputation.extensions",
        pd.DataFrame([rows[title] for title, _ in CASES.values() if title in rows]),
        title="The imputation's extensions against NumPyro and nutpie",
        method=(
            f"{ROWS[0]:,} donors and {ROWS[1]:,} recipients with 24 controls, simulated so that "
            "each extension is true. The time runs from a new process to R-hat ≤ 1.01 and bulk ESS "
            "≥ 1,000 for every global parameter, with imports and compilation. surveyjax starts "
            "from CSV files. The peers are handed centred and scaled arrays, and run four chains "
            "of NUTS on the joint model, with the same priors and the latent values sampled. Each "
            "peer runs once, and is stopped just past the time that the target allows, which "
            "gives a bound. nutpie cannot extend a run, so only its last, longest one counts. "
            "The ratio is the faster peer's time over ours. The arguments name "
            "the cases to measure, and leave the other rows as they are."
        ),
        packages=PACKAGES,
    )


def recorded_rows() -> dict[str, dict[str, str]]:
    """The rows of cases that were run before, if that was on this machine."""
    path = RESULTS / "imputation.extensions.json"
    if not path.exists() or (old := Record.load(path)).machine != describe_machine(PACKAGES):
        return {}
    header, *rows = old.cells
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


def agreement(cases: list[str]) -> None:
    def posterior(*arguments: object) -> pd.DataFrame:
        found = run_cold(CONTENDERS, *arguments).report["posterior"]
        return pd.DataFrame(found, ["mean", "sd"]).T

    rows = []
    for case in cases:
        with inputs(case, SMALL, FEW_CONTROLS) as folder:
            every = posterior(folder, case, "surveyjax")
            for peer in filter(available, PEERS.values()):
                theirs = posterior(folder, case, peer, FIRST_DRAWS, LEAST_ESS)
                ours = every.loc[theirs.index]
                gap = (theirs["mean"] - ours["mean"]).abs() / ours["sd"]
                ratio = np.exp(np.log(theirs["sd"] / ours["sd"]).abs())
                rows.append([case, peer, len(theirs), gap.max(), ratio.max()])
                print(rows[-1], file=sys.stderr, flush=True)
    columns = ["Case", "Peer", "Parameters", "Largest gap in means, SDs", "Largest ratio of SDs"]
    print(markdown(pd.DataFrame(rows, columns=columns), 2))
    if any(gap > MOST_GAP or ratio > MOST_SD_RATIO for *_, gap, ratio in rows):
        raise SystemExit("A peer's posterior is not ours.")


def memory() -> None:
    rows = []
    for case in ["panel"] if QUICK else ["panel", "quadratic"]:
        before = None
        for multiple in [1] if QUICK else [1, 2, 4]:
            sizes = multiple * ROWS[0], multiple * ROWS[1]
            with inputs(case, sizes) as folder:
                peak = run_cold(CONTENDERS, folder, case, "surveyjax", SHORT_CHAINS).report[
                    "peak_gb"
                ]
            each = 1e6 * (peak - before[1]) / (sum(sizes) - before[0]) if before else np.nan
            rows.append([CASES[case][0], f"{sum(sizes):,}", peak, each])
            before = sum(sizes), peak
    record(
        "imputation.extensions_memory",
        pd.DataFrame(rows, columns=["Extension", "Rows", "Peak, GB", "For each added row, kB"]),
        title="Memory of the imputation's extensions",
        method=(
            "The peak resident memory of a new process that reads CSV files and imputes, for the "
            "two extensions that work row by row. The rows are 1, 2 and 4 times the paper's, and "
            f"the chains are cut to {SHORT_CHAINS} draws. The last column is the rise from the "
            "size before: memory is linear in the rows if it does not grow."
        ),
    )


if __name__ == "__main__":
    asked = sys.argv[1:] or (["slopes"] if QUICK else [*CASES, "memory"])
    if unknown := set(asked) - {*CASES, "agreement", "memory"}:
        raise SystemExit(f"Unknown: {', '.join(unknown)}.\n{__doc__}")
    cases = [case for case in CASES if case in asked]
    if "agreement" in asked:
        agreement(cases or list(CASES))
    else:
        for case in cases:
            time_case(case)
    if "memory" in asked:
        memory()
