"""Simulation-based calibration of the covariate model's equations.

    python -m benchmarks.covariate_imputation.calibration [replications]

Each run draws every parameter from its prior, and simulates 90 rows without the model's code. If
the posterior is computed rightly, the drawn values' ranks in it are uniform.
"""

import sys

import pandas as pd
from scipy import stats

from benchmarks.harness import markdown
from tests.studies.covariates import calibration_ranks

if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    for family in ("continuous", "binary"):
        found = pd.DataFrame([calibration_ranks(family, seed) for seed in range(count)])
        table = {
            "Mean rank": found.mean(),
            "In the central 90%": found.apply(lambda own: own.between(0.05, 0.95).mean()),
            "Uniform, p": found.apply(lambda own: stats.kstest(own, "uniform").pvalue),
        }
        print(markdown(pd.DataFrame(table).reset_index(names=family)), flush=True)
