"""Twenty imputations of a table of 20 columns, beside R's mice with the same methods.

    python -m benchmarks.multiple_imputation.speed [normal] [pmm] [mixed] [--rows N]

By default each table has as many rows as mice finishes in under a minute on two cores.
"""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import QUICK, record, report, run_cold
from benchmarks.multiple_imputation.peer_mice import TIMING, beside_mice
from benchmarks.peers_in_r import has_r_package

MODULE = "benchmarks.multiple_imputation.speed"
M, SWEEPS, SHARE = 20, 5, 0.15
DESIGNS = {
    "normal": ["normal"] * 20,
    "pmm": ["pmm"] * 20,
    "mixed": ["pmm"] * 14 + ["binary"] * 4 + ["ordered", "unordered"],
}
ROWS, LARGE = {"normal": 15_000, "pmm": 12_000, "mixed": 4_000}, 100_000
CUTS = {"binary": [0.3], "ordered": [-1, 0, 1], "unordered": [-1, 0, 1]}
METHOD = f"""Twenty imputations of 20 columns, each lacking 15% of its values. Both programs use \
{{methods}}, and make five sweeps, mice's default. {TIMING} mice was not run on the larger table."""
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


def measure(design: str, rows: int, with_mice: bool) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        path, table = Path(folder) / "data.csv", simulate(DESIGNS[design], rows)
        table.to_csv(path, index=False)
        mine = run_cold(MODULE, "--child", path, design)
        assert mine.report["left"] == 0
        row = {"Rows": f"{rows:,}", "surveyjax, s": mine.seconds, "Peak GB": mine.report["peak_gb"]}
        if not with_mice:
            return row
        methods = dict(zip(table, DESIGNS[design], strict=True))
        return row | beside_mice(mine, path, methods, m=M, sweeps=SWEEPS)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        ours(*sys.argv[2:])
    else:
        parser = argparse.ArgumentParser()
        parser.add_argument("designs", nargs="*", default=["normal"] if QUICK else list(DESIGNS))
        parser.add_argument("--rows", type=int, default=200 if QUICK else None)
        options = parser.parse_args()
        for design in options.designs:
            found = [measure(design, options.rows or ROWS[design], has_r_package("mice"))]
            table = pd.DataFrame(found if QUICK else [*found, measure(design, LARGE, False)])
            title = f"Multiple imputation against mice: {design}"
            method = METHOD.format(methods=WORDS[design])
            record(f"multiple_imputation.{design}", table, title=title, method=method, digits=1)
