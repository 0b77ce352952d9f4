"""The split test on the Consumer Expenditure Survey, and its authors' demand equation."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import surveyjax as sj

CONTROLS = "age + I(age**2) + size + C(kids) + C(educ) + C(region) + white + C(year)"
TERMS = {"outcome": "log(ndur)", "controls": CONTROLS, "regressors": "log(income_at)"}


def households(folder: Path) -> pd.DataFrame:
    return pd.read_csv(folder / "cex-1980-1992" / "households.csv").query("complete == 1")


def split_slopes(data: pd.DataFrame, methods: list[str], splits: int) -> pd.DataFrame:
    """Slopes and standard errors by split, with spending hidden in a random half of the rows."""
    data, rng, rows = data.query("income_at > 0"), np.random.default_rng(0), []
    for split in range(splits):
        order = rng.permutation(len(data))
        donor = data.iloc[order[::2]].drop(columns="income_at")
        recipient = data.iloc[order[1::2]].drop(columns="ndur")
        for method in methods:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", sj.AttenuationWarning)
                fit = sj.two_sample(
                    donor, recipient, proxies="log(food)", method=method, seed=split, **TERMS
                )
            rows.append((method, *fit.table().loc["log(income_at)", ["estimate", "se"]]))
    return pd.DataFrame(rows, columns=["method", "slope", "se"])


def authors_demand(data: pd.DataFrame):
    """Table 2 of Blundell, Pistaferri and Preston (2008)."""
    return sj.two_sample(
        data,
        data,
        method="bpp",
        outcome="log(ndur)",
        proxies="log(food / (pfood / 100))",
        controls="age + I(age**2) + size + white + log(pfood) + log(palc) + log(pfuel)"
        " + log(ptrans) + C(educ) + C(region) + C(cohort) + C(kids)",
        slope_by="C(educ, Treatment('dropout')) + C(kids) + C(year, Treatment(1992))",
        outcome_instruments="wage_h + wage_w",
    )
