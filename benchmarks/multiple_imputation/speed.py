"""Twenty imputations of 100,000 rows by 20 columns, beside R's mice with the same methods.

    python -m benchmarks.multiple_imputation.speed [normal] [pmm] [mixed] [--patience RATIO]
        [--rows N]

With --patience, mice is stopped after the pass that takes it beyond that multiple of our time.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import QUICK, record, report, run_cold
from benchmarks.peers_in_r import has_r_package

MODULE = "benchmarks.multiple_imputation.speed"
M, SWEEPS, SHARE = 20, 5, 0.15
DESIGNS = {
    "normal": ["normal"] * 20,
    "pmm": ["pmm"] * 20,
    "mixed": ["pmm"] * 14 + ["binary"] * 4 + ["ordered", "unordered"],
}
IN_MICE = {"normal": "norm", "binary": "logreg", "ordered": "polr", "unordered": "polyreg"}
CUTS = {"binary": [0.3], "ordered": [-1, 0, 1], "unordered": [-1, 0, 1]}
METHOD = """Twenty imputations of {rows:,} rows by 20 columns, each lacking 15% of its values. \
Both programs use {methods}, and make five sweeps, mice's default. Our time is that of a new \
process that reads a CSV file, compiles, imputes and builds the 20 tables; mice's starts once its \
data are loaded. Each ran once. Where mice was stopped, the measured ratio is a lower bound, and \
the projected one scales up the passes that it finished, which all do the same work."""
WORDS = {
    "normal": "normal regressions",
    "pmm": "predictive mean matching",
    "mixed": "matching for 14 columns and logits for 4 binary, 1 ordered and 1 unordered",
}


def simulate(methods: list[str], rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(len(methods), rows)) + 0.7 * rng.normal(size=rows)
    columns = {
        f"x{place}": np.digitize(values, CUTS[method]) if method in CUTS else values.round(6)
        for place, (method, values) in enumerate(zip(methods, latent, strict=True))
    }
    return pd.DataFrame(columns).mask(rng.random((rows, len(methods))) < SHARE)


def ours(path: str, design: str) -> None:
    import surveyjax as sj

    warnings.simplefilter("ignore", sj.ConvergenceWarning)  # the sweeps are fixed here
    methods = {f"x{place}": method for place, method in enumerate(DESIGNS[design])}
    mi = sj.multiple_impute(path, m=M, method=methods, burn_in=SWEEPS)
    left = int(sum(table.isna().to_numpy().sum() for table in mi.datasets))
    report(left=left, cpu=time.process_time())


def mice(path: str, design: str, most_seconds: str) -> None:
    methods = ",".join(IN_MICE.get(method, method) for method in DESIGNS[design])
    script = Path(__file__).with_name("peer_mice.R")
    command = list(map(str, ["Rscript", script, path, M, SWEEPS, methods]))
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        passes = 0
        for line in child.stdout:
            if line.startswith("started"):
                started = time.time()
            elif "iter imp" in line:
                ready = time.time()
            elif re.match(r"\s+\d+\s+\d+\s+x", line):
                passes += 1
                projected = ready - started + (time.time() - ready) * M * SWEEPS / passes
                seconds = time.time() - started
                if seconds > float(most_seconds):
                    child.kill()
                    break
    if child.returncode > 0:
        raise SystemExit("mice stopped with an error.")
    report(passes=passes, seconds=seconds, projected=projected, cpu=os.times().children_user)


def compare(design: str, rows: int, patience: float) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        simulate(DESIGNS[design], rows).to_csv(path, index=False)
        mine = run_cold(MODULE, "--child", "ours", path, design)
        assert mine.report["left"] == 0
        row = {"Methods": design, "surveyjax, s": mine.seconds, "Peak GB": mine.report["peak_gb"]}
        if not has_r_package("mice"):
            return row
        theirs = run_cold(MODULE, "--child", "mice", path, design, patience * mine.seconds).report
    bound = "over " * (theirs["passes"] < M * SWEEPS)
    return row | {
        "mice, s": f"{bound}{theirs['seconds']:.0f}",
        f"Passes done of {M * SWEEPS}": theirs["passes"],
        "Ratio, measured": f"{bound}{theirs['seconds'] / mine.seconds:.1f}",
        "Ratio of CPU time": f"{bound}{theirs['cpu'] / mine.report['cpu']:.1f}",
        "Ratio, projected": f"{theirs['projected'] / mine.seconds:.0f}",
    }


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        {"ours": ours, "mice": mice}[sys.argv[2]](*sys.argv[3:])
    else:
        parser = argparse.ArgumentParser()
        parser.add_argument("designs", nargs="*", default=["normal"] if QUICK else list(DESIGNS))
        parser.add_argument("--rows", type=int, default=500 if QUICK else 100_000)
        parser.add_argument("--patience", type=float, default=0.1 if QUICK else np.inf)
        options = parser.parse_args()
        for design in options.designs:
            table = pd.DataFrame([compare(design, options.rows, options.patience)])
            title = f"Multiple imputation against mice: {design}"
            method = METHOD.format(rows=options.rows, methods=WORDS[design])
            record(f"multiple_imputation.{design}", table, title=title, method=method, digits=1)
