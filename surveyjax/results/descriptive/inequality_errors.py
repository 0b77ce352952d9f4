"""The sampling errors of observed inequality: linearised, or refitted on replicate weights."""

from dataclasses import dataclass
from functools import cache

import jax
import numpy as np

from estimators.arrays import in_threads
from estimators.inequality import Statistic
from estimators.inequality_draws import Measurement, OutcomeScale, gather, joined, measure_gathered
from estimators.inequality_influence import Contrast
from estimators.replicates import Replicates
from samplers.devices import takes_gpu_route
from samplers.routes import Routed, batch_size, batches
from surveyjax.data.groups import Key, in_groups
from surveyjax.errors import InferenceWarning, listing
from surveyjax.results.inequality import GroupFigures, Measured
from surveyjax.results.inequality_checks import (
    note_heavy_tail,
    warn_of_tied_quantiles,
    warn_of_values,
)
from surveyjax.results.inequality_options import InequalityOptions
from surveyjax.results.inequality_population import Linearised, Population, StackedPopulation

# A jackknife's variance of a quantile is inconsistent, and a design with only a scale may be one.
REFITS_QUANTILES = ("brr", "fay", "sdr", "bootstrap")
BOUNDED = ("quantile", "ratio", "poverty")  # no value, however large, moves these far
BLOCK_NUMBERS = 2**16
COPIES = 16  # of one replicate's weights, while it is measured
MOST_THREADS = 4  # each has its copies, and more would wait for memory
THREADED_ROWS = 4000  # in a group, from which NumPy leaves Python's lock free for long enough
REMEDY = 'Pass nonpositive="drop" to leave them out.'

_gather = Routed(gather)
_measure = Routed(measure_gathered, static_argnums=0)


