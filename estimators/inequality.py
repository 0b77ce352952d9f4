"""Weighted inequality and poverty statistics, with their influence functions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.arrays import AnyArray, namespace, unsort

QUANTILES = {"p10": 0.1, "p50": 0.5, "p90": 0.9}
STATISTICS = ("mean", "sd", *QUANTILES, "p90/p10", "gini", "theil", "share_below")
OF_LEVELS = STATISTICS[-4:]
MEDIAN = STATISTICS.index("p50")


class Inequality(NamedTuple):
    """`estimates` is (..., statistic) and `influence` (..., statistic, n), for the sandwich."""

    estimates: AnyArray
    influence: AnyArray | None


def measure_inequality(
    values: AnyArray, levels: AnyArray, weights: AnyArray, line: float = 0.0, influence: bool = True
) -> Inequality:
    """`STATISTICS` along the last axis. Leading axes, such as draws, are kept.

    The mean, SD and quantiles are of `values`; the rest are of `levels`, which must rise with
    them. Whole weights act as repeated rows. Quantiles follow Stata: the inverse of the
    distribution function, averaged where it is flat. A statistic that negative levels leave
    undefined is NaN.

    >>> x = np.array([1.0, 2.0, 3.0])
    >>> found = measure_inequality(x, x, np.array([1.0, 1.0, 2.0]))
    >>> round(float(found.estimates[STATISTICS.index("gini")]), 5)
    0.19444
    """
    estimates, functions = measure_with_functions(values, levels, weights, line, influence)
    if not influence:
        return Inequality(estimates, None)
    stacked = namespace(estimates).stack(functions, axis=-2)
    return Inequality(estimates, stacked * (weights / weights.sum()))


def measure_with_functions(
    values: AnyArray, levels: AnyArray, weights: AnyArray, line: float, influence: bool
) -> tuple[AnyArray, list[AnyArray]]:
    """The same estimates, and each one's influence function before the rows are weighted."""
    xp = namespace(values, levels, weights)
    shares = weights / weights.sum()
    order = xp.argsort(values, axis=-1)
    sorted_shares = shares[order]
    sorted_levels = xp.take_along_axis(levels, order, axis=-1)
    rank = xp.cumsum(sorted_shares, axis=-1)

    def average(terms: AnyArray) -> AnyArray:
        return (terms @ shares)[..., None]

    def quantile(of: AnyArray, probability: AnyArray) -> AnyArray:
        edges = [(rank < probability + nudge).sum(axis=-1) for nudge in (-1e-11, 1e-11)]
        rows = xp.take_along_axis(order, xp.stack(edges, axis=-1).clip(0, len(shares) - 1), axis=-1)
        return xp.take_along_axis(of, rows, axis=-1).mean(axis=-1, keepdims=True)

    mean = average(values)
    sd = xp.sqrt(average((values - mean) ** 2))
    quantiles = [quantile(values, probability) for probability in QUANTILES.values()]
    low, high = quantile(levels, 0.1), quantile(levels, 0.9)
    low = xp.where(low > 0, low, xp.nan)
    mean_level = average(levels)
    mean_level = xp.where(mean_level > 0, mean_level, xp.nan)
    held = sorted_shares * sorted_levels / mean_level
    gini = (held * (2 * rank - sorted_shares - 1)).sum(axis=-1, keepdims=True)
    relative = levels / mean_level
    entropy = xp.where(relative < 0, xp.nan, relative * xp.log(xp.where(relative > 0, relative, 1)))
    theil, below = average(entropy), 1.0 * (levels < line)
    figures = [mean, sd, *quantiles, high / low, gini, theil, average(below)]
    estimates = xp.concatenate(figures, axis=-1)
    if not influence:
        return estimates, []

    # The quantile function's slope by a difference quotient, at Hall and Sheather's (1988) rate.
    bandwidth = xp.minimum(0.4 * (shares @ shares) ** (1 / 3), 0.09)

    def quantile_influence(of: AnyArray, probability: float) -> AnyArray:
        rise = quantile(of, probability + bandwidth) - quantile(of, probability - bandwidth)
        is_below = 1.0 * (of <= quantile(of, probability))
        return (average(is_below) - is_below) * rise / (2 * bandwidth)

    distance = sorted_levels / mean_level * (2 * rank - 1) + 1 - 2 * xp.cumsum(held, axis=-1)
    distance = unsort(distance, order)
    return estimates, [
        values - mean,
        ((values - mean) ** 2 - sd**2) / (2 * xp.where(sd > 0, sd, 1.0)),
        *(quantile_influence(values, probability) for probability in QUANTILES.values()),
        (quantile_influence(levels, 0.9) - high / low * quantile_influence(levels, 0.1)) / low,
        distance - gini * (relative + 1),
        entropy - theil - (theil + 1) * (relative - 1),
        below - average(below),
    ]


def weighted_median(values: AnyArray, weights: AnyArray) -> float:
    return float(measure_inequality(values, values, weights, influence=False).estimates[MEDIAN])


def measure_poverty_gap(
    levels: AnyArray, weights: AnyArray, line: AnyArray, influence: bool = True
) -> Inequality:
    """The mean shortfall as a share of the line (Foster, Greer and Thorbecke 1984, α = 1).

    >>> measure_poverty_gap(np.array([1.0, 3.0]), np.ones(2), 2.0).estimates.tolist()
    [0.25]
    """
    shares, shortfall = weights / weights.sum(), (1 - levels / line).clip(0)[..., None, :]
    gap = shortfall @ shares
    return Inequality(gap, (shortfall - gap[..., None]) * shares if influence else None)


def measure_with_gap(
    levels: AnyArray, weights: AnyArray, line: AnyArray, influence: bool
) -> Inequality:
    """`STATISTICS` of the levels, and then the poverty gap."""
    xp = namespace(levels, weights)
    main = measure_inequality(levels, levels, weights, line, influence)
    gap = measure_poverty_gap(levels, weights, line, influence)
    return Inequality(
        xp.concatenate([main.estimates, gap.estimates], axis=-1),
        xp.concatenate([main.influence, gap.influence], axis=-2) if influence else None,
    )


def response_to_line(levels: AnyArray, weights: AnyArray, line: float) -> AnyArray:
    """The derivatives of the share below the line and of the poverty gap with respect to it."""
    xp, shares = namespace(levels, weights), weights / weights.sum()
    bandwidth = 0.6 * line * (shares @ shares) ** 0.2  # suits incomes with a log SD near 0.5
    density = (xp.abs(levels - line) < bandwidth) @ shares / (2 * bandwidth)
    return xp.stack([density, (levels * (levels < line)) @ shares / line**2])


def symmetric_bounds(estimate: np.ndarray, margin: np.ndarray, shares: Sequence[int]) -> np.ndarray:
    """Lower and upper bounds. Those of `shares` are symmetric in log-odds, so stay in (0, 1)."""
    bounds = np.stack([estimate - margin, estimate + margin])
    for place in shares:
        if 0 < (share := estimate[place]) < 1:
            shifts = np.array([-1, 1]) * min(margin[place] / (share * (1 - share)), 30)
            bounds[:, place] = share / (share + (1 - share) * np.exp(-shifts))
    return bounds
