"""From columns of text to numbers, however they were written.

1.234 and 1,234 can each be read in two ways. A column is read by the decimal mark that fits all its
values; if both do, by the mark that the file's other columns show; and otherwise it is refused.
"""

import re
import string
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import pandas as pd
import pyarrow
from pyarrow import compute

from surveyjax.errors import listing
from surveyjax.io.limits import EXACT
from surveyjax.io.read.categories import SPACES, Cells, emptied, tidy_text
from surveyjax.io.read.request import ReadRequest

LETTERED = frozenset(f".{letter}" for letter in string.ascii_lowercase)  # Stata's
MISSING = LETTERED.union(
    ["", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "#NULL!"],
    ["<NA>", "NaT", "\\N"],
)
# Missing only among numbers, since elsewhere they could be categories. The first may mean zero.
MAYBE_ZERO = r"[-–—]+|none|nil"
NO_NUMBER = (
    rf"(?i)^({MAYBE_ZERO}|\.{{2,}}|…|[?:*]|\.[a-z_]|n\.? ?[ad]\.?|n/a|nan|null|missing"
    r"|#[a-z/0]+[!?]|#n/a|#nv)$"
)
NUMBER_LIKE = re.compile(
    r"[-+−$€£¥₹(\s]*[\d.,'’\s]*\d[\d.,]*(e[-+]?\d+)?[-\s%)€$£]*|[-+]?inf(inity)?", re.IGNORECASE
)
CURRENCY = "[$€£¥₹]"
# By decimal mark. The third form of the first is India's 12,34,567.
NUMBER = {
    ".": r"^[-+]?((\d+|[1-9]\d{0,2}([, ']\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?|\.\d+"
    r"|\d+(\.\d*)?[eE][-+]?\d+)$",
    ",": r"^[-+]?((\d+|[1-9]\d{0,2}([. ']\d{3})+)(,\d*)?|,\d+|\d+(,\d*)?[eE][-+]?\d+)$",
}
SAMPLE = 500
LONG = 20_000
LARGE = 1e11  # from here on, a spreadsheet shows an id as 1.23457E+11


class ParsedColumn(NamedTuple):
    """A column that waits for the file's decimal mark to be settled.

    `marks` are the decimal marks that fit, if it matters, and `example` is a value that has one.
    `known` holds the final values under a mark, where they have been worked out already.
    """

    name: str
    cells: Cells
    marks: str = ""
    example: str = ""
    known: Mapping[str, Cells] | None = None

    @classmethod
    def settled(cls, name: str, values: Cells) -> "ParsedColumn":
        return cls(name, values, known={".": values})


def typed_columns(
    names: list[str], columns: list[Cells | ParsedColumn], request: ReadRequest
) -> list[pd.Series]:
    # Arrow releases the GIL, so long columns are typed side by side.
    with ThreadPoolExecutor(pyarrow.cpu_count()) as pool:
        parsed = list(pool.map(lambda name, cells: _examine(name, cells, request), names, columns))
        shown = {column.marks: column for column in parsed if len(column.marks) == 1}
        request.shows_commas = not request.is_comma_separated and list(shown) == [","]
        return list(pool.map(lambda one: as_series(_settled(one, shown, request)), parsed))


def as_series(cells: Cells) -> pd.Series:
    """Whole numbers with missing values become floats, unless that would round them."""

    if cells.null_count and pyarrow.types.is_boolean(cells.type):
        return cells.to_pandas(types_mapper=lambda _: pd.BooleanDtype()).rename(None)
    has_missing = 0 < cells.null_count < len(cells) and pyarrow.types.is_integer(cells.type)
    if has_missing and max(abs(end.as_py()) for end in compute.min_max(cells).values()) > EXACT:
        kind = pd.Int64Dtype() if cells.type == pyarrow.int64() else pd.UInt64Dtype()
        return cells.to_pandas(types_mapper=lambda _: kind).rename(None)
    if cells.type in (pyarrow.int64(), pyarrow.float64()):
        values = cells.to_numpy(zero_copy_only=False)
        # Arrow lends its own memory where it can, which the user could not then assign to.
        return pd.Series(values, copy=not values.flags.writeable)
    return cells.to_pandas().rename(None).copy()


def _matches(cells: Cells, pattern: str) -> Cells:
    return compute.match_substring_regex(cells, pattern)


def _first(cells: Cells, pattern: str) -> str | None:
    for part in cells[:SAMPLE], cells[SAMPLE:]:
        if len(hits := part.filter(_matches(part, pattern))):
            return hits[0].as_py()
    return None


def _all(cells: Cells, pattern: str) -> bool:
    parts = cells[:SAMPLE], cells[SAMPLE:]
    return all(compute.all(_matches(part, pattern), min_count=0).as_py() for part in parts)


