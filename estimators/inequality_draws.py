"""Inequality in each group, at each draw or set of replicate weights, from NumPy or JAX arrays."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from estimators.arrays import AnyArray, add_weighted, in_batches, namespace
from estimators.inequality import MEDIAN, Distribution, Statistic

ANTILOGS: dict[str, Callable[[AnyArray], AnyArray]] = {
    "log": lambda values: namespace(values).exp(values),
    "log2": lambda values: namespace(values).exp2(values),
    "log10": lambda values: 10.0**values,
    "log1p": lambda values: namespace(values).expm1(values),
}


class GroupStack(NamedTuple):
    """The rows and weights of one group, or for JAX of several, as (group, member).

    Smaller groups are filled up with copies of a member that have no weight. Results for several
    groups have a leading axis of groups.
    """

    members: AnyArray
    weights: AnyArray

    def each(self, function: Callable[..., Any], *by_group: Any) -> Any:
        """`function(members, weights, *by_group)` for each group."""
        return (jax.vmap(function) if self.members.ndim == 2 else function)(*self, *by_group)


class Layout(NamedTuple):
    """Who is measured, and against which poverty lines.

    Each of the `lines` is one amount or an amount for each row. If there are `setters`, each is
    instead a share of the median among those setters that `setter` numbers for the row, or among
    the only ones. `counted` multiplies each row's weight in the poverty figures.
    """

    groups: list[GroupStack]
    lines: Sequence[AnyArray] = ()
    counted: AnyArray | None = None
    setters: Sequence[GroupStack] = ()
    setter: AnyArray | None = None


class OutcomeScale(NamedTuple):
    """The outcome's `logarithm`, if any, and whether its mean, SD and quantiles are of levels."""

    logarithm: str | None = None
    in_levels: bool = False

    def levels(self, values: AnyArray) -> AnyArray:
        return ANTILOGS[self.logarithm](values) if self.logarithm else values

    def distribution(self, values: AnyArray, weights: AnyArray, **options: Any) -> Distribution:
        if self.in_levels or not self.logarithm:
            return Distribution(self.levels(values), weights, **options)
        return Distribution(values, weights, to_levels=self.levels, **options)


class Measures(NamedTuple):
    """What to measure. `is_sorted` says that every group lists its members from the lowest up."""

    statistics: tuple[Statistic, ...]
    scale: OutcomeScale = OutcomeScale()
    is_sorted: bool = False

    @property
    def poverty(self) -> list[int]:
        """The places of the statistics that have a line."""
        return [place for place, each in enumerate(self.statistics) if each.kind == "poverty"]

    @property
    def of_setters(self) -> "Measures":
        return Measures((MEDIAN,), self.scale._replace(in_levels=True), self.is_sorted)


class Measurement(NamedTuple):
    """Each stack's statistics, (draw, statistic), and any setters' medians, (draw, setters)."""

    estimates: list[AnyArray]
    medians: AnyArray | None


class Projections(NamedTuple):
    """A stack's weighted influence at known lines, and its members' `response` to relative ones.

    Each of the first is (statistic, member); the response has only the poverty figures.
    """

    influence: list[AnyArray]
    response: AnyArray | None


# Those of the stacks of groups, and of setters.
Totals = tuple[list[Projections], list[Projections]]


def measure_draws(measures: Measures, values: AnyArray, layout: Layout) -> Measurement:
    """The statistics of values that are (draw, row)."""
    return measure_gathered(measures, gather(values, layout), layout, None)


def gather(values: AnyArray, layout: Layout) -> tuple[list[AnyArray], ...]:
    """The members' values in each stack of groups, and in each of setters."""
    return tuple(
        [stack.each(lambda members, _: _take(values, members)) for stack in stacks]
        for stacks in (layout.groups, layout.setters)
    )


def measure_gathered(
    measures: Measures, values: tuple[list[AnyArray], ...], layout: Layout, factors: AnyArray | None
) -> Measurement:
    """The statistics at each draw or, given `factors` of the weights, at each replicate.

    The factors are (replicate, row), and go with one value for each row.
    """

    def measure(measures: Measures, stack: GroupStack, own: AnyArray, medians: Any) -> AnyArray:
        def of_group(members: AnyArray, weights: AnyArray, own: AnyArray) -> AnyArray:
            if factors is not None:
                full, weights = weights, _take(factors, members)
                weights *= full
            found = _distribution(measures, own, layout, medians, members, weights)
            return found.estimates(measures.statistics)

        return stack.each(of_group, own)

    groups, setters = (
        zip(*pair, strict=True)
        for pair in zip((layout.groups, layout.setters), values, strict=True)
    )
    medians = _side_by_side(
        [measure(measures.of_setters, stack, own, None) for stack, own in setters]
    )
    return Measurement([measure(measures, stack, own, medians) for stack, own in groups], medians)


