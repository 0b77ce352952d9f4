"""The estimates of φ and ψ by group and period, and the tests that they are equal."""

import numpy as np
import pandas as pd

from estimators.sandwich import independent_estimates, wald

TERM = r"^(?P<name>phi|psi)(?:\[(?P<period>.*)\])?$"


def select(table: pd.DataFrame, layout: pd.DataFrame | None) -> pd.DataFrame:
    """A fit's rows for φ and ψ, with their `name`, `period`, `group` and `place` among all.

    `layout` has each row's group and plain name, if there are groups.
    """
    terms = table.index if layout is None else layout.iloc[:, -1]
    parts = pd.Series(list(terms), table.index).str.extract(TERM).fillna("")
    group = "" if layout is None else [f"{layout.columns[0]} = {x}" for x in layout.iloc[:, 0]]
    return table.join(parts).assign(group=group, place=range(len(table)))[parts["name"] != ""]


def equality_tests(shares: pd.DataFrame, covariance: np.ndarray, df: float) -> pd.DataFrame:
    """For φ and for ψ: over periods in each group, and over groups in each period.

    The covariance has `df` degrees of freedom.
    """
    tests = {}
    for over, within in (("periods", "group"), ("groups", "period")):
        for (name, where), own in shares.groupby(["name", within], sort=False):
            if len(own) > 1:
                label = f"{name} over {over}" + (f", {where}" if where else "")
                spread = covariance[np.ix_(own["place"], own["place"])]
                tests[label] = _all_equal(own["estimate"].to_numpy(), spread, df)
    return pd.DataFrame(list(tests.values()), list(tests), ["chi2", "df", "p"])


def _all_equal(estimates: np.ndarray, covariance: np.ndarray, df: float) -> dict[str, float]:
    """NaN where the covariance is unknown or singular."""
    steps = np.diff(np.eye(len(estimates)), axis=0)
    gaps, spread = steps @ estimates, steps @ covariance @ steps.T
    if np.isnan(spread).any() or len(independent_estimates(gaps, spread) or ()) < len(gaps):
        return {"chi2": np.nan, "df": len(gaps), "p": np.nan}
    return wald(gaps, spread).figures(None if np.isinf(df) else df)
