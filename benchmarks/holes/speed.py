"""Twenty imputations of 100,000 rows by 20 columns, beside R's mice with the same methods.

    python -m benchmarks.holes.speed [normal] [pmm] [mixed] [--most-seconds S] [--rows N]

Every column lacks 15% of its values, and both programs make five sweeps, mice's default. Our time
is that of a new process that reads a CSV file, compiles, imputes and builds the 20 tables; mice's
starts once its data are loaded. It is stopped just past five times our time, or at --most-seconds,
and its whole time is projected from the passes that it finished, which all do the same work.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import describe_machine, markdown, report, run_cold

MODULE = "benchmarks.holes.speed"
M, SWEEPS, SHARE = 20, 5, 0.15
DESIGNS = {
    "normal": ["normal"] * 20,
    "pmm": ["pmm"] * 20,
    "mixed": ["pmm"] * 14 + ["binary"] * 4 + ["ordered", "unordered"],
}
IN_MICE = {"normal": "norm", "binary": "logreg", "ordered": "polr", "unordered": "polyreg"}
CUTS = {"binary": [0.3], "ordered": [-1, 0, 1], "unordered": [-1, 0, 1]}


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
    report(left=int(sum(table.isna().to_numpy().sum() for table in mi.datasets)))


def mice(path: str, design: str) -> None:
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
                report(passes=passes, seconds=time.time() - started, projected=projected)


def compare(design: str, rows: int, most_seconds: float) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        simulate(DESIGNS[design], rows).to_csv(path, index=False)
        mine = run_cold(MODULE, "--child", "ours", path, design)
        limit = min(5 * mine.seconds + 15, most_seconds)
        theirs = run_cold(MODULE, "--child", "mice", path, design, limit=limit).report
    assert mine.report["left"] == 0
    return {
        "Methods": design,
        "surveyjax, s": mine.seconds,
        "Peak GB": mine.report["peak_gb"],
        "mice ran, s": theirs.get("seconds", np.nan),
        f"Passes done of {M * SWEEPS}": theirs.get("passes", 0),
        "Ratio at least": theirs.get("seconds", np.nan) / mine.seconds,
        "Ratio projected": theirs.get("projected", np.nan) / mine.seconds,
    }


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        {"ours": ours, "mice": mice}[sys.argv[2]](*sys.argv[3:])
    else:
        parser = argparse.ArgumentParser()
        parser.add_argument("designs", nargs="*", default=list(DESIGNS))
        parser.add_argument("--rows", type=int, default=100_000)
        parser.add_argument("--most-seconds", type=float, default=np.inf)
        options = parser.parse_args()
        found = [compare(design, options.rows, options.most_seconds) for design in options.designs]
        print(markdown(pd.DataFrame(found), digits=1), describe_machine(), sep="\n")
