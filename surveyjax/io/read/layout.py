"""Finding the table among the rows of a text file or a sheet: its header, data and footer."""

import re
import unicodedata
from collections import Counter, deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from surveyjax.io.read.categories import Cells
from surveyjax.io.read.cells import MISSING, NUMBER_LIKE, ParsedColumn, typed_columns
from surveyjax.io.read.request import ReadRequest

HEAD = 200  # rows on which the layout is judged
BLOCK = 20_000
MOST_NOTES = 30
TOTAL = re.compile(
    r"(grand |sub-?)?totals?( g[eé]n[eé]ral)?:?|(sum|summe|gesamt|insgesamt|totale|totaal|итого"
    r"|合计|合計|average|mean):?",
    re.IGNORECASE,
)
NOTE = re.compile(r"(sources?|notes?|quelle|fuente|fonte)\s*:|[#*©]+ |```|\x1a", re.IGNORECASE)

Row = Sequence[object]


class TableLayout(NamedTuple):
    """Where a table lies among a file's rows.

    `given` holds the columns' names, with "" for one that has none. `start` rows come before the
    data, whose first rows are `head`.
    """

    given: list[str]
    start: int
    head: list[list[str]]

    @property
    def names(self) -> list[str]:
        return [name or f"v{place}" for place, name in enumerate(self.given, 1)]


def head_size(request: ReadRequest) -> int:
    return HEAD + max(request.header or 0, request.first_row or 0)


def as_text(row: Row) -> list[str]:
    return ["" if cell is None else str(cell).strip() for cell in row]


def find_layout(rows: Sequence[Row], request: ReadRequest) -> TableLayout:
    """The header is the first row that fills most of the table's width."""
    head = [as_text(row) for row in rows]
    filled = [sum(map(bool, row)) for row in head]
    if not any(filled):
        raise request.error("there is no table in it. Save the table again.")
    header = request.header
    if header is None:
        header = 1 + _header_place(head, filled)
        if titles := [next(filter(None, row)) for row in head[: header - 1] if any(row)]:
            request.note(
                f"the column names are on row {header}; {len(titles)} row(s) above were skipped, "
                f"starting with {titles[0][:40]!r}."
            )
    elif header > len(head) or (header and not filled[header - 1]):
        raise request.error(f"header={header} is an empty row. Rows count from 1.")
    start = header if request.first_row is None else request.first_row - 1
    if start < header:
        raise request.error(f"first_row must come after the header, which is row {header}.")
    body = [row for row in head[start:] if any(row)]
    if not body:
        raise request.error("it has column names but no rows of data. Save the table again.")
    given = [_name(cell) for cell in head[header - 1]] if header else [""] * len(body[0])
    if header and request.header is None:
        _require_names(given, body, header, request)
    if header and request.first_row is None:
        first = next(place for place in range(start, len(head)) if filled[place])
        _require_data(body, first + 1, request)
    return TableLayout(given, start, body)


def _header_place(head: list[list[str]], filled: list[int]) -> int:
    usual = Counter(filter(None, filled)).most_common(1)[0][0]
    least = max(usual // 2 + 1, min(2, max(filled)))
    return next(
        place
        for place, count in enumerate(filled)
        if count >= least and not (count < usual and NOTE.match(head[place][0]))
    )


def _name(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell.strip("\ufeff\u200b")).split())


def _numeric_places(rows: list[list[str]]) -> list[int]:
    """The columns in which most of the first values are numbers."""
    numbers, values = Counter[int](), Counter[int]()
    for row in rows[:30]:
        places = [place for place, cell in enumerate(row) if cell not in MISSING]
        values.update(places)
        numbers.update(place for place in places if NUMBER_LIKE.fullmatch(row[place]))
    return [place for place in sorted(numbers) if numbers[place] > values[place] / 2]


def _require_names(names: list[str], body: list[list[str]], row: int, request: ReadRequest) -> None:
    """Numbers over every column of numbers are data, unless they count up, as years do."""
    above = [names[place] for place in _numeric_places(body) if place < len(names)]
    above = [name for name in above if name not in MISSING]
    if not above or not all(map(NUMBER_LIKE.fullmatch, above)):
        return
    whole = [int(name) for name in above if name.isdecimal()]
    steps = set(np.diff(whole))
    if len(whole) == len(above) > 2 and len(steps) == 1 and steps.pop() > 0:
        return
    raise request.error(
        f"row {row} should hold the column names, but holds numbers such as {above[0]!r}. Give "
        f"header={row} if they are names, header=0 if there are none, or else their row."
    )


def _require_data(body: list[list[str]], row: int, request: ReadRequest) -> None:
    """Text over every column of numbers is a second header, of units or labels."""
    first, rest = body[0], body[1:]
    odd = {
        place: first[place]
        for place in _numeric_places(rest)
        if place < len(first) and first[place] not in MISSING
    }
    declared = request.missing is not None and len(odd) == 1
    if not odd or declared or any(map(NUMBER_LIKE.fullmatch, odd.values())):
        return
    if any(other[place : place + 1] == [cell] for place, cell in odd.items() for other in rest):
        return
    raise request.error(
        f"row {row} has text such as {next(iter(odd.values()))[:40]!r} where the rows below have "
        f"numbers. Give header={row} if it holds the column names, first_row={row + 1} if it "
        f"holds units or labels, or first_row={row} if it is data."
    )


