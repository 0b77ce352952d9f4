"""Writing a table's lines, and the instructions that keep them true to its imputed cells."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxmodels.multiple_imputation.program import OPERATIONS, Instructions, Line

Free = Mapping[int, np.ndarray]  # the values of the lines that steps write, by place


def constant(value: float) -> Line:
    return Line(0, 0.0, float(value))


def stacked(records: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.array(leaves), *records)


class Program:
    """Each line is fixed, free, or computed from earlier ones. `sources` has its free ones.

    What is computed from fixed lines alone is fixed too, and nothing is computed twice.
    """

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self.values: dict[int, np.ndarray] = {0: np.ones(rows)}
        self.sources: list[frozenset[int]] = [frozenset()]
        self.instructions: dict[int, tuple[str, tuple[Line, ...]]] = {}
        self._written: dict[object, Line] = {}

    def fixed(self, values: Any) -> Line:
        values = np.asarray(values, float)
        if np.isnan(values).all():
            return Line(0, 0.0, np.nan)
        if (values == values.flat[0]).all():
            return constant(values.flat[0])
        if (key := values.tobytes()) not in self._written:
            self._written[key] = self._add(frozenset())
            self.values[self._written[key].place] = np.frombuffer(key)
        return self._written[key]

    def free(self, values: np.ndarray) -> Line:
        self.values[len(self.sources)] = np.array(values, float)
        return self._add(frozenset([len(self.sources)]))

    def __call__(self, operation: str, *given: Line | np.ndarray | float) -> Line:
        lines = [each if isinstance(each, Line) else self.fixed(each) for each in given]
        if operation in ("multiply", "and") and constant(1) in lines:
            return lines[lines[0] == constant(1)]
        operands = (*lines, *[constant(0)] * (3 - len(lines)))
        if not (sources := frozenset().union(*(self.sources[line.place] for line in lines))):
            return self.fixed(_compute(operation, operands, self.values))
        if (key := (operation, operands)) not in self._written:
            self._written[key] = self._add(sources)
            self.instructions[self._written[key].place] = key
        return self._written[key]

    def reduce(self, operation: str, lines: Iterable[Line]) -> Line:
        """Their sum or their largest, in pairs, so that one's change reruns few instructions."""
        rest = [line for line in lines if line != constant(0)]
        while len(rest) > 1:
            rest = [*rest[2:], self(operation, *rest[:2])]
        return rest[0] if rest else constant(0)

    def masked(self, line: Line, kept: Line) -> Line:
        return line if kept == constant(1) else self("where", kept, line, np.nan)

    def _add(self, sources: frozenset[int]) -> Line:
        self.sources.append(sources)
        return Line(len(self.sources) - 1)

    def needed(self, places: Iterable[int]) -> list[int]:
        """These places, with all that they are computed from, in order."""
        found = {0, *places}
        for place, (_, operands) in reversed(self.instructions.items()):
            if place in found:
                found.update(line.place for line in operands)
        return sorted(found)

    def evaluate(
        self, lines: Sequence[Line], free: Free | None = None, rows: Any = slice(None)
    ) -> list[np.ndarray]:
        table, given = dict[int, np.ndarray](), {**self.values, **(free or {})}
        for place in self.needed(line.place for line in lines):
            is_given = place in given
            table[place] = (
                given[place][rows] if is_given else _compute(*self.instructions[place], table)
            )
        return [line.read(table) for line in lines]

    def packed(self, places: list[int]) -> tuple[np.ndarray, Instructions, tuple[str, ...]]:
        """The table of only these `needed` places, its instructions, and their operations."""
        table = np.zeros((len(places), self.rows))
        own = [(place, *self.instructions[place]) for place in places if place in self.instructions]
        for number, place in enumerate(places):
            table[number] = self.values.get(place, 0.0)
        names = tuple(sorted({name for _, name, _ in own}))
        each = [
            Instructions(names.index(name), places.index(place), renumbered(operands, places))
            for place, name, operands in own
        ]
        return table, stacked(each or [Instructions(0, 0, (constant(0),) * 3)]), names


def lines_in(record: Any) -> list[Line]:
    leaves = jax.tree.leaves(record, is_leaf=lambda leaf: isinstance(leaf, Line))
    return [leaf for leaf in leaves if isinstance(leaf, Line)]


def renumbered(record: Any, places: list[int]) -> Any:
    """The record, with its lines pointing into a table of only those places."""

    def moved(leaf: Any) -> Any:
        if not isinstance(leaf, Line):
            return leaf
        return leaf._replace(place=np.searchsorted(places, leaf.place))

    return jax.tree.map(moved, record, is_leaf=lambda leaf: isinstance(leaf, Line))


def _compute(operation: str, operands: Sequence[Line], table: Mapping[int, np.ndarray]) -> Any:
    with np.errstate(all="ignore"):
        return OPERATIONS[operation](np, *(line.read(table) for line in operands))
