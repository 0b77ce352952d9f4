"""Moving the areas' estimates alike, so that they average to a known figure."""

from typing import Literal

import numpy as np

Scale = Literal["log-odds", "ratio", "difference"]


def benchmarked(figures: np.ndarray, shares: np.ndarray, goal: float, scale: Scale) -> np.ndarray:
    """The rows estimate, error, lower and upper, after a move that is the same on some scale.

    >>> benchmarked(np.array([[1.0, 3.0]] * 4), np.array([0.5, 0.5]), 4.0, "ratio")[0]
    array([2., 6.])
    """
    from scipy.optimize import brentq

    estimate, se, *_ = figures
    if scale == "ratio":
        return figures * goal / np.nansum(shares * estimate)
    if scale == "difference":
        return figures + (goal - np.nansum(shares * estimate)) * np.c_[[1, 0, 1, 1]]

    def moved(values: np.ndarray, odds: float) -> np.ndarray:
        values = values.clip(1e-12, 1 - 1e-12)
        return odds * values / (1 + (odds - 1) * values)

    odds = np.exp(
        brentq(lambda by: np.nansum(shares * moved(estimate, np.exp(by))) - goal, -60, 60)
    )
    found = moved(figures, odds)
    found[1] = se * odds / (1 + (odds - 1) * estimate) ** 2
    return found
