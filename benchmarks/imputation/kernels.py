"""Effective draws for each gradient on the CEX split, by kernel."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd

import samplers
import surveyjax as sj
from benchmarks.harness import QUICK, SHARED_DATA, record, spread
from tests.studies.imputation.cex_split import MODEL, halves, households

SPLITS, KERNELS = (1, ["auto"]) if QUICK else (5, ["auto", "gimala", "mala", "hmc", "nuts"])


def run_on(cex: pd.DataFrame, rows: int | None, sampler: str, seed: int) -> samplers.Run:
    donor, recipient = (half[:rows] for half in halves(cex, seed))
    sample, runs = samplers.sample, []

    def noting(*arguments, **options):
        runs.append(sample(*arguments, **options))
        return runs[-1]

    with (
        mock.patch("samplers.sample", noting),
        warnings.catch_warnings(action="ignore", category=sj.SurveyWarning),
    ):
        surveys = donor.drop(columns="income_at"), recipient.drop(columns="ndur")
        sj.impute(*surveys, **MODEL, sampler=sampler, seed=seed)
    return runs[0]


def measure(cex: pd.DataFrame, rows: int | None, sampler: str) -> dict[str, str]:
    runs = [run_on(cex, rows, sampler, seed) for seed in range(SPLITS)]
    used = ", ".join(sorted({run.sampler for run in runs}))
    return {
        "Rows in each survey": f"{rows or len(cex) // 2:,}",
        "`sampler`": f"auto, which chose {used}" if sampler == "auto" else sampler,
        "Converged": f"{sum(run.converged for run in runs)} of {SPLITS}",
        "Gradients": f"{np.median([run.gradients for run in runs]):,.0f}",
        "ESS a gradient": spread([r.diagnostics.ess_bulk.min() / r.gradients for r in runs], 3),
    }


if __name__ == "__main__":
    cex = households(SHARED_DATA / "cex-1980-1992" / "households.csv")
    sizes = [None] if QUICK else [None, 500]
    record(
        "imputation.kernels",
        pd.DataFrame([measure(cex, rows, sampler) for rows in sizes for sampler in KERNELS]),
        title="The imputation's kernels on the CEX",
        method=f"The default model on {SPLITS} random splits of the Consumer Expenditure Survey, "
        "with 80 unknowns. The last column is the smallest bulk ESS over the gradients after "
        "warm-up: the median, with its range. With few rows the posterior is further from normal.",
        timed=False,
    )
