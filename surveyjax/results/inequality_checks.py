"""Doubts about inequality and poverty that arise from the values, or from how few there are."""

from collections.abc import Mapping

import numpy as np

from estimators.inequality import ROUNDING, tail_index
from surveyjax.data.groups import Key, in_groups
from surveyjax.data.small_groups import SMALL_GROUP
from surveyjax.errors import InferenceWarning, listing
from surveyjax.results.inequality_options import InequalityOptions
from surveyjax.results.inequality_population import Population

THIN_TAIL = 3  # rows beyond a quantile: as many as a small group has beyond a decile
THIN_SHARE = 30  # rows in a top share, whose sum is far from normal
HEAVY_TAIL = 3  # a Pareto index, below which there is no third moment
HEAP = 5  # rows
HEAPED = 0.01  # of the weight


def warn_of_values(
    levels: np.ndarray,
    estimates: Mapping[Key, np.ndarray],
    medians: Mapping[Key, float],
    population: Population,
    options: InequalityOptions,
    remedy: str,
) -> None:
    """Every doubt about known `levels`. The `remedy` says how to leave out nonpositive ones."""
    uncounted = warn_of_uncounted(population)
    warn_of_thin_tails(population, options)
    measured = population.survey.domain
    undefined = {
        name: None
        for key, found in estimates.items()
        for (name, statistic), value in zip(options.statistics.items(), found, strict=True)
        if np.isnan(value) and not (statistic.kind == "poverty" and key in uncounted)
    }
    _warn_of_nonpositive(levels[measured], list(undefined), population, options, remedy)
    median = np.ones(len(levels))
    for key, rows in population.setters.items():
        median[rows] = medians[key]
    for line, amounts in zip(options.lines, population.lines, strict=True):
        _warn_of_line(levels, amounts * median, line, population, options)


def has_no_error(estimate: np.ndarray, se: np.ndarray) -> np.ndarray:
    """Where an error is zero but for rounding, as when all of a group's rows are alike."""
    return se <= 1e-11 * np.abs(estimate).clip(0.01)


def warn_of_uncounted(population: Population) -> list[Key]:
    """Of groups that have nobody to count as poor, which are returned."""
    if (counted := population.counted) is None:
        return []
    if empty := [key for key, rows in population.groups.items() if not counted[rows].any()]:
        population.survey.log.warn(
            InferenceWarning,
            f"counted is zero in every row{in_groups(empty)}, which leaves poverty undefined.",
        )
    return empty


def warn_of_thin_tails(population: Population, options: InequalityOptions) -> None:
    """Of quantiles and shares that rest on a handful of rows. Small groups are named already."""
    sizes = {key: len(rows) for key, rows in population.groups.items()}
    sizes = {key: size for key, size in sizes.items() if size >= SMALL_GROUP or not key}
    thin = {}
    for name, (kind, arguments) in options.statistics.items():
        if kind in ("quantile", "ratio", "top"):
            tail = min(min(probability, 1 - probability) for probability in arguments)
            least = THIN_SHARE if kind == "top" else THIN_TAIL
            if keys := [key for key, size in sizes.items() if size * tail < least - 1e-9]:
                thin[name] = keys
    if thin:
        keys = list(dict.fromkeys(key for keys in thin.values() for key in keys))
        population.survey.log.warn(
            InferenceWarning,
            f"Too few rows lie in the tail for {listing(thin)}{in_groups(keys)}, so the estimate "
            "is biased and its interval too narrow.",
        )


def warn_of_tied_quantiles(
    values: np.ndarray,
    estimates: Mapping[Key, np.ndarray],
    population: Population,
    options: InequalityOptions,
) -> None:
    """Of heaps that are wider, in rank, than two standard errors of the quantile that they hold."""
    heaped: dict[str, list[Key]] = {}
    for place, (name, (kind, arguments)) in enumerate(options.statistics.items()):
        for key, rows in population.groups.items() if kind == "quantile" else ():
            spread = (len(rows) * arguments[0] * (1 - arguments[0])) ** 0.5
            if np.count_nonzero(values[rows] == estimates[key][place]) > max(2 * spread, HEAP):
                heaped.setdefault(name, []).append(key)
    if keys := list(dict.fromkeys(key for keys in heaped.values() for key in keys)):
        population.survey.log.warn(
            InferenceWarning,
            f"Many rows are tied at {listing(heaped)}{in_groups(keys)}. The quantile moves in "
            "jumps, so its error, and that of any ratio or line made from it, is unreliable.",
        )


def note_heavy_tail(
    levels: np.ndarray, in_logs: bool, population: Population, options: InequalityOptions
) -> None:
    """Most incomes have one, so this is no warning. `in_logs` says that the mean and SD are."""
    sensitive = ("gini", "theil", "top", *(() if in_logs else ("mean", "sd")))
    names = [name for name, each in options.statistics.items() if each.kind in sensitive]
    levels = levels[population.survey.domain]
    if not names or (count := len(levels) // 100) < THIN_SHARE:
        return
    if (index := tail_index(levels, count)) < HEAVY_TAIL:
        population.survey.log.note(
            f"The top 1% of rows have a heavy tail (Pareto index {index:.1f}). Most samples then "
            f"lack the very richest, so the errors of {listing(names)} are usually too small. Use "
            "their intervals, which allow for this."
        )


def _warn_of_nonpositive(
    levels: np.ndarray,
    undefined: list[str],
    population: Population,
    options: InequalityOptions,
    remedy: str,
) -> None:
    negative, zero = int((levels < 0).sum()), int((levels == 0).sum())
    unbounded = [
        name
        for name, (kind, arguments) in options.statistics.items()
        if negative and name not in undefined
        if kind in ("gini", "top", "bottom") or (kind == "poverty" and arguments[0] > 0)
    ]
    effects = [f"leaves {listing(undefined)} undefined"] if undefined else []
    effects += [f"can take {listing(unbounded)} outside 0 to 1"] if unbounded else []
    if effects:
        population.survey.log.warn(
            InferenceWarning,
            f"{negative:,} values are negative and {zero:,} are zero, which "
            f"{' and '.join(effects)}. {remedy}",
        )


def _warn_of_line(
    levels: np.ndarray,
    amounts: np.ndarray,
    line: float | str,
    population: Population,
    options: InequalityOptions,
) -> None:
    rows, log = population.survey.domain, population.survey.log
    excess, weights = (levels - amounts)[rows], population.weights[rows]
    name = line if isinstance(line, str) else f"{line:g}{' of the median' * options.relative}"
    if not options.relative and not excess.min() <= 0 <= excess.max():
        log.warn(
            InferenceWarning,
            f"The line {name} lies outside all values. Give it in their money and period, and in "
            "levels also for a logged variable, or pass relative_line for a share of the median.",
        )
    on_line = np.abs(excess) <= ROUNDING * np.abs(amounts[rows])
    if on_line.sum() > 1 and (share := weights @ on_line / weights.sum()) > HEAPED:
        log.warn(
            InferenceWarning,
            f"{share:.1%} of the weight is exactly on the line {name}, and counts as not poor. A "
            "line that is slightly higher would count it all.",
        )