def _plain_numbers(cells: Cells) -> Cells | None:
    """The cells as numbers, if all are written as programs write them; else None."""

    for kind in ("int64", "float64"):
        with suppress(pyarrow.ArrowInvalid):
            cells[:SAMPLE].cast(kind)
            return cells.cast(kind)
    return None


def _is_id(cells: Cells, numbers: Cells) -> bool:
    """Whether leading zeros, or digits beyond a float's, would be lost."""

    if numbers.type == pyarrow.int64():
        zeros = compute.starts_with(cells, "0")
        if not compute.any(zeros).as_py():
            return False
        longer = compute.greater(compute.binary_length(cells), 1)
        return compute.any(compute.and_(zeros, longer)).as_py()
    if max(abs(end.as_py() or 0) for end in compute.min_max(numbers).values()) >= EXACT:
        return _first(cells, r"^[-+]?\d{16,}(\.0*)?$") is not None
    return _first(cells[:SAMPLE], r"^0\d") is not None


def _examine(name: str, cells: Cells | ParsedColumn, request: ReadRequest) -> ParsedColumn:
    if isinstance(cells, ParsedColumn):
        return cells
    if cells.type != pyarrow.string() or _is_tidy(name, cells, request):
        return ParsedColumn.settled(name, cells)
    if name in request.text:
        return ParsedColumn.settled(name, tidy_text(cells, name, request))
    declared = [str(code) for code in request.codes(name)]
    numbers = None if declared else _plain_numbers(cells)
    if numbers is None:
        written = compute.utf8_trim(cells, SPACES)
        cells = emptied(written, [*MISSING, *declared])
        if cells.null_count == len(cells):
            return ParsedColumn.settled(name, cells.cast("float64"))
        numbers = _plain_numbers(cells)
    if numbers is None:
        filled = cells.drop_null()  # one repeated word must not outvote many different numbers
        if not (_is_mostly_numbers(filled) or _is_mostly_numbers(filled.unique())):
            return ParsedColumn.settled(name, _words(name, written, cells, request))
        return _examine_written(name, cells, request)
    if _is_id(cells, numbers):
        return ParsedColumn.settled(name, cells)
    if numbers.type == pyarrow.int64():
        return ParsedColumn.settled(name, numbers)
    if (compute.max(numbers).as_py() or 0) >= LARGE:
        _note_rounded_ids(name, cells, request)
    if (example := _first(cells, r"\.")) is None:
        return ParsedColumn.settled(name, numbers)
    return ParsedColumn(
        name, cells, ".," if _all(cells, NUMBER[","]) else ".", example, {".": numbers}
    )


def _is_mostly_numbers(cells: Cells) -> bool:
    values = [cell for cell in cells[:SAMPLE].to_pylist() if not re.match(NO_NUMBER, cell)]
    return sum(bool(NUMBER_LIKE.fullmatch(cell)) for cell in values) >= len(values) / 2


def _is_tidy(name: str, cells: Cells, request: ReadRequest) -> bool:
    """Whether a long column holds a few categories that need no repair, judged on those alone."""

    if len(cells) <= LONG or len(cells[:SAMPLE].unique()) > SAMPLE / 5:
        return False
    distinct, trial = pyarrow.chunked_array([cells.unique()]), replace(request, notes={})
    found = _examine(name, distinct, trial) if len(distinct) < SAMPLE else None
    return bool(found and found.known and found.known["."].equals(distinct))


def _note_rounded_ids(name: str, cells: Cells, request: ReadRequest) -> None:
    if rounded := _first(cells, r"^\d(\.\d{1,5})?E\+(1[1-9]|2\d)$"):
        request.note(
            f"{name!r} has values such as {rounded}. If they are ids, a spreadsheet has rounded "
            "them, and different households now share one: export them again as text.",
            name,
        )


def _words(name: str, written: Cells, cells: Cells, request: ReadRequest) -> Cells:
    if _all(cells, "(?i)^(true|false)$"):
        return compute.equal(compute.ascii_lower(cells), "true")
    if _all(cells, "^[A-Z][A-Z]$") and _first(written, "^NA$"):
        request.note(
            f"in {name!r}, NA was read as missing. If it is a code like the others, give "
            f"text=[{name!r}].",
            name,
        )
    return tidy_text(cells, name, request)


