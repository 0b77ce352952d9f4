"""A million rows with 80 replicate weights, beside R's survey and Python's svy.

python -m benchmarks.descriptive.speed [means] [linear] [logit] [gini] [--rows N] [--alone]
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import QUICK, REPEATS, available, peak_gb, record, report, run_cold
from benchmarks.peers_in_r import has_r_package

MODULE = "benchmarks.descriptive.speed"
REPLICATES, STATES, WARM_UP_ROWS = 80, 50, 2000
COLUMNS = ["weight", "state", "size", "income", "spending", "saves"]
COLUMNS += [f"rep{number + 1}" for number in range(REPLICATES)]
ANALYSES = {
    "means": f"Means in {STATES} groups",
    "linear": "Linear regression",
    "logit": "Logit",
    "gini": "Gini",
}
METHOD = """{rows:,} rows with 80 Fay replicate weights, on each of which every program estimates \
anew. Each starts from its own kind of table in memory, with its imports done. Our time includes \
reading and checking the design, which we do in every call. The peers declare theirs once, and \
that time, given below the table, is not counted. Python's times are medians of {repeats} calls, \
and R ran once. Its Gini is a function of the weights and data in `withReplicates`; svy has \
none. Our standard errors equal R's to six digits. Memory is the rise in the process's \
peak, in units of the replicate weights' own {megabytes:,.0f} MB."""


def simulate(path: Path, rows: int) -> None:
    """The columns one after another, as raw floats, which every program reads quickly."""
    rng = np.random.default_rng(0)
    weight, size = rng.uniform(50, 150, rows), rng.integers(1, 7, rows)
    income = rng.lognormal(10, 0.7, rows)
    spending = income**0.7 * rng.lognormal(0.05 * size, 0.4)
    saves = np.log(income) - 10 + rng.logistic(size=rows) > 0.1 * size
    with path.open("wb") as file:
        for column in (weight, rng.integers(STATES, size=rows), size, income, spending, saves):
            column.astype(float).tofile(file)
        for _ in range(REPLICATES):
            (weight * (0.5 + rng.integers(2, size=rows))).tofile(file)


def read(path: str) -> dict[str, np.ndarray]:
    values = np.fromfile(path).reshape(len(COLUMNS), -1)
    columns = dict(zip(COLUMNS, values, strict=True))
    return columns | {"state": columns["state"].astype(int)}


def timed(call: Callable[[], object]) -> tuple[float, object]:
    seconds = []
    for _ in range(REPEATS):
        began, value = time.perf_counter(), call()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), value


def ours(path: str, analysis: str) -> None:
    import surveyjax as sj

    warnings.simplefilter("ignore", sj.InferenceWarning)  # of the warm-up's small groups
    table = pd.DataFrame(read(path), copy=False)
    design = sj.Design(weights="weight", replicates="rep*", method="fay", fay=0.5)
    terms = "log(income) + size"
    errors = {
        "means": lambda data: sj.describe(data, "spending", by="state", design=design).bse,
        "linear": lambda data: sj.regress(f"log(spending) ~ {terms}", data, design=design).bse,
        "logit": lambda data: (
            sj.regress(f"saves ~ {terms}", data, family="logit", design=design).bse
        ),
        "gini": lambda data: sj.inequality(data, "income", statistics=["gini"], design=design).se,
    }[analysis]
    errors(table.head(WARM_UP_ROWS))
    before = peak_gb()
    seconds, found = timed(lambda: errors(table))
    report(seconds=seconds, error=found.iloc[-1], before_gb=before)


def in_svy(path: str, *analyses: str) -> None:
    import polars as pl
    import svy

    table = pl.DataFrame(read(path))
    table = table.with_columns(pl.col("income", "spending").log().name.prefix("log_"))
    weights = svy.RepWeights(method="brr", prefix="rep", n_reps=REPLICATES, fay_coef=0.5)
    design = svy.Design(wgt="weight", rep_wgts=weights)
    terms = {"x": ["log_income", "size"], "method": "replication"}
    calls = {
        "means": lambda sample: (
            sample.estimation.mean(
                "spending", by="state", method="replication", variance_center="estimate"
            )
            .to_polars()
            .sort("state")["se"]
        ),
        "linear": lambda sample: sample.glm.fit("log_spending", **terms).to_polars()["std_err"],
        "logit": lambda sample: sample.glm.fit("saves", family="binomial", **terms).to_polars()[
            "std_err"
        ],
    }
    small = svy.Sample(table.head(WARM_UP_ROWS), design)
    seconds, sample = timed(lambda: svy.Sample(table, design))
    found = {"design": (seconds, 0.0)}
    for name in set(analyses) & set(calls):
        calls[name](small)
        found[name] = timed(lambda name=name: calls[name](sample)[-1])
    report(found=found)


def in_r(path: Path, rows: int, analyses: list[str]) -> dict[str, tuple[float, float]]:
    script = Path(__file__).with_name("peer_survey.R")
    command = list(map(str, ["Rscript", script, path, rows, REPLICATES, *analyses]))
    printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    lines = map(str.split, printed.splitlines())
    return {name: (float(seconds), float(error)) for name, seconds, error in lines}


def compare(analyses: list[str], rows: int, alone: bool) -> None:
    size, peers = 8 * REPLICATES * rows, {}
    with tempfile.TemporaryDirectory() as folder:
        simulate(path := Path(folder) / "data.bin", rows)
        mine = {name: run_cold(MODULE, "--child", "ours", path, name).report for name in analyses}
        if not alone and has_r_package("survey"):
            peers["R"] = in_r(path, rows, analyses + ["sorted_gini"] * ("gini" in analyses))
        if not alone and available("svy"):
            peers["svy"] = run_cold(MODULE, "--child", "svy", path, *analyses).report["found"]
    table = []
    for name, own in mine.items():
        row = {"Analysis": ANALYSES[name], "surveyjax, s": own["seconds"]}
        row["Extra memory"] = (own["peak_gb"] - own["before_gb"]) * 1e9 / size
        for peer, found in peers.items():
            seconds, error = found.get(name, (np.nan, own["error"]))
            # svy centres a regression's replicates on their mean, which differs a little.
            tolerance = 0.05 if peer == "svy" and name != "means" else 1e-6
            assert np.isclose(error, own["error"], tolerance, 0), (peer, name, error, own["error"])
            row |= {f"{peer}, s": seconds, f"Ratio to {peer}": seconds / own["seconds"]}
        table.append(row)
    declared = [f"{found['design'][0]:.2f} s in {peer}" for peer, found in peers.items()]
    remarks = f"Declaring the design took {' and '.join(declared)}." if peers else ""
    if presorted := peers.get("R", {}).get("sorted_gini"):
        remarks += f" With the incomes sorted only once, R's Gini took {presorted[0]:.2f} s."
    record(
        "descriptive.speed",
        pd.DataFrame(table),
        title="Replicate weights, against R's survey and svy",
        method=METHOD.format(rows=rows, repeats=REPEATS, megabytes=size / 1e6),
        remarks=remarks,
        packages=["svy"] * ("svy" in peers),
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        {"ours": ours, "svy": in_svy}[sys.argv[2]](*sys.argv[3:])
    else:
        parser = argparse.ArgumentParser()
        parser.add_argument("analyses", nargs="*", default=["means"] if QUICK else list(ANALYSES))
        parser.add_argument("--rows", type=int, default=2000 if QUICK else 1_000_000)
        parser.add_argument("--alone", action="store_true", help="without the peers")
        options = parser.parse_args()
        compare(options.analyses, options.rows, options.alone)
