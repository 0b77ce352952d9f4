"""How often each extension's 95% intervals hold the truth.

python -m benchmarks.imputation.richer_coverage [replications] ["feature+feature" ...]

The models that are not Gaussian are top-coded, student, quadratic, "own function" and flexible.
A third as many replications are run for panels.
"""

import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd

import surveyjax as sj
from benchmarks.harness import markdown
from tests.studies.imputation import designs
from tests.studies.imputation.cex_split import gini
from tests.studies.imputation.richer_designs import simulate

CASES = (
    "slopes+reporting+noise+spread",
    "instruments",
    "diary+donors+measured waves",
    "noisy waves+noise ratio",
    "continuous slopes",
    "random walk",
    "ar1+instruments",
    "top-coded",
    "student",
    "quadratic",
    "own function",
    "flexible",
    "top-coded+student",
)
PANELS, LINE = {"random walk", "ar1"}, 4500.0
# Percentiles of n effective draws cover about 1.9/n too little, so shorter chains would show.
SHORT = {"target_ess": 400, "target_r_hat": 1.05, "chains": 2, "max_draws": 2000}


@cache
def population(features: tuple[str, ...]) -> pd.Series:
    levels = np.exp(simulate(0, *features, rows=(10, 1_000_000)).outcome)
    return pd.Series({"gini": gini(levels), "share_below": np.mean(levels < LINE)})


def replicate(seed: int, features: tuple[str, ...]) -> dict[str, float]:
    design = simulate(seed, *features, rows=(800, 1200))
    with warnings.catch_warnings(action="ignore", category=sj.SurveyWarning):
        fit = sj.impute(**design.arguments, **SHORT, seed=seed)
        slope = fit.regress("log(income) + size").table().loc["log(income)"]
        table = fit.inequality(statistics=["gini", "share_below"], line=LINE, draws=100)
    holds = (table["lower"] < population(features)) & (population(features) < table["upper"])
    truth, bounds = design.parameters, fit.conf_int().loc[design.parameters.index]
    mean, sd = fit.imputed.to_numpy().T
    return {
        "Parameters": ((bounds["lower"] < truth) & (truth < bounds["upper"])).mean(),
        "Slope": slope["lower"] < designs.INCOME_SLOPE < slope["upper"],
        "Gini": holds["gini"],
        "Poverty": holds["share_below"],
        "Households": np.mean((np.abs(mean - design.outcome) < 1.96 * sd)[sd > 0]),
        "Mean slope": slope["estimate"],
    }


if __name__ == "__main__":
    most, rows = int(sys.argv[1]) if sys.argv[1:] else 300, []
    for case in sys.argv[2:] or CASES:
        features = tuple(case.split("+"))
        count = most // (3 if PANELS & set(features) else 1)
        found = pd.DataFrame([replicate(seed, features) for seed in range(count)], dtype=float)
        rows.append({"Design": case.replace("+", ", "), "Runs": count, **found.mean()})
        print(rows[-1], file=sys.stderr, flush=True)
    print(markdown(pd.DataFrame(rows)))
