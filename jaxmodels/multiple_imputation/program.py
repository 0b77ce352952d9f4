"""Rules as data: row-by-row arithmetic on a table whose lines are columns of a survey.

Conditions, derived columns and the predictors' terms are all instructions of one small machine, so
the compiled sweep does not grow with their number. NaN is a cell that does not apply or is unknown,
and conditions follow Kleene's logic, in which "true or unknown" is true.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


class Line(NamedTuple):
    """table[`place`] × `slope` + `offset`. Line 0 of a table holds ones, which gives constants."""

    place: Any
    slope: Any = 1.0
    offset: Any = 0.0

    def read(self, table: Any) -> Any:
        return table[self.place] * self.slope + self.offset


class Instructions(NamedTuple):
    """Each writes an `operation` of its three `operands` to the line `output`."""

    operation: Any
    output: Any
    operands: tuple[Line, Line, Line]


def _of_one(name: str) -> Callable[..., Any]:
    return lambda xp, a, b, c: getattr(xp, name)(a)


def _of_two(name: str) -> Callable[..., Any]:
    return lambda xp, a, b, c: getattr(xp, name)(a, b)


def _comparison(name: str) -> Callable[..., Any]:
    return lambda xp, a, b, c: xp.where(
        xp.isnan(a) | xp.isnan(b), xp.nan, 1.0 * getattr(xp, name)(a, b)
    )


OF_ONE = (
    *("abs", "arcsinh", "ceil", "cos", "exp", "expm1", "floor", "log", "log10", "log1p", "log2"),
    *("round", "sign", "sin", "sqrt", "square", "tanh"),
)
OF_TWO = ("add", "subtract", "multiply", "divide", "floor_divide", "mod", "power")
COMPARISONS = ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal")
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: _of_one(name) for name in OF_ONE},
    **{name: _of_two(name) for name in (*OF_TWO, "minimum", "maximum")},
    **{name: _comparison(name) for name in COMPARISONS},
    "and": lambda xp, a, b, c: xp.where((a == 0) | (b == 0), 0.0, a * b),
    "or": lambda xp, a, b, c: xp.where((a == 1) | (b == 1), 1.0, a + b),
    "where": lambda xp, a, b, c: xp.where(xp.isnan(a), a, xp.where(a != 0, b, c)),
    "otherwise": lambda xp, a, b, c: xp.where(xp.isfinite(a), a, b),
}


def run(
    names: tuple[str, ...],
    instructions: Instructions,
    table: Float[Array, "lines n"],
    which: Array,
    count: Array | int,
) -> Float[Array, "lines n"]:
    """The table after the first `count` instructions in `which`. `names` are their operations."""
    branches = [partial(OPERATIONS[name], jnp) for name in names]

    def carry_out(turn: Array, table: Array) -> Array:
        one = jax.tree.map(lambda leaf: leaf[which[turn]], instructions)
        values = jax.lax.switch(one.operation, branches, *(x.read(table) for x in one.operands))
        return table.at[one.output].set(values)

    return jax.lax.fori_loop(0, count, carry_out, table) if names else table