def is_note(row: Row) -> bool:
    cells = [cell for cell in as_text(row) if cell]
    return len(cells) == 1 and bool(NOTE.match(cells[0]))


def require_last_is_data(row: Row, layout: TableLayout, request: ReadRequest) -> None:
    cells = as_text(row)
    lone = len(layout.given) > 2 and sum(map(bool, cells)) == 1
    for place, cell in enumerate(cells):
        is_label = TOTAL.fullmatch(cell) or (lone and len(cell.split()) > 3)
        if is_label and sum(other[place : place + 1] == [cell] for other in layout.head) < 2:
            raise request.error(
                f"the last row is labelled {cell[:40]!r}, and would be read as a household. "
                + _footer_advice(request)
            )


def gather(
    rows: Iterable[tuple[int, Row]], layout: TableLayout, chosen: list[int], request: ReadRequest
) -> Iterable[list[Row]]:
    """Blocks of the chosen cells of the numbered rows of data, without empty rows or a footer."""
    width = len(layout.given)
    least = max(place for place, name in enumerate(layout.given) if name or not place) + 1
    least = least if any(layout.given) else width
    tail: deque[tuple[int, Row]] = deque()
    block: list[Row] = []
    count = gaps = pending = 0

    def cells_of(number: int, row: Row) -> Row:
        if len(row) != width:
            if len(row) < least or any(as_text(row[width:])):
                raise request.error(
                    f"row {number} has {len(row)} field(s) where the header has {width}: "
                    f"{as_text(row)[:8]}. Put quotes round any value that holds the separator, or "
                    "give separator=, header=, or footer= for closing rows that are not data."
                )
            row = [*row, *[""] * (width - len(row))]
        return row if chosen == everything else [row[place] for place in chosen]

    everything = list(range(width))
    for number, row in rows:
        is_blank = not any(cell is not None and str(cell).strip() for cell in row)
        if is_blank and (width > 1 or not row):  # in a single column, it is a missing value
            pending += 1
            continue
        gaps, pending = gaps + pending, 0
        tail.append((number, row))
        if len(tail) > MOST_NOTES + (request.footer or 0):
            block.append(cells_of(*tail.popleft()))
        if len(block) == BLOCK:
            count += BLOCK
            request.require_room(count, len(chosen))
            yield block
            block = []
    _trim_footer(tail, layout, request)
    if gaps:
        request.note(f"{gaps:,} empty row(s) among the data were skipped.")
    yield block + [cells_of(*numbered) for numbered in tail]


def _trim_footer(tail: deque[tuple[int, Row]], layout: TableLayout, request: ReadRequest) -> None:
    for _ in range(min(request.footer or 0, len(tail))):
        tail.pop()
    while request.footer is None and tail and len(layout.given) > 1 and is_note(tail[-1][1]):
        number, row = tail.pop()
        request.note(f"row {number}, {''.join(as_text(row))[:40]!r}, is a note and was skipped.")
    if not tail:
        raise request.error("no rows of data are left above the footer.")
    if request.footer != 0:
        require_last_is_data(tail[-1][1], layout, request)


def assemble(
    columns: list[Cells | ParsedColumn],
    layout: TableLayout,
    chosen: list[int],
    request: ReadRequest,
) -> pd.DataFrame:
    """The typed table, from Arrow columns. One with neither a name nor a value is left out."""
    every_name = layout.names
    names = [every_name[place] for place in chosen]
    typed = typed_columns(names, columns, request)
    kept = [n for n, place in enumerate(chosen) if layout.given[place] or typed[n].notna().any()]
    frame = pd.DataFrame({n: typed[n] for n in kept}, pd.RangeIndex(len(typed[0])), copy=False)
    frame.columns = [names[n] for n in kept]
    if request.footer != 0:
        _refuse_sums(frame, request)
    return frame


def _refuse_sums(frame: pd.DataFrame, request: ReadRequest) -> None:
    """A closing row without a label, whose every number is the sum of its column."""
    summed = []
    for name, column in frame.items():
        if column.dtype.kind in "if" and pd.notna(column.iloc[-1]):
            above, last = column.iloc[:-1], float(column.iloc[-1])
            with np.errstate(all="ignore"):
                if not np.isclose(float(above.sum()), last, rtol=1e-6, atol=0):
                    return
            if (above > 0).sum() >= 4 and not (column < 0).any() and last < np.inf:
                summed.append(name)
    if summed:
        raise request.error(
            f"the last row holds the sum of {summed[0]!r}, and would be read as a household. "
            + _footer_advice(request)
        )


def _footer_advice(request: ReadRequest) -> str:
    if not request.footer:
        return "Give footer=1 to leave it out, or footer=0 to keep it."
    return (
        f"Give footer={request.footer + 1} to leave it out too. To keep it, delete the rows below "
        "it and give footer=0."
    )