@dataclass(frozen=True)
class ObservedVariable:
    """The `values` of a survey's rows, as `inequality` measures them."""

    name: str
    values: np.ndarray
    scale: OutcomeScale
    other_designs = ()

    def measure(self, population: Population, options: InequalityOptions) -> Measured:
        survey, replicates = population.survey, population.design.replicates
        is_linearised = np.array(
            [
                survey.design_columns.method not in REFITS_QUANTILES
                and (replicates is None or _rests_on_a_quantile(statistic, options))
                for statistic in options.statistics.values()
            ]
        )

        is_refitted = replicates is not None and not is_linearised.all()
        in_order = population.sorted_by(self.values) if is_refitted else population

        @cache
        def linearised() -> Linearised:
            return Linearised.of(self.values, in_order, options, self.scale)

        if replicates is None or not is_refitted:
            (estimates, medians, _), draws = linearised(), dict[Key, np.ndarray]()
        else:
            estimates, medians, draws = self._refit(in_order, options, replicates)
        levels = self.scale.levels(self.values)
        warn_of_values(levels, estimates, medians, population, options, REMEDY)
        warn_of_tied_quantiles(self.values, estimates, population, options)
        self._describe(population, options, is_linearised)
        note_heavy_tail(levels, bool(self.scale.logarithm), population, options)
        _warn_of_lost_replicates(estimates, draws, is_linearised, population, options)

        def variance(contrast: Contrast, refits: np.ndarray) -> np.ndarray:
            estimate = sum(sign * estimates[key] for key, sign in contrast.items())
            found = np.full(len(is_linearised), np.nan)
            if draws and replicates is not None:
                found = (replicates.deviations(refits, estimate) ** 2).sum(axis=0)
            if (lacking := is_linearised | (np.isnan(found) & ~np.isnan(estimate))).any():
                found[lacking] = population.variance(linearised().influence, contrast)[lacking]
            return found

        def unseen(contrast: Contrast) -> np.ndarray:
            has_tail = np.array([each.kind not in BOUNDED for each in options.statistics.values()])
            if not has_tail.any():
                return np.zeros((len(has_tail), 2))
            return linearised().influence.unseen(contrast, population.design, has_tail)

        figures = {
            key: GroupFigures(draws.get(key, estimate[None]), estimate)
            for key, estimate in estimates.items()
        }
        return Measured(figures, variance, medians, unseen)

    def _refit(
        self, population: Population, options: InequalityOptions, replicates: Replicates
    ) -> tuple[dict[Key, np.ndarray], dict[Key, float], dict[Key, np.ndarray]]:
        """Each group's estimates, the medians, and the estimates by (replicate, statistic)."""
        stacked = StackedPopulation(population, options, self.scale)
        rows, count = len(self.values), replicates.count
        fixed = stacked.measures, _gather(self.values, stacked.layout), stacked.layout
        size = batch_size(count + 1, rows, copies=COPIES, on_cpu=BLOCK_NUMBERS)
        parts, on_gpu = list(batches(range(-1, count), size)), takes_gpu_route()

        def refit(part: tuple[np.ndarray, int]) -> Measurement:
            numbers, real = part
            factors = replicates.factors(slice(max(numbers[0], 0), numbers[-1] + 1))
            if len(factors) < len(numbers):  # the full sample comes first, and fills the last batch
                spare = int(numbers[0] < 0), len(numbers) - real
                factors = np.pad(factors, [spare, (0, 0)], constant_values=1.0)
            with np.errstate(invalid="ignore", divide="ignore"):
                return (_measure if on_gpu else measure_gathered)(*fixed, factors)

        is_large = not on_gpu and rows >= THREADED_ROWS * len(population.groups)
        found = in_threads(refit, parts, most=MOST_THREADS if is_large else 1)
        every = joined(found, np.concatenate([np.arange(len(n)) < real for n, real in parts]))
        medians = stacked.medians(jax.tree.map(lambda each: each[..., :1, :], every))
        by_group = stacked.estimates(every)
        estimates = {key: each[0] for key, each in by_group.items()}
        return estimates, medians, {key: each[1:] for key, each in by_group.items()}

    def _describe(
        self, population: Population, options: InequalityOptions, is_linearised: np.ndarray
    ) -> None:
        survey, level = population.survey, 100 * (1 - options.alpha)
        survey.log.note(f"{self.name} in {survey.describe(refitted=True)}. {level:g}% intervals.")
        tailed = [name for name, each in options.statistics.items() if each.kind not in BOUNDED]
        if tailed:
            survey.log.note(
                f"Those of {listing(tailed)} are longer on one side, for a tail that the sample "
                "may have missed."
            )
        if population.design.replicates is not None and is_linearised.any():
            names = np.array(list(options.statistics))[is_linearised]
            survey.log.note(
                f"The errors of {listing(names)} apply the replicate weights to each row's "
                "influence, since refitting quantiles on a jackknife's replicates is inconsistent."
            )


def _rests_on_a_quantile(statistic: Statistic, options: InequalityOptions) -> bool:
    kind = statistic.kind
    return kind in ("quantile", "ratio") or (kind == "poverty" and options.relative)


def _warn_of_lost_replicates(
    estimates: dict[Key, np.ndarray],
    draws: dict[Key, np.ndarray],
    is_linearised: np.ndarray,
    population: Population,
    options: InequalityOptions,
) -> None:
    lost = {
        key: np.isnan(refits).any(axis=0) & ~np.isnan(estimates[key]) & ~is_linearised
        for key, refits in draws.items()
        if key not in population.lonely
    }
    if keys := [key for key, undefined in lost.items() if undefined.any()]:
        names = np.array(list(options.statistics))[np.any(list(lost.values()), axis=0)]
        population.survey.log.warn(
            InferenceWarning,
            f"Some replicates leave {listing(names)} undefined{in_groups(keys)}, as when they give "
            "all its rows no weight. Those errors apply the replicate weights to each row's "
            "influence, and may be too small.",
        )
