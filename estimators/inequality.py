"""Weighted inequality and poverty statistics, with their influence functions.

Each statistic is a method of `Distribution`, which gives its estimate and, only if that is called
for, its influence function (Deville 1999).
"""

from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from estimators.arrays import AnyArray, namespace, unsort

# An estimate, (..., 1), and what makes its unweighted influence function, (..., row).
Figure = tuple[AnyArray, Callable[[], AnyArray]]
ROUNDING = 1e-12  # a value this near a line is on it, as is 55 on 0.55 × 100
LONG_ROW = 2000  # from here on, NumPy bisects each row sooner than it compares all


class Statistic(NamedTuple):
    """A method of `Distribution` by its name, with its arguments."""

    kind: str
    arguments: tuple[float, ...] = ()

    @property
    def is_of_levels(self) -> bool:
        return self.kind not in ("mean", "sd", "quantile")


MEDIAN = Statistic("quantile", (0.5,))
STATISTICS = {
    "mean": Statistic("mean"),
    "sd": Statistic("sd"),
    "p10": Statistic("quantile", (0.1,)),
    "p50": MEDIAN,
    "p90": Statistic("quantile", (0.9,)),
    "p90/p10": Statistic("ratio", (0.9, 0.1)),
    "gini": Statistic("gini"),
    "theil": Statistic("theil"),
    "share_below": Statistic("poverty", (0, 0)),
}


class Once:
    """As `functools.cached_property`, whose lock in Python 3.11 would make threads take turns."""

    def __init__(self, method: Callable[[Any], AnyArray]) -> None:
        self.method = method

    def __get__(self, instance: object, owner: type) -> AnyArray:
        if instance is None:
            return self
        return vars(instance).setdefault(self.method.__name__, self.method(instance))