def empty_totals(measures: Measures, count: int, layout: Layout) -> Totals:
    """Where `project_influence` starts, for `count` projections."""

    def empty(stack: GroupStack, statistics: int, responses: int) -> Projections:
        xp, (*groups, members) = namespace(stack.members), stack.members.shape
        influence = [xp.zeros((*groups, statistics, members)) for _ in range(count)]
        response = xp.zeros((*groups, responses, members)) if responses else None
        return Projections(influence, response)

    sizes = len(measures.statistics), len(measures.poverty) if layout.setters else 0
    of_setters = [empty(stack, 1, 0) for stack in layout.setters]
    return [empty(stack, *sizes) for stack in layout.groups], of_setters


def project_influence(
    measures: Measures,
    values: AnyArray,
    layout: Layout,
    normals: AnyArray | None,
    shares: AnyArray,
    totals: Totals,
) -> tuple[Measurement, Totals]:
    """As `measure_draws`, and `totals` plus the members' influence projected on 1, z and z² − 1.

    The totals are used up. Each draw counts by its share. z is the normal behind a draw; without
    `normals` there is only the first projection. By Stein's lemma the last two, over the
    conditional SD, are the statistics' derivatives by the row's conditional mean and SD.
    """

    def project(measures: Measures, stack: GroupStack, medians: Any, totals: Projections) -> Any:
        def of_group(members: AnyArray, weights: AnyArray, totals: Projections) -> Any:
            found = _distribution(
                measures, _take(values, members), layout, medians, members, weights
            )
            figures, cells = found.figures(measures.statistics), shares[:, None] * found.shares
            functions, powers = [influence() for _, influence in figures], [cells]
            if normals is not None:
                z = _take(normals, members)
                powers += [cells * z, cells * (z**2 - 1)]
            pairs, response = zip(totals.influence, powers, strict=True), totals.response
            influence = [add_weighted(total, functions, power) for total, power in pairs]
            if response is not None:
                poverty = (measures.statistics[place].arguments for place in measures.poverty)
                terms = [found.response(int(power), int(line)) for power, line in poverty]
                response = add_weighted(response, terms, cells)
            estimates = found.xp.concatenate([estimate for estimate, _ in figures], axis=-1)
            return estimates, Projections(influence, response)

        return stack.each(of_group, totals)

    of_setters = [
        project(measures.of_setters, stack, None, total)
        for stack, total in zip(layout.setters, totals[1], strict=True)
    ]
    medians = _side_by_side([estimates for estimates, _ in of_setters])
    of_groups = [
        project(measures, stack, medians, total)
        for stack, total in zip(layout.groups, totals[0], strict=True)
    ]
    totals = [total for _, total in of_groups], [total for _, total in of_setters]
    return Measurement([estimates for estimates, _ in of_groups], medians), totals


def linearise(measures: Measures, values: AnyArray, layout: Layout) -> tuple[Measurement, Totals]:
    """The statistics of one value for each row, as of a single draw, and their influence."""
    one, totals = namespace(values).ones(1), empty_totals(measures, 1, layout)
    return project_influence(measures, values[None], layout, None, one, totals)


def measure_equivalised(
    measures: Measures,
    size: int,
    income: AnyArray,
    scales: AnyArray,
    kinds: AnyArray,
    layout: Layout,
) -> Measurement:
    """The statistics at each draw of the scales, (draw, kind), with which a relative line moves.

    The draws go `size` at a time.
    """
    xp, count = namespace(income, scales), len(scales)

    def measure(scales: AnyArray) -> Measurement:
        estimates, medians = measure_draws(measures, income / scales[:, kinds], layout)
        return Measurement([xp.moveaxis(found, -2, 0) for found in estimates], medians)

    estimates, medians = jax.tree.map(lambda each: each[:count], in_batches(measure, size, scales))
    return Measurement([xp.moveaxis(found, 0, -2) for found in estimates], medians)


def joined(batches: Sequence[Measurement], kept: AnyArray) -> Measurement:
    """The batches' draws end to end in NumPy, less any copies that the mask `kept` leaves out."""
    whole: Measurement = jax.tree.map(
        lambda *parts: np.concatenate(parts, axis=-2)[..., kept, :], *jax.device_get(batches)
    )
    return whole


def _distribution(
    measures: Measures,
    values: AnyArray,
    layout: Layout,
    medians: AnyArray | None,
    members: AnyArray,
    weights: AnyArray,
) -> Distribution:
    lines, counted = [], None
    if measures.poverty:
        lines = [line[members] if line.ndim else line for line in layout.lines]
        counted = None if layout.counted is None else layout.counted[members]
    if medians is not None:
        own = medians if layout.setter is None else _take(medians, layout.setter[members])
        lines = [share * own for share in lines]
    return measures.scale.distribution(
        values, weights, lines=lines, counted=counted, is_sorted=measures.is_sorted
    )


def _take(array: AnyArray, members: AnyArray) -> AnyArray:
    """The members' columns, in rows that lie together in memory, as indexing would not give."""
    return namespace(array, members).take(array, members, axis=-1, mode="clip")


def _side_by_side(medians: list[AnyArray]) -> AnyArray | None:
    """The stacks' medians side by side, as (draw, setters)."""
    if not medians:
        return None
    rows = [each.reshape(-1, each.shape[-2]) for each in medians]
    return namespace(*rows).concatenate(rows).T
