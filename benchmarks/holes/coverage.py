"""Bias and coverage of a pooled slope, for each method, with 30% of a regressor missing at random.

    python -m benchmarks.holes.coverage [REPLICATIONS] [METHOD ...]

The regressor x is lost more often where the outcome y is high, which biases complete cases. Each
method meets an x of its own kind that follows its model given y and z. The truth is the population
slope of y on x given z, from a million rows. The analysis is least squares with robust errors.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special

import surveyjax as sj
from benchmarks.harness import markdown

ROWS, M = 500, 10
METHODS = ("normal", "pmm", "mvn", "poisson", "binary", "ordered", "unordered", "chained")


def simulate(method: str, rows: int, rng: np.random.Generator) -> pd.DataFrame:
    z = rng.normal(size=rows)
    y = 0.4 * z + rng.normal(size=rows)
    if method == "poisson":
        x = rng.poisson(np.exp(0.5 + 0.4 * y + 0.1 * z))
    elif method == "unordered":
        x = (
            np.outer(y, [0, 1.2, 0.5]) + np.outer(z, [0, 0, 0.6]) + rng.gumbel(size=(rows, 3))
        ).argmax(1)
    elif method in ("binary", "ordered"):
        cuts = [0] if method == "binary" else [-1.2, 0, 1.2]
        x = np.digitize(1.2 * y + 0.3 * z + rng.logistic(size=rows), cuts)
    else:
        x = 0.6 * y + 0.3 * z + rng.normal(size=rows)
    return pd.DataFrame({"y": y, "z": z, "x": x.astype(float)})


def slope(table: pd.DataFrame, method: str) -> tuple[float, float]:
    """The coefficient of x, or of its second category, and its HC1 variance."""
    y, z, x = table.to_numpy().T
    design = np.column_stack([*([x == 1, x == 2] if method == "unordered" else [x]), z, 0 * z + 1])
    weights = np.linalg.solve(design.T @ design, design.T)
    influence = weights[0] * (y - design @ (weights @ y))
    return weights[0] @ y, influence @ influence * len(y) / (len(y) - design.shape[1])


def study(method: str, replications: int) -> dict:
    rng = np.random.default_rng(METHODS.index(method))
    truth, _ = slope(simulate(method, 1_000_000, rng), method)
    pooled, complete, lost = [], [], []
    for seed in range(replications):
        table = simulate(method, ROWS, rng)
        # With "chained", z has holes too, and the defaults choose both methods and the sweeps.
        for name in "xz" if method == "chained" else "x":
            table[name] = table[name].mask(
                rng.random(ROWS) < special.expit(1.3 * table["y"] - 1.15)
            )
        options = {"chained": {}, "mvn": {"burn_in": 20}}.get(method, {"burn_in": 3})
        mi = sj.multiple_impute(table, m=M, method=method, seed=seed, **options)
        fit = mi.analyse(lambda completed: slope(completed, method), df=ROWS - 3)
        pooled.append([fit.params.item(), *fit.conf_int().to_numpy()[0]])
        complete.append(slope(table.dropna(), method))
        lost.append(table["x"].isna().mean())
    (estimates, lower, upper), (naive, variances) = np.transpose(pooled), np.transpose(complete)
    return {
        "Method": method,
        "Missing": np.mean(lost),
        "Truth": truth,
        "Bias": estimates.mean() - truth,
        "Its error": estimates.std() / replications**0.5,
        "Coverage": np.mean((lower < truth) & (truth < upper)),
        "Complete cases: bias": naive.mean() - truth,
        "Complete cases: coverage": np.mean(np.abs(naive - truth) < 1.96 * variances**0.5),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", sj.SurveyWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    for place, method in enumerate(sys.argv[2:] or METHODS):
        table = markdown(pd.DataFrame([study(method, count)]))
        print(table.splitlines()[-1] if place else table, flush=True)