class Distribution:
    """Weighted values along the last axis. Leading axes, of draws or replicates, are kept.

    The mean, SD and quantiles are of `values`. The rest are of the levels, which `to_levels` makes
    from them, and which must rise with them. Whole weights act as repeated rows. A statistic that
    is undefined, as when it needs the logarithm of zero, is NaN. Poverty is measured against the
    `lines`, with the weights multiplied by `counted`.

    >>> gini, _ = Distribution(np.array([1.0, 2.0, 3.0]), np.array([1.0, 1.0, 2.0])).gini()
    >>> gini.round(5)
    array([0.19444])
    """

    def __init__(
        self,
        values: AnyArray,
        weights: AnyArray,
        *,
        to_levels: Callable[[AnyArray], AnyArray] | None = None,
        lines: Sequence[AnyArray] = (),
        counted: AnyArray | None = None,
        is_sorted: bool = False,
    ) -> None:
        self.xp = namespace(values, weights)
        self.values, self.shares = values, weights * (1 / weights.sum(axis=-1, keepdims=True))
        self.lines, self.counted = lines, counted
        self._to_levels, self._is_sorted = to_levels, is_sorted
        self._places: dict[float, AnyArray] = {}

    def figures(self, statistics: Sequence[Statistic]) -> list[Figure]:
        return [getattr(self, kind)(*arguments) for kind, arguments in statistics]

    def estimates(self, statistics: Sequence[Statistic]) -> AnyArray:
        """The estimates alone, by (..., statistic)."""
        return self.xp.concatenate([estimate for estimate, _ in self.figures(statistics)], axis=-1)

    def mean(self) -> Figure:
        mean = self._average(self.values)
        return mean, lambda: self.values - mean

    def sd(self) -> Figure:
        squares = (self.values - self._average(self.values)) ** 2
        sd = self.xp.sqrt(self._average(squares))
        return sd, lambda: (squares - sd**2) / (2 * self.xp.where(sd > 0, sd, 1.0))

    def quantile(self, probability: float) -> Figure:
        """As Stata's: the inverse of the distribution function, averaged where that is flat."""
        return self._quantile(self.values, probability)

    def ratio(self, upper: float, lower: float) -> Figure:
        """The ratio of two quantiles."""
        (high, of_high), (low, of_low) = (self._quantile(self._levels, p) for p in (upper, lower))
        low = self._positive(low)
        return high / low, lambda: (of_high() - high / low * of_low()) / low

    def gini(self) -> Figure:
        xp, rank, held, mean = self.xp, self._rank, self._held, self._mean_level
        gini = (2 * xp.vecdot(held, rank) - xp.vecdot(held, self._sorted_shares))[..., None]
        gini = gini / mean - 1

        def influence() -> AnyArray:
            distance = (self._sorted_levels * (2 * rank - 1) - 2 * self._held_so_far) / mean + 1
            distance = (
                distance
                if self._is_sorted
                else unsort(distance, xp.broadcast_to(self._order, distance.shape))
            )
            return distance - gini * (self._relative + 1)

        return gini, influence

    def theil(self) -> Figure:
        xp, relative = self.xp, self._relative
        entropy = relative * xp.log(xp.where(relative > 0, relative, 1))
        entropy = xp.where(relative < 0, xp.nan, entropy)
        theil = self._average(entropy)
        return theil, lambda: entropy - theil - (theil + 1) * (relative - 1)

    def mld(self) -> Figure:
        """The mean log deviation."""
        logs = self.xp.log(self._positive(self._levels))
        mean_log = self._average(logs)
        mld = self.xp.log(self._mean_level) - mean_log
        return mld, lambda: self._relative - 1 - (logs - mean_log)

    def atkinson(self, aversion: float) -> Figure:
        xp, relative, power = self.xp, self._relative, 1 - aversion
        if power == 0:
            mld, influence = self.mld()
            return -xp.expm1(-mld), lambda: xp.exp(-mld) * influence()
        utility = xp.where(relative >= 0 if power > 0 else relative > 0, relative, xp.nan) ** power
        welfare = self._average(utility)
        equal = welfare ** (1 / power)
        return 1 - equal, lambda: equal * (relative - 1 - (utility / welfare - 1) / power)

    def bottom(self, probability: float) -> Figure:
        """The Lorenz curve's height. The row that straddles the boundary is divided."""
        place, mean = self._place(probability)[..., :1], self._mean_level
        edge, rank, held = (
            self._at(each, place) for each in (self._sorted_levels, self._rank, self._held_so_far)
        )
        share = (held - edge * (rank - probability)) / mean

        def influence() -> AnyArray:
            shortfall = (edge - self._levels).clip(0)
            return (probability * edge - shortfall) / mean - share * self._relative

        return share, influence

    def top(self, probability: float) -> Figure:
        share, influence = self.bottom(1 - probability)
        return 1 - share, lambda: -influence()

    def poverty(self, power: int, line: int) -> Figure:
        """Foster, Greer and Thorbecke's (1984) index at a known line. Those on it are not poor."""
        terms = 1.0 * self._is_poor(line) if power == 0 else self._shortfall(line) ** power
        index = self._average(self._as_counted(terms))
        return index, lambda: self._as_counted(terms - index)

    def response(self, power: int, line: int) -> AnyArray:
        """Terms whose weighted mean is the derivative of `poverty` by the log of its line."""
        relative = self._levels / self.lines[line]
        if power:
            slope = power * self._shortfall(line) ** (power - 1) * relative
            return self._as_counted(slope * self._is_poor(line))
        shares = self._as_counted(self.shares)
        bandwidth = 0.6 * self._kish(shares) ** 0.2  # suits incomes with a log SD near 0.5
        return self._as_counted((self.xp.abs(relative - 1) < bandwidth) / (2 * bandwidth))

    def _quantile(self, of: AnyArray, probability: float) -> Figure:
        def at(place: AnyArray) -> AnyArray:
            rows = place if self._is_sorted else self._at(self._order, place)
            return self._at(of, rows).mean(axis=-1, keepdims=True)

        quantile = at(self._place(probability))

        def influence() -> AnyArray:
            """The quantile function's slope is a difference quotient, as in Woodruff (1952)."""
            step, run = _bandwidth(probability, self._kish(self.shares))
            rise = at(self._search(probability + step)) - at(self._search(probability - step))
            is_below = 1.0 * (of <= quantile)
            return (self._average(is_below) - is_below) * (rise / run)

        return quantile, influence

    def _place(self, probability: float) -> AnyArray:
        if probability not in self._places:
            self._places[probability] = self._search(probability)
        return self._places[probability]

    def _search(self, probability: AnyArray) -> AnyArray:
        """The first sorted rows whose ranks reach the probability and pass it: (..., 2)."""
        xp, rank = self.xp, self._rank
        edges, count = probability + xp.array([-1e-11, 1e-11]), rank.shape[-1]
        if xp is np and count >= LONG_ROW and edges.ndim == 1:
            found = [row.searchsorted(edges) for row in rank.reshape(-1, count)]
            return np.reshape(found, (*rank.shape[:-1], 2)).clip(0, count - 1)
        return (rank[..., None, :] < edges[..., None]).sum(axis=-1).clip(0, count - 1)

    def _at(self, array: AnyArray, places: AnyArray) -> AnyArray:
        if array.ndim == 1 or places.ndim == 1:
            return array[..., places]
        return self.xp.take_along_axis(array, places, axis=-1)

    def _average(self, terms: AnyArray) -> AnyArray:
        return self.xp.vecdot(terms, self.shares)[..., None]

    def _kish(self, shares: AnyArray) -> AnyArray:
        """One over the effective number of rows."""
        return self.xp.vecdot(shares, shares)[..., None]

    def _positive(self, values: AnyArray) -> AnyArray:
        return self.xp.where(values > 0, values, self.xp.nan)

    def _is_poor(self, line: int) -> AnyArray:
        return self._levels < self.lines[line] - ROUNDING * abs(self.lines[line])

    def _shortfall(self, line: int) -> AnyArray:
        return (1 - self._levels / self.lines[line]).clip(0)

    def _as_counted(self, terms: AnyArray) -> AnyArray:
        if self.counted is None:
            return terms
        return terms * self.counted / self._positive(self._average(self.counted))

    def _sorted(self, array: AnyArray) -> AnyArray:
        return array if self._is_sorted else self._at(array, self._order)

    @Once
    def _levels(self) -> AnyArray:
        return self._to_levels(self.values) if self._to_levels else self.values

    @Once
    def _mean_level(self) -> AnyArray:
        return self._positive(self._average(self._levels))

    @Once
    def _relative(self) -> AnyArray:
        return self._levels / self._mean_level

    @Once
    def _order(self) -> AnyArray:
        return self.xp.argsort(self.values, axis=-1)

    @Once
    def _sorted_shares(self) -> AnyArray:
        return self._sorted(self.shares)

    @Once
    def _sorted_levels(self) -> AnyArray:
        return self._sorted(self._levels)

    @Once
    def _rank(self) -> AnyArray:
        return self.xp.cumsum(self._sorted_shares, axis=-1)

    @Once
    def _held(self) -> AnyArray:
        return self._sorted_shares * self._sorted_levels

    @Once
    def _held_so_far(self) -> AnyArray:
        return self.xp.cumsum(self._held, axis=-1)