def _examine_written(name: str, cells: Cells, request: ReadRequest) -> ParsedColumn:
    """A column mostly of numbers, as people and spreadsheets write them."""

    change = compute.replace_substring_regex
    given = cells
    if _first(cells, "[^ -~]"):
        wide = compute.utf8_normalize(cells, "NFKC")
        cells = compute.if_else(_matches(cells, "[０-９]"), wide, cells)
        cells = change(change(cells, "[\xa0\u2009\u202f]", " "), "’", "'")
        cells = change(cells, r"^[−–](.)", r"-\1")
    signs = compute.extract_regex(cells, f"(?P<sign>{CURRENCY})").drop_null()
    if len(compute.struct_field(signs, "sign").unique()) == 1:
        cells = change(cells, f" *{CURRENCY} *", "")
    negative = r"^(?:\(([\d., ']+)\)|([\d., ']*\d) ?-)$"
    bracketed = _first(cells, negative)
    if bracketed and not _first(cells, r"^-\d") and not _all(cells, negative):
        cells = change(cells, negative, r"-\1\2")
        request.note(f"in {name!r}, values such as {bracketed!r} were read as negative.", name)
    fits = {mark: _matches(cells, pattern) for mark, pattern in NUMBER.items()}
    either = compute.or_(*fits.values())
    counts = {mark: compute.sum(hits).as_py() for mark, hits in fits.items()}
    marks = "".join(mark for mark in fits if counts[mark] == compute.sum(either).as_py())
    if not marks or not compute.any(either).as_py():
        return ParsedColumn.settled(name, tidy_text(given, name, request))
    numeric = cells.filter(either)
    if blanks := cells.filter(_matches(cells, NO_NUMBER)).unique().to_pylist():
        _require_not_zero(name, blanks, numeric, bool(len(signs) or bracketed), request)
        cells = emptied(cells, blanks)
        request.note(f"in {name!r}, {listing(list(map(repr, blanks)))} was read as missing.", name)
    example = _first(numeric, "[.,]")
    return ParsedColumn(name, cells, marks if example else "", example or "")


def _require_not_zero(
    name: str, blanks: list[str], numeric: Cells, is_money: bool, request: ReadRequest
) -> None:
    """Accounts write zero as a dash, and questionnaires as "none"."""
    ambiguous = [cell for cell in blanks if re.fullmatch(MAYBE_ZERO, cell, re.IGNORECASE)]
    if not ambiguous or _first(numeric, r"^0([.,]0*)?$"):
        return
    is_count = _all(numeric, r"^\d\d?$") and _first(numeric, "^1$")
    if is_money or is_count or _first(numeric, r"\d[, ']\d{3}\b|\.\d{3},"):
        raise request.error(
            f"in {name!r}, {ambiguous[0]!r} could mean zero or missing, as the column has no 0. "
            f"Write 0 in its place, or give missing={{{name!r}: [{ambiguous[0]!r}]}}."
        )


def _settled(column: ParsedColumn, shown: dict[str, ParsedColumn], request: ReadRequest) -> Cells:
    """The column's Arrow values. Numbers that are mixed with text are left in plain spelling."""

    name, cells = column.name, column.cells
    mark = _decimal_mark(column, shown, request)
    if mark is None:
        return cells
    if column.known and mark in column.known:
        return column.known[mark]
    bare = compute.replace_substring_regex(cells, "[, ']" if mark == "." else "[. ']", "")
    bare = compute.replace_substring(bare, ",", ".")
    cells = compute.if_else(_matches(cells, NUMBER[mark]), bare, cells)
    numbers = _plain_numbers(cells)
    if numbers is None:
        return tidy_text(cells, name, request)
    return cells if _is_id(cells, numbers) else numbers


def _decimal_mark(
    column: ParsedColumn, shown: dict[str, ParsedColumn], request: ReadRequest
) -> str | None:
    """None leaves the column as text: among decimal points, "1,2" is a list of answers."""
    name, example = column.name, column.example
    if column.marks in ("", "."):
        return "."
    if column.marks == ",":
        if request.decimal == "." or (
            request.decimal is None and request.is_comma_separated and "." in shown
        ):
            request.note(
                f"{name!r} was kept as text, since {example!r} is not a number with a decimal "
                'point. If it has a decimal comma, give decimal=",".',
                name,
            )
            return None
        return ","
    if request.decimal is not None:
        return request.decimal
    # A program that writes 2.680 would not also write 950.
    is_grouped = _first(column.cells, r"\.\d\d0$") and _first(column.cells, r"^-?[1-9]\d*$")
    if request.is_comma_separated and "." in example and "," not in shown and not is_grouped:
        return "."
    if len(shown) == 1 and not (is_grouped and "." in shown):
        ((mark, witness),) = shown.items()
        if not request.is_comma_separated or mark == "." or is_grouped:
            request.note(
                f"in {name!r}, {example!r} was read with {mark!r} as the decimal mark, as in "
                f"{witness.example!r} of {witness.name!r}. Give decimal= if that is wrong.",
                name,
            )
            return mark
    raise request.error(
        f"in {name!r}, {example!r} could be {re.sub('[.,]', '', example)} or "
        f'{example.replace(",", ".")}. Give the decimal mark, as decimal="." or decimal=",".'
    )
