"""The one table builder, for terminals and notebooks."""

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import pandas as pd

WIDTH = 100
MOST_PRINTED_ROWS = 200
FORMATS = {"r_hat": "{:.3f}", "ess_bulk": "{:,.0f}", "ess_tail": "{:,.0f}", "p": "{:.3f}"}


def format_number(value: Any) -> str:
    """Four decimals, or as many digits as it takes to show three significant ones."""
    if not isinstance(value, float):
        return str(value)
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    if abs(value) >= 1e9 or abs(value) < 1e-4:
        return f"{value:.2e}"
    if abs(value) >= 1000:
        return f"{value:,.1f}"
    return f"{value:.{max(4, 2 - math.floor(math.log10(abs(value))))}f}"


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    cells = {
        name: column.map(FORMATS[name].format if name in FORMATS else format_number)
        for name, column in table.items()
    }
    return pd.DataFrame(cells, index=table.index)


def _wrapped(text: str, indent: int = 2) -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


class Summary(str):
    """A result's summary: text, which a notebook shows as HTML."""

    _html: str

    def __new__(cls, text: str, markup: str = "") -> "Summary":
        summary = super().__new__(cls, text)
        summary._html = markup
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def build_summary(
    title: str,
    *,
    failure: str | None = None,
    facts: Mapping[str, str],
    tables: Mapping[str, pd.DataFrame],
    notes: Sequence[str],
) -> Summary:
    """A failure comes first, then the title, the facts, the captioned tables and the notes."""
    text = [failure] if failure else []
    markup = [f"<p><strong>{html.escape(failure)}</strong></p>"] if failure else []
    text += [title, "=" * min(len(title), WIDTH)]
    markup.append(f"<h4>{html.escape(title)}</h4><table>")
    width = max(map(len, facts), default=0) + 2
    for label, fact in facts.items():
        text.append(_wrapped(f"{label:<{width}}{fact}", indent=width))
        cells = [f'<td style="text-align:left">{html.escape(cell)}</td>' for cell in (label, fact)]
        markup.append(f"<tr>{''.join(cells)}</tr>")
    markup.append("</table>")
    for caption, table in tables.items():
        with pd.option_context("display.max_colwidth", None):
            text += ["", *filter(None, [caption]), formatted(table).to_string()]
            markup += [f"<p>{html.escape(caption)}</p>", formatted(table).to_html()]
    if notes:
        text += ["", *map(_wrapped, notes)]
        markup += [f"<p>{html.escape(note)}</p>" for note in notes]
    return Summary("\n".join(text), "\n".join(markup))


class NotedTable(pd.DataFrame):
    """A DataFrame that prints its `notes` below it. Operations on it give plain DataFrames."""

    _metadata: ClassVar[list[str]] = ["notes"]
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        table = formatted(self).to_string(max_rows=MOST_PRINTED_ROWS)
        return "\n".join([table, "", *map(_wrapped, self.notes)]).rstrip()

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return formatted(self)._repr_html_() + notes


def noted(table: pd.DataFrame, notes: Sequence[str]) -> NotedTable:
    result = NotedTable(table)
    result.notes = tuple(notes)
    return result
