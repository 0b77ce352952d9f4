"""Tables of numbers as grids, and the summaries that terminals and notebooks show."""

import html
import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import pandas as pd

from surveyjax.io.write.grid import WIDTH, Cell, Grid, to_html, to_text, wrapped

MOST_PRINTED_ROWS = 200
MOST_UNFOLDED_ROWS = 30  # in HTML
FORMATS = {"r_hat": "{:.3f}", "ess_bulk": "{:,.0f}", "ess_tail": "{:,.0f}", "p": "{:.3f}"}


def format_number(value: object) -> str:
    """Four decimals, or as many digits as it takes to show three significant ones."""
    if not isinstance(value, float):
        return str(value)
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    if abs(value) >= 1e15 or abs(value) < 1e-4:
        return f"{value:.2e}"
    if abs(value) >= 1e9:  # as a population's totals are
        return f"{value:,.0f}"
    if abs(value) >= 1000:
        return f"{value:,.1f}"
    return f"{value:.{max(4, 2 - math.floor(math.log10(abs(value))))}f}"


def figure(value: object, digits: int | None = None, pattern: str | None = None) -> Cell:
    """A table's value as a cell. `digits` fixes the decimals, unless a `pattern` is given."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return Cell(str(value))
    if isinstance(value, numbers.Integral):
        text = pattern.format(value) if pattern else str(value)
        return Cell(text, int(value) if abs(int(value)) < 10**15 else None, True)
    number = float(value)
    pattern = pattern or (None if digits is None else f"{{:z,.{digits}f}}")
    text = pattern.format(number) if pattern else format_number(number)
    return Cell(text, number if math.isfinite(number) else None, True)


def grid_of(table: pd.DataFrame, caption: str = "", digits: int | None = None) -> Grid:
    """A DataFrame as a grid. Each level of its index is a column of labels, without repeats."""
    stubs = table.index.nlevels
    header = [
        [""] * stubs + [str(name) for name in table.columns.get_level_values(level)]
        for level in range(table.columns.nlevels)
    ]
    header[-1][:stubs] = ["" if name is None else str(name) for name in table.index.names]
    columns = [
        [
            figure(value, digits, FORMATS.get(name) if digits is None else None)
            for value in column.tolist()
        ]
        for name, column in table.items()
    ]
    rows: list[list[Cell]] = []
    above: tuple[str, ...] = ()
    for number, label in enumerate(table.index):
        labels = tuple(map(str, label)) if stubs > 1 else (str(label),)
        shown = [
            "" if level < stubs - 1 and labels[: level + 1] == above[: level + 1] else text
            for level, text in enumerate(labels)
        ]
        rows.append([*map(Cell, shown), *(column[number] for column in columns)])
        above = labels
    return Grid(header, rows, stubs, caption=caption)


class Summary(str):
    """A result's summary: text, which a notebook shows as HTML.

    Its markup is in three parts: what leads, the warnings, and the details.
    """

    _markup: tuple[str, ...]

    def __new__(cls, text: str, *markup: str) -> "Summary":
        summary = super().__new__(cls, text)
        summary._markup = markup
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return "\n".join(self._markup)


def folded(label: str, markup: str) -> str:
    """Markup that a browser hides behind a label until it is clicked."""
    return f"<details><summary>{html.escape(label)}</summary>\n{markup}\n</details>"


def folded_if_long(grid: Grid) -> str:
    """A table's markup. Its notes stay in sight."""
    if len(grid.rows) <= MOST_UNFOLDED_ROWS:
        return to_html(grid)
    label = f"{grid.caption or 'The table'} ({len(grid.rows):,} rows)"
    notes = (f"<p>{html.escape(note)}</p>" for note in grid.notes)
    return "\n".join([folded(label, to_html(replace(grid, caption="", notes=()))), *notes])


