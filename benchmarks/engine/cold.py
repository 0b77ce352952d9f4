"""A default imputation in a new process, against the time to import what it is built on."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import QUICK, REPEATS, record, report, run_cold, spread

MODULE = "benchmarks.engine.cold"


def child(folder: Path | None) -> None:
    if folder is None:
        import formulaic  # noqa: F401
        import jax  # noqa: F401
    else:
        import surveyjax as sj

        fit = sj.impute(
            folder / "donor.csv",
            folder / "recipient.csv",
            outcome="log(ndur)",
            proxies="log(food)",
            controls=(folder / "controls.txt").read_text(),
            regressors="log(income)",
        )
        assert fit.converged
        assert fit.imputed.notna().all(axis=None)
    report(cpu=time.process_time())


def main(folder: Path) -> None:
    import surveyjax as sj

    surveys = sj.simulate_surveys()
    surveys.donor.to_csv(folder / "donor.csv", index=False)
    surveys.recipient.to_csv(folder / "recipient.csv", index=False)
    (folder / "controls.txt").write_text(surveys.controls)
    cache = {
        "JAX_ENABLE_COMPILATION_CACHE": "true",
        "JAX_COMPILATION_CACHE_DIR": str(folder / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    cases = {
        "Import JAX, pandas and formulaic": lambda: run_cold(MODULE, "imports"),
        "Impute, from cold": lambda: run_cold(MODULE, folder),
    }
    if not QUICK:
        run_cold(MODULE, folder, **cache)
        cases["Impute, with a warm cache"] = lambda: run_cold(MODULE, folder, **cache)
    runs = [[case() for case in cases.values()] for _ in range(REPEATS)]
    wall = np.array([[run.seconds for run in repeat] for repeat in runs]).T
    cpu = np.array([[run.report["cpu"] for run in repeat] for repeat in runs]).T
    table = {
        "Process": list(cases),
        "Seconds": list(map(spread, wall)),
        "Over the imports": list(map(spread, wall / wall[0])),
        "CPU seconds": list(map(spread, cpu)),
    }
    record(
        "engine.cold",
        pd.DataFrame(table),
        title="A default imputation from a cold start",
        method="From launching Python to the imputed values, reading two CSV files of the paper's "
        "size. The cache is JAX's persistent compilation cache, which the command turns on.",
        packages=["pandas", "formulaic"],
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        child(None if sys.argv[1] == "imports" else Path(sys.argv[1]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch))