def _bandwidth(probability: float, kish: AnyArray) -> tuple[AnyArray, AnyArray]:
    """A step to each side of a probability, at Hall and Sheather's (1988) rate, and the run.

    Beyond the outer deciles the step narrows as theirs does. There the quantile function bends
    sharply, and is straighter in log-odds, so the run is measured in those.
    """

    def width(probability: float) -> float:
        score = NormalDist().inv_cdf(probability)
        return float((NormalDist().pdf(score) ** 2 / (2 * score**2 + 1)) ** (1 / 3))

    xp, tail = namespace(kish), min(round(min(probability, 1 - probability), 12), 0.1)
    step = xp.minimum(0.4 * width(tail) / width(0.1) * kish ** (1 / 3), 0.9 * tail)
    if tail == 0.1:
        return step, 2 * step
    return step, 2 * tail * (1 - tail) * (xp.arctanh(step / tail) + xp.arctanh(step / (1 - tail)))


def weighted_median(values: AnyArray, weights: AnyArray) -> float:
    return float(Distribution(values, weights).estimates([MEDIAN])[0])


def tail_index(levels: np.ndarray, count: int) -> float:
    """Hill's (1975) estimate of the Pareto index, from the `count` largest levels.

    >>> round(tail_index((np.arange(1, 10_001) / 10_000) ** -0.5, 1000), 1)
    2.0
    """
    top = np.partition(levels, -count - 1)[-count - 1 :]
    excess = np.log(top[1:] / top[0]).mean() if top[0] > 0 else 0.0
    return float(1 / excess) if excess > 0 else np.inf


def symmetric_bounds(estimate: np.ndarray, margin: np.ndarray, is_share: np.ndarray) -> np.ndarray:
    """Lower and upper bounds, given one margin or one for each.

    Those of shares are symmetric in log-odds, so stay in (0, 1).
    """
    margins = np.array([[-1], [1]]) * margin
    bounds = estimate + margins
    inside = is_share & (estimate > 0) & (estimate < 1)
    share = estimate[inside]
    shifts = (margins[:, inside] / (share * (1 - share))).clip(-30, 30)
    bounds[:, inside] = share / (share + (1 - share) * np.exp(-shifts))
    return bounds
