"""Spending hidden in half of the CEX, imputed, and compared with the truth."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import surveyjax as sj

CONTROLS = "age + I(age**2) + size + C(kids) + C(educ) + C(region) + white + C(year)"
MODEL = {
    "outcome": "log(ndur)",
    "proxies": "log(food)",
    "controls": CONTROLS,
    "regressors": "log(income_at)",
}


def households(path: Path) -> pd.DataFrame:
    return sj.read(path).query("complete == 1 and income_at > 0")


def halves(cex: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    shuffled = cex.sample(frac=1, random_state=seed)
    return shuffled.iloc[: len(cex) // 2], shuffled.iloc[len(cex) // 2 :]


def gini(values: np.ndarray) -> float:
    ranks = 2 * np.arange(1, len(values) + 1) - len(values) - 1
    return ranks @ np.sort(values) / (len(values) * values.sum())


def one_split(cex: pd.DataFrame, seed: int) -> dict[str, float]:
    import statsmodels.formula.api as smf

    donor, recipient = halves(cex, seed)
    fit = sj.impute(
        donor.drop(columns="income_at"),
        recipient.drop(columns="ndur"),
        **MODEL,
        seed=seed,
    )
    truth, imputed = np.log(recipient["ndur"]), fit.imputed
    errors, inequality = imputed["mean"] - truth, fit.inequality(target="sample", draws=100)
    true_fit = smf.ols(f"np.log(ndur) ~ np.log(income_at) + {CONTROLS}", recipient).fit()
    return {
        "Converged": fit.converged,
        "RMSE of the posterior mean": np.sqrt(np.mean(errors**2)),
        "Coverage of 90% intervals": np.mean(abs(errors) < stats.norm.ppf(0.95) * imputed["sd"]),
        "SD of the draws ÷ true SD": fit.draws(20).std().mean() / truth.std(),
        "Gini, true": gini(recipient["ndur"].to_numpy()),
        "Gini, from the draws": inequality.loc["gini", "estimate"],
        "Gini, from the posterior means": inequality.loc["gini", "point"],
        "Slope on log income, true": true_fit.params["np.log(income_at)"],
        "Slope on log income, imputed": fit.regress(f"log(income_at) + {CONTROLS}").params[
            "log(income_at)"
        ],
    }


def with_instrument(cex: pd.DataFrame, seed: int) -> dict[str, float]:
    """The donor keeps its income, whose log instruments its spending."""
    donor, recipient = halves(cex, seed)
    fit = sj.impute(
        donor,
        recipient.drop(columns="ndur"),
        **MODEL,
        outcome_instruments="log(income_at)",
        seed=seed,
    )
    return {
        "γ": fit.params["log(food):log(ndur)"],
        "Variance of the error in log spending": (fit.posterior["sd:log(ndur)"] ** 2).mean(),
        "Slope on log income": fit.regress(f"log(income_at) + {CONTROLS}").params["log(income_at)"],
    }
