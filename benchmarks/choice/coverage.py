"""Bias and coverage of the multinomial probit in choice-based samples, with and without clusters.

    python -m benchmarks.choice.coverage [--replications R] [--rows N] [DESIGN ...]

Travellers are sampled at rates that depend on their choice. In "clustered" samples about twenty
share a cluster and a third of their tastes' variance, and two clusters make a stratum.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import surveyjax as sj
from benchmarks.harness import QUICK, markdown
from tests.studies.choice.designs import MODEL, TRUTH, choice_based

DESIGNS = {
    "weighted": (1, sj.Design("w")),
    "clustered": (20, sj.Design("w", strata="stratum", cluster="psu")),
}


def study(name: str, replications: int, rows: int) -> pd.DataFrame:
    (per_cluster, design), tables = DESIGNS[name], []
    for seed in range(replications):
        sample = choice_based(rows, np.random.default_rng(seed), per_cluster)
        fit = sj.multinomial_probit(sample, **MODEL, design=design, seed=seed)
        tables.append(fit.table()[["estimate", "sd", "lower", "upper"]])
    (estimates, errors, lower, upper), truth = np.transpose(tables, (2, 0, 1)), TRUTH.to_numpy()
    spread = estimates.std(axis=0, ddof=1)
    columns = {
        "Design": name,
        "Parameter": TRUTH.index,
        "Bias ÷ true SD": (estimates.mean(axis=0) - truth) / spread,
        "Error ÷ true SD": np.sqrt(np.mean(errors**2, axis=0)) / spread,
        "Coverage": np.mean((lower < truth) & (truth < upper), axis=0),
    }
    return pd.DataFrame(columns)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sj.SurveyWarning)
    parser = argparse.ArgumentParser()
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--replications", type=int, default=2 if QUICK else 400)
    parser.add_argument("--rows", type=int, default=1000)
    options = parser.parse_args()
    found = [study(name, options.replications, options.rows) for name in options.designs]
    print(markdown(pd.concat(found)))
