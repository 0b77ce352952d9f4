"""Whether the intervals of `regress` and `inequality` hold a simulated population's values."""

import warnings

import pandas as pd

import surveyjax as sj
from tests.studies.imputation import designs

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
