"""How often the 95% intervals of `regress` and `inequality` hold the population's values.

python -m benchmarks.imputation.coverage [replications]
"""

import sys
import warnings

import pandas as pd

import surveyjax as sj
from benchmarks.harness import markdown
from benchmarks.imputation import designs

TRUTH = pd.Series(
    {
        "log(income)": designs.INCOME_SLOPE,
        "size": designs.SIZE_SLOPE,
        "mean": designs.MEAN,
        "sd": designs.SD,
        "gini": designs.GINI,
    }
)
# Shorter chains than the default: their Monte Carlo error is still a tenth of a standard error.
SHORT = {"thin": 1, "warmup": 100, "target_ess": 200, "target_r_hat": 1.05}


def replicate(seed: int, design: str, **options) -> pd.Series:
    """Whether each interval holds the truth."""
    donor, recipient, model = designs.two_surveys(seed, design)
    with warnings.catch_warnings(action="ignore", category=sj.ComparabilityWarning):
        fit = sj.impute(donor, recipient, **model, **SHORT, **options, seed=seed)
    tables = fit.regress("log(income) + size").conf_int(), fit.inequality(draws=50)
    bounds = pd.concat([table[["lower", "upper"]] for table in tables]).loc[TRUTH.index]
    return (bounds["lower"] < TRUTH) & (bounds["upper"] > TRUTH)


if __name__ == "__main__":
    replications = int(sys.argv[1]) if sys.argv[1:] else 1000
    rows = []
    for number, design in enumerate(designs.DESIGNS):
        seeds = range(number * replications, (number + 1) * replications)
        covered = pd.DataFrame([replicate(seed, design) for seed in seeds])
        rows.append({"Design": design, **covered.mean()})
        print(rows[-1], file=sys.stderr, flush=True)
    print(markdown(pd.DataFrame(rows)))
