"""Small surveys, and a likelihood written household by household, for the tests of scales."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

import surveyjax as sj

GOODS = ["food", "clothing", "other"]
SMALL = {"goods": GOODS, "income": "income", "household_type": "kids", "reference": 0}
CHAPTER = {
    "goods": ["food", "clothing", "housing", "other"],
    "income": "income",
    "household_type": "type",
    "reference": "couple",
}


def small_survey(rows=400, seed=0, clothing=(70.0, 90.0)):
    """Two types and three goods, two of them bought infrequently. Weights differ by type."""
    rng = np.random.default_rng(seed)
    kids = np.arange(rows) % 2
    needs = np.array([[100.0, clothing[0], 200.0], [140.0, clothing[1], 250.0]])[kids]
    income = rng.uniform(600, 1400, rows)
    errors = rng.normal(size=(rows, 3)) + 0.6 * rng.normal(size=(rows, 1))
    spare = (income - needs.sum(axis=1))[:, None]
    consumption = np.abs(needs + spare * [0.1, 0.1, 0.3] + errors * [30, 14, 60])
    purchase = np.array([[0.85, 0.6, 1.0], [0.9, 0.7, 1.0]])[kids]
    spending = consumption / purchase * (rng.random((rows, 3)) < purchase)
    return pd.DataFrame(spending, columns=GOODS).assign(
        income=income,
        kids=kids,
        weight=rng.uniform(0.5, 2, rows) * (1 + kids),
        town=rng.integers(0, 50, rows),
    )


def fit_small(data, **options):
    return sj.equivalence_scales(data, **SMALL | options)


def stratified_survey(rows=2400):
    """Four towns in each of ten regions, which differ in food; and its jackknife's design."""
    rng, data = np.random.default_rng(1), small_survey(rows)
    town = np.arange(rows) // 2 % 40
    region = town // 4
    data = data.assign(town=town, region=region)
    data["food"] += (data["food"] > 0) * (20 * region + 5 * rng.normal(size=40)[town])
    factors = {
        f"without{left}": np.where(region == left // 4, (town != left) * 4 / 3, 1.0)
        for left in range(40)
    }
    data = data.join(pd.DataFrame(factors).mul(data["weight"], axis=0))
    return data, sj.Design("weight", replicates="without*", method="jkn", rscales=3 / 4)


@cache
def jackknife_fits():
    """A fit to the whole of `stratified_survey`, and then to each replicate, with its rows."""
    data, _ = stratified_survey()
    tables = [
        data[[*GOODS, "income", "kids"]].assign(weight=data[name]).query("weight > 0")
        for name in ["weight", *data.filter(like="without")]
    ]
    options = {"weights": "weight", "method": "ml", "reference_income": 1000}
    return [(fit_small(table, **options), table) for table in tables]


def jackknifed(estimates):
    """The errors of `estimates(fit, table)`, from a new fit to each replicate."""
    full, *others = (estimates(*pair) for pair in jackknife_fits())
    return (3 / 4 * sum((each - full) ** 2 for each in others)) ** 0.5


def row_by_row(spending, income, kinds, weights, intercepts, slopes, purchase, omega):
    """Equation 7.14 as the chapter writes it."""
    total = 0.0
    for y, x, h, weight in zip(spending, income, kinds, weights, strict=True):
        bought = y > 0
        errors = (purchase[h] * y - intercepts[h] - slopes * x)[bought]
        own = np.log(np.where(bought, purchase[h] ** 2, 1 - purchase[h])).sum()
        if bought.any():
            own += stats.multivariate_normal.logpdf(errors, cov=omega[h][np.ix_(bought, bought)])
        total += weight * own
    return total


def assert_agree(first, second):
    """Two fits have the same posterior means and SDs, within Monte Carlo error."""
    errors = np.hypot(first.diagnostics["mcse"], second.diagnostics["mcse"])
    assert ((first.params - second.params).abs() < 4 * errors).all()
    relative = np.sqrt(sum(1 / fit.diagnostics["ess_bulk"] for fit in (first, second)))
    is_probability = first.params.index.str.startswith("purchase")  # exponential tails near one
    assert (np.abs(np.log(first.bse / second.bse)) < (4 + 3 * is_probability) * relative).all()
