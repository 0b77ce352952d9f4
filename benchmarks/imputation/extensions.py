"""The imputation's extensions: time to converge beside NumPyro and nutpie, and memory.

    python -m benchmarks.imputation.extensions [CASE ...] [agreement] [memory]

The cases are slopes, reporting, instruments, sources, panel and quadratic.
`agreement` checks on small surveys that the peers' models have our posterior.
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
    PATIENCE,
    QUICK,
    REPEATS,
    Timed,
    available,
    markdown,
    record,
    run_cold,
    spread,
)
from benchmarks.imputation.extensions_designs import CONTROLS, write_inputs
from benchmarks.imputation.peer_model import FIRST_DRAWS

CONTENDERS = "benchmarks.imputation.extensions_contenders"
PEERS = {"nutpie": "nutpie", "NumPyro": "numpyro"}
PACKAGES = ["numpyro", "pymc", "nutpie"]
CASES = {
    "slopes": "Slopes by education",
    "reporting": "Reporting error and noise by group",
    "instruments": "An instrument",
    "sources": "Two donors, a diary, and the outcome in two of the recipient's years",
    "panel": "An AR(1) panel with gaps and tastes",
    "quadratic": "A quadratic Engel curve",
}
SMALL, FEW_CONTROLS = (600, 900), "size + C(educ)"
ROWS = SMALL if QUICK else (8600, 15_500)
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


def time_ours(folder: Path, case: str) -> list[float]:
    return [counted(run_cold(CONTENDERS, folder, case, "surveyjax")) for _ in range(REPEATS)]


def time_case(case: str) -> dict[str, str]:
    with inputs(case, ROWS) as folder:
        row = {"Extension": CASES[case], "Full size, s": spread(time_ours(folder, case), 1)}
    with inputs(case, SMALL, FEW_CONTROLS) as folder:
        ours = time_ours(folder, case)
        runs: dict[str, Timed] = {}
        for name, peer in PEERS.items():
            if available(peer):
                limit = min([PATIENCE, *(run.seconds for run in runs.values())])
                runs[name] = time_peer(folder, case, peer, limit)
    row["Small, s"] = spread(ours, 1)
    row |= {f"{name}, s": f"{'> ' * run.stopped}{counted(run):.1f}" for name, run in runs.items()}
    if runs:
        best = min(runs.values(), key=lambda run: (run.stopped, counted(run)))
        row["Ratio"] = f"{'> ' * best.stopped}{counted(best) / median(ours):.1f}×"
    print(row, file=sys.stderr, flush=True)
    return row


def speed(cases: list[str]) -> None:
    record(
        "imputation.extensions",
        pd.DataFrame(map(time_case, cases)),
        title="The imputation's extensions against NumPyro and nutpie",
        method=(
            "Surveys simulated so that each extension is true. The time runs from a new process to "
            "R-hat ≤ 1.01 and bulk ESS ≥ 1,000 for every global parameter, with imports and "
            f"compilation. Our first column is for {ROWS[0]:,} donors and {ROWS[1]:,} recipients "
            f"with 24 controls. So that the peers finish, the rest are for {SMALL[0]} and "
            f"{SMALL[1]} with a few, where our time is nearly all imports and compilation. "
            "surveyjax starts from CSV files. The peers are handed centred and scaled arrays, and "
            "run four chains of NUTS once on the joint model, with the same priors and the latent "
            "values sampled. nutpie cannot extend a run, so only its last, longest one counts. "
            f'">" marks a peer that was stopped at {PATIENCE} s, or once the other had won. The '
            "ratio is the faster peer's time over ours."
        ),
        packages=PACKAGES,
    )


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
            rows.append([CASES[case], f"{sum(sizes):,}", peak, each])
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
    elif cases:
        speed(cases)
    if "memory" in asked:
        memory()
