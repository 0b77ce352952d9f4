"""Inequality in each group at each draw, from NumPy or JAX arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from estimators.arrays import AnyArray, add_weighted, in_batches, namespace
from estimators.inequality import (
    MEDIAN,
    STATISTICS,
    measure_inequality,
    measure_with_functions,
    measure_with_gap,
)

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

    def empty_totals(self) -> list[AnyArray]:
        """Where `project_influence` starts."""
        *groups, members = self.members.shape
        shape = (*groups, len(STATISTICS), members)
        return [namespace(self.members).zeros(shape) for _ in range(3)]


class OutcomeScale(NamedTuple):
    """The outcome's `logarithm`, if any, and whether its mean, SD and quantiles are of levels."""

    logarithm: str | None
    in_levels: bool

    def measure(
        self, values: AnyArray, weights: AnyArray, line: float, influence: bool = False
    ) -> tuple[AnyArray, list[AnyArray]]:
        """The statistics, and if asked their influence functions."""
        levels = ANTILOGS[self.logarithm](values) if self.logarithm else values
        shown = levels if self.in_levels else values
        return measure_with_functions(shown, levels, weights, line, influence)


def measure_draws(
    scale: OutcomeScale, values: AnyArray, stack: GroupStack, line: float
) -> AnyArray:
    """The statistics, (draw, statistic), of values that are (draw, row)."""
    return stack.each(lambda members, weights: scale.measure(values[:, members], weights, line)[0])


def project_influence(
    scale: OutcomeScale,
    values: AnyArray,
    stack: GroupStack,
    line: float,
    normals: AnyArray,
    shares: AnyArray,
    totals: list[AnyArray],
) -> tuple[AnyArray, list[AnyArray]]:
    """As `measure_draws`, and `totals` plus the members' influence projected on 1, z and z² − 1.

    The three totals are (statistic, member), and are used up. Each draw counts by its share. z is
    the normal behind a draw. By Stein's lemma the last two projections, over the conditional SD,
    are the statistics' derivatives with respect to the row's conditional mean and SD.
    """

    def project(members: AnyArray, weights: AnyArray, totals: list[AnyArray]) -> Any:
        estimates, functions = scale.measure(values[:, members], weights, line, influence=True)
        z, cells = normals[:, members], shares[:, None] * (weights / weights.sum())
        return estimates, [
            add_weighted(total, functions, cells * power)
            for total, power in zip(totals, (1, z, z**2 - 1), strict=True)
        ]

    return stack.each(project, totals)


def measure_equivalised(
    size: int,
    relative: bool,
    line: float,
    income: AnyArray,
    weights: AnyArray,
    scales: AnyArray,
    kinds: AnyArray,
    stacks: list[GroupStack],
) -> tuple[AnyArray, list[AnyArray]]:
    """At each draw of the scales, (draw, kind), the poverty line and each stack's figures.

    A `relative` line is that share of the whole sample's median, and so moves with the scales.
    The draws go `size` at a time, and lead the figures' axes.
    """
    xp = namespace(income, scales)

    def measure(scales: AnyArray) -> Any:
        incomes, lines = income / scales[:, kinds], xp.full((len(scales), 1), line)
        if relative:
            whole = measure_inequality(incomes, incomes, weights, influence=False)
            lines = lines * whole.estimates[:, MEDIAN, None]

        def figures(members: AnyArray, weights: AnyArray) -> AnyArray:
            return measure_with_gap(incomes[:, members], weights, lines, False).estimates

        return lines[:, 0], [xp.moveaxis(stack.each(figures), -2, 0) for stack in stacks]

    return jax.tree.map(lambda found: found[: len(scales)], in_batches(measure, size, scales))
