"""Bootstraps of the income jobs in NumPy and on a GPU's route, and the share that is compiled.

python -m benchmarks.income.bootstrap [--households 3000] [--replications 200]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import jax
import pandas as pd

import surveyjax as sj
from benchmarks.harness import QUICK, record
from estimators import blockwise, minimum_distance, resampling, search
from estimators.income import quasi_likelihood, quasidifferences
from samplers.devices import as_on_gpu

YEARS = 10
PROGRAMS = [
    (blockwise, "sum_blocks"),
    (resampling, "reweighted"),
    (resampling, "sample_totals"),
    (search, "descend"),
    (quasidifferences, "search_tasks"),
    (quasidifferences, "profiles_of_samples"),
    (minimum_distance, "with_jacobians"),
    (quasi_likelihood, "score_chunks"),
]
GRID = {"method": "quasidifferences"}
INSURANCE = {"consumption": "log(consumption)", "method": "differences", "by_year": True}
# Each fit's job, share of rows missing, and options.
FITS = {
    "Levels": (sj.income_process, 0.0, {"method": "levels"}),
    "QML": (sj.income_process, 0.0, {}),
    "QML, with gaps": (sj.income_process, 0.2, {}),
    "Differences, with gaps": (sj.income_process, 0.2, {"method": "differences"}),
    "Quasidifferences, optimal weights": (sj.income_process, 0.0, GRID | {"weighting": "optimal"}),
    "Quasidifferences, with gaps": (sj.income_process, 0.2, GRID),
    "Insurance, variances by year": (sj.insurance, 0.0, INSURANCE),
}
METHOD = """\
A bootstrap of {replications:,} samples from {households:,} households over {years} years, from the
table to the result, in one run on a CPU. A first call compiles its programs, and a repeat does not.
The last three columns force the route that a GPU takes. What it leaves outside compiled programs is
reading the panel, picking the households of each sample, and making the result's tables."""


def seconds(fit: Callable[[], object]) -> float:
    began = time.perf_counter()
    fit()
    return time.perf_counter() - began


def compiled_share(fit: Callable[[], object]) -> tuple[float, float]:
    """A repeated fit's seconds, and the share of them inside compiled programs."""
    inside = []

    def timed(program, *arguments):
        began = time.perf_counter()
        results = jax.block_until_ready(program(*arguments))
        inside.append(time.perf_counter() - began)
        return results

    with ExitStack() as stack:
        for module, name in PROGRAMS:
            stack.enter_context(patch.object(module, name, partial(timed, getattr(module, name))))
        whole = seconds(fit)
    return whole, sum(inside) / whole


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--households", type=int, default=3000)
    parser.add_argument("--replications", type=int, default=200)
    options = parser.parse_args()
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", sj.InferenceWarning)
    process = {"rho": 0.9, "var_persistent": 0.05, "var_initial": 0.3, "phi": 0.6, "psi": 0.1}
    common = {"income": "log(income)", "id": "id", "time": "year", "errors": "bootstrap"}
    rows = []
    for name, (job, missing, particular) in list(FITS.items())[: 1 if QUICK else None]:
        panel = sj.simulate_panel(
            households=options.households, years=YEARS, missing_share=missing, **process
        )
        fit = partial(job, panel, replications=options.replications, **common, **particular)
        jax.clear_caches()
        times = [seconds(fit), seconds(fit)]
        jax.clear_caches()
        with as_on_gpu():
            first, (again, share) = seconds(fit), compiled_share(fit)
        rows.append([name, *times, first, again, f"{share:.0%}"])
        print(f"done: {rows[-1]}", flush=True)
    columns = ["Fit", "NumPy, first, s", "NumPy, repeat, s", "Compiled, first, s"]
    record(
        "income.bootstrap",
        pd.DataFrame(rows, columns=[*columns, "Compiled, repeat, s", "Inside programs"]),
        title="Bootstraps in NumPy and compiled",
        method=METHOD.format(years=YEARS, **vars(options)),
        packages=["optax"],
    )


if __name__ == "__main__":
    main()