def build_summary(
    title: str,
    *,
    failure: str | None = None,
    facts: Mapping[str, str],
    tables: Mapping[str, pd.DataFrame | Grid],
    notes: Sequence[str],
    warnings: Sequence[str] = (),
    headline: tuple[str, ...] = (),
    controls: Collection[str] = (),
) -> Summary:
    """Any failure, the title, the first table and the warnings; then facts, tables and notes.

    Facts whose labels start as a `headline` does come before the first table. The rows of
    `controls` are left out of the text, and folded in HTML.
    """
    first, *others = [_table(*each, controls) for each in tables.items()] or [("", "")]
    leading = {label: fact for label, fact in facts.items() if label.startswith(headline)}
    rest = {label: fact for label, fact in facts.items() if label not in leading}
    parts = [_facts(leading), first, _notes(warnings), _facts(rest), *others, _notes(notes)]
    text = [failure] if failure else []
    markup = [f"<p class='failure'><strong>{html.escape(failure)}</strong></p>"] if failure else []
    text += [title, "=" * min(len(title), WIDTH), "\n\n".join(text for text, _ in parts if text)]
    headlines, table, warned, *details = (markup if text else "" for text, markup in parts)
    markup += [f"<h4>{html.escape(title)}</h4>", headlines, table]
    return Summary("\n".join(text), "\n".join(markup), warned, "\n".join(details))


def _facts(facts: Mapping[str, str]) -> tuple[str, str]:
    """As text and as HTML, like the next two."""
    text, markup, width = [], [], max(map(len, facts), default=0) + 2
    for label, fact in facts.items():
        text.append(wrapped(f"{label:<{width}}{fact}", indent=width))
        cells = [f'<td style="text-align:left">{html.escape(cell)}</td>' for cell in (label, fact)]
        markup.append(f"<tr>{''.join(cells)}</tr>")
    table = "\n".join(["<table class='facts'>", *markup, "</table>"])
    is_long = len(facts) > MOST_UNFOLDED_ROWS
    return "\n".join(text), folded(f"{next(iter(facts))}, and more", table) if is_long else table


def _notes(notes: Sequence[str]) -> tuple[str, str]:
    markup = (f"<p class='note'>{html.escape(note)}</p>" for note in notes)
    return "\n".join(map(wrapped, notes)), "\n".join(markup)


def _table(caption: str, table: pd.DataFrame | Grid, controls: Collection[str]) -> tuple[str, str]:
    if isinstance(table, Grid):
        return to_text(table), folded_if_long(table)
    hidden = table.index.to_flat_index().isin(controls)
    if not hidden.any():
        return _table(caption, grid_of(table, caption), ())
    grid, label = grid_of(table[~hidden], caption), f"{hidden.sum():,} coefficients of controls"
    return (
        f"{to_text(grid)}\n({label} are not shown: see summary(controls=True) or table().)",
        f"{folded_if_long(grid)}\n{folded(label, to_html(grid_of(table[hidden])))}",
    )


class NotedTable(pd.DataFrame):
    """A DataFrame that prints its `notes` below it. Operations on it give plain DataFrames."""

    _metadata: ClassVar[list[str]] = ["notes"]
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return to_text(self._grid())

    def _repr_html_(self) -> str:
        return folded_if_long(self._grid())

    def _grid(self) -> Grid:
        """A long table shows only its ends."""
        if len(self) <= MOST_PRINTED_ROWS:
            return replace(grid_of(self), notes=self.notes)
        head, tail = grid_of(self.head(10)), grid_of(self.tail(10))
        rows = [*head.rows, [Cell("...")] * head.width, *tail.rows]
        return replace(head, rows=rows, notes=[f"{len(self):,} rows.", *self.notes])


class NotedData(NotedTable):
    """Households' values. They print their notes, but go to a file as any other data do."""


def noted_data(households: pd.DataFrame, notes: Sequence[str]) -> pd.DataFrame:
    """The table stays a plain one if there is nothing to note."""
    if not notes:
        return households
    result = NotedData(households)
    result.notes = tuple(notes)
    return result


def noted(table: pd.DataFrame, notes: Sequence[str]) -> NotedTable:
    result = NotedTable(table)
    result.notes = tuple(notes)
    return result
