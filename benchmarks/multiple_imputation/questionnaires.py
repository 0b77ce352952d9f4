"""The designs of `coverage` for a questionnaire's rules, each with one pooled estimate.

Every sample of a design loses the same number of values, so that it needs few compiled programs.
Unless a design says otherwise, 30% of a column are lost, more often where the complete z is high.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import surveyjax as sj
from benchmarks.harness import QUICK

M, SWEEPS, SHIFT = 5, 10, 0.5
Tables = tuple[pd.DataFrame, pd.DataFrame]  # before and after values were lost


def lost(index: np.ndarray, rng: np.random.Generator, count: int | None = None) -> np.ndarray:
    """A mask of `count` rows, or of 30%, drawn with chances in proportion to exp(index)."""
    ranks = (-index - rng.gumbel(size=len(index))).argsort().argsort()
    return ranks < (int(0.3 * len(index)) if count is None else count)


def losing(whole: pd.DataFrame, **masks: np.ndarray) -> Tables:
    return whole, whole.assign(**{name: whole[name].mask(mask) for name, mask in masks.items()})


def skip(rows: int, rng: np.random.Generator) -> Tables:
    """A fifth do not say whether they work, nor their wage. Others withhold only the wage."""
    z, v, noise = rng.normal(size=(3, rows))
    works = 1.0 * (rng.random(rows) < special.expit(0.5 + 0.8 * z - 0.5 * v))
    wage = np.where(works > 0, 5 + 0.6 * z + 0.4 * v + noise, np.nan)
    silent = lost(0.7 * z, rng, rows // 5)
    withheld = lost(np.where((works > 0) & ~silent, 0.7 * z, -np.inf), rng, rows // 8)
    whole = pd.DataFrame({"z": z, "v": v, "works": works, "y": wage})
    return losing(whole, works=silent, y=silent | withheld)


def two_part(rows: int, rng: np.random.Generator) -> Tables:
    z, v, noise = rng.normal(size=(3, rows))
    has = rng.random(rows) < special.expit(0.3 + 0.8 * z - 0.6 * v)
    y = has * np.exp(1 + 0.3 * z + 0.3 * v + 0.5 * noise)
    return losing(pd.DataFrame({"z": z, "v": v, "y": y}), y=lost(0.7 * z, rng))


def incomes(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    z, noise = rng.normal(size=(2, rows))
    return pd.DataFrame({"z": z, "y": np.exp(3 + 0.4 * z + 0.5 * noise)})


def brackets(rows: int, rng: np.random.Generator) -> Tables:
    """The higher one's bracket, the more often one gives only that."""
    whole, ends = incomes(rows, rng), np.array([np.nan, 10, 20, 40, np.nan])
    bracket = np.digitize(whole["y"], ends[1:-1])
    mask = lost(0.7 * bracket, rng)
    low, high = (np.where(mask, ends[bracket + side], np.nan) for side in (0, 1))
    return whole, losing(whole, y=mask)[1].assign(low=low, high=high)


def top_code(rows: int, rng: np.random.Generator) -> Tables:
    """The top tenth are known only to be above the code."""
    whole = incomes(rows, rng)
    mask = whole["y"] > (code := whole["y"].quantile(0.9, interpolation="lower"))
    return whole, losing(whole, y=mask)[1].assign(low=np.where(mask, code, np.nan), high=np.nan)


def total(rows: int, rng: np.random.Generator) -> Tables:
    """Both parts are lost where the total, which is always given, is high."""
    z, shared, own, other = rng.normal(size=(4, rows))
    y = np.exp(1 + 0.3 * z + 0.3 * shared + 0.3 * own)
    rent = np.exp(1.3 + 0.1 * z + 0.3 * shared + 0.3 * other)
    mask = lost(1.5 * np.log(y + rent), rng)
    whole = pd.DataFrame({"z": z, "y": y, "rent": rent, "total": y + rent})
    return losing(whole, y=mask, rent=mask)


def interaction(rows: int, rng: np.random.Generator) -> Tables:
    z, x, noise = rng.normal(size=(3, rows))
    y = 0.5 * z + 0.5 * x + 0.5 * x * z + noise
    return losing(pd.DataFrame({"z": z, "x": x, "y": y}), y=lost(0.7 * z, rng))


def groups(rows: int, rng: np.random.Generator) -> Tables:
    """The slope and the noise differ between the two groups of x."""
    (z, noise), x = rng.normal(size=(2, rows)), np.arange(rows) % 2
    y = x + (0.3 + 0.7 * x) * z + (0.7 + 0.6 * x) * noise
    mask = np.zeros(rows, bool)
    for group in (0, 1):
        mask[x == group] = lost(0.7 * z[x == group], rng)
    return losing(pd.DataFrame({"z": z, "x": x, "y": y}), y=mask)


def household(rows: int, rng: np.random.Generator) -> Tables:
    """Couples share y, and lose it together."""
    unit, z = np.arange(rows) // 2, rng.normal(size=rows)
    mean = np.bincount(unit, z) / np.bincount(unit)
    y = 5 + mean + rng.normal(size=len(mean))
    return losing(pd.DataFrame({"unit": unit, "z": z, "y": y[unit]}), y=lost(mean, rng)[unit])


def clusters(rows: int, rng: np.random.Generator) -> Tables:
    """Clusters of ten rows, with an intraclass correlation of 0.21."""
    unit, (z, noise) = np.arange(rows) // 10, rng.normal(size=(2, rows))
    y = 5 + 0.5 * z + noise + 0.58 * rng.normal(size=unit[-1] + 1)[unit]
    return losing(pd.DataFrame({"unit": unit, "z": z, "y": y}), y=lost(0.7 * z, rng))


def weights(rows: int, rng: np.random.Generator) -> Tables:
    """Five equal samples from strata of an index of wealth, which the table lacks."""
    cuts, stratum = np.array([0, 0.5, 0.8, 0.95, 0.99, 1]), np.arange(rows) % 5
    index = special.ndtri(rng.uniform(cuts[stratum], cuts[stratum + 1]))
    z = 0.5 * index + rng.normal(size=rows)
    y = np.exp(0.8 * index + 0.2 * z + 0.5 * rng.normal(size=rows))
    whole = pd.DataFrame({"stratum": stratum, "w": np.diff(cuts)[stratum], "z": z, "y": y})
    return losing(whole, y=lost(0.3 * z, rng))


def shift(rows: int, rng: np.random.Generator) -> Tables:
    """Not at random: those who do not answer are higher by `SHIFT` than others like them."""
    z, noise = rng.normal(size=(2, rows))
    mask = lost(0.7 * z, rng)
    return losing(pd.DataFrame({"z": z, "y": 5 + 0.6 * z + noise + SHIFT * mask}), y=mask)


class Questionnaire(NamedTuple):
    """The estimate is the mean of y or, if it `interacts`, the coefficient of x·z."""

    simulate: Callable[[int, np.random.Generator], Tables]
    options: dict[str, Any]
    interacts: bool = False


BRACKETED = {"bounds": {"y": ("low", "high")}, "transforms": {"y": "log"}}
PRODUCT = {"predictors": {"y": ["x", "z", "x:z"]}}
QUESTIONNAIRES = {
    "skip": Questionnaire(skip, {"applies_if": {"y": "works == 1"}}),
    "two-part": Questionnaire(two_part, {"method": {"y": "two_part"}}),
    "brackets": Questionnaire(brackets, BRACKETED),
    "top-code": Questionnaire(top_code, BRACKETED),
    "total": Questionnaire(total, {"derived": {"total": "y + rent"}}),
    "interaction": Questionnaire(interaction, PRODUCT | {"method": "normal"}, True),
    "interaction-pmm": Questionnaire(interaction, PRODUCT, True),
    "by": Questionnaire(groups, {"by": "x"}, True),
    "household": Questionnaire(household, {"household": "unit", "cluster": "unit"}),
    "clusters": Questionnaire(clusters, {"cluster": "unit"}),
    "weights": Questionnaire(weights, {"design": sj.Design("w", strata="stratum")}),
    "shift": Questionnaire(shift, {"shift": {"y": SHIFT}, "method": "normal"}),
}


def estimate(table: pd.DataFrame, interacts: bool) -> tuple[float, float]:
    """In the rows that have a y. The variance, HC1's, is used for a coefficient only."""
    has = table["y"].notna().to_numpy()
    y = table["y"].to_numpy()[has]
    if not interacts:
        return np.average(y, weights=table["w"][has] if "w" in table else None), np.nan
    x, z = (table[name].to_numpy(float)[has] for name in "xz")
    matrix = np.column_stack([x * z, x, z, 0 * z + 1])
    solved = np.linalg.solve(matrix.T @ matrix, matrix.T)
    influence = solved[0] * (y - matrix @ (solved @ y))
    return solved[0] @ y, influence @ influence * len(y) / (len(y) - 4)


def intraclass(table: pd.DataFrame) -> float:
    """The analysis-of-variance estimate, for clusters of ten adjacent rows."""
    y = table["y"].to_numpy().reshape(-1, 10)
    between, within = 10 * y.mean(axis=1).var(ddof=1), y.var(axis=1, ddof=1).mean()
    return (between - within) / (between + 9 * within)


def study(name: str, replications: int, rows: int) -> dict:
    simulate, options, interacts = QUESTIONNAIRES[name]
    rng = np.random.default_rng([1, list(QUESTIONNAIRES).index(name)])
    truth, _ = estimate(simulate(30_000 if QUICK else 2_000_000, rng)[0], interacts)
    runs, correlations = [], []
    for seed in range(replications):
        whole, given = simulate(rows, rng)
        fit = mi = sj.multiple_impute(given, m=M, burn_in=SWEEPS, seed=seed, **options)
        if interacts:
            each = [estimate(table, True) for table in mi.datasets]
            fit = sj.pool([({"y": value}, [variance]) for value, variance in each], df=rows - 4)
        if name == "clusters":
            correlations.append([intraclass(whole), np.mean(list(map(intraclass, mi.datasets)))])
        plain = (estimate(table, interacts)[0] for table in (whole, given))
        runs.append([fit.params["y"], fit.bse["y"], *fit.conf_int().loc["y"], *plain])
    estimates, errors, lower, upper, before, naive = np.transpose(runs)
    bias, kept = 100 * (estimates - before) / truth, ""
    if correlations:
        kept = "{:.3f} before, {:.3f} after".format(*np.mean(correlations, axis=0))
    return {
        "Design": name,
        "Bias, %": f"{bias.mean():.2f} ± {bias.std() / replications**0.5:.2f}",
        "Coverage": np.mean((lower < truth) & (truth < upper)),
        "Error ÷ true SD": f"{np.sqrt(np.mean(errors**2)) / estimates.std():.2f}",
        "Complete cases: bias, %": f"{100 * (naive - before).mean() / truth:.1f}",
        "Intraclass correlation": kept,
    }
