"""CSV and TSV files: the separator, and the way row by row through a file that is irregular."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import pandas as pd
import pyarrow

from surveyjax.io.read import layout as layouts
from surveyjax.io.read.categories import Cells
from surveyjax.io.read.cells import ParsedColumn
from surveyjax.io.read.layout import TableLayout
from surveyjax.io.read.regular import read_regular
from surveyjax.io.read.request import ReadRequest
from surveyjax.io.read.unpacking import utf8_content

SEPARATORS = "\t;|,"  # commas come last, as they are also found inside numbers
TAIL_BYTES = 1 << 20


def read_text(request: ReadRequest) -> pd.DataFrame:
    content = utf8_content(request)
    lines = list(itertools.islice(_lines(content), layouts.head_size(request)))
    separator = request.separator or _find_separator(lines, request)
    numbered = _rows(content, separator, request)
    head = [row for _, row in itertools.islice(numbered, layouts.head_size(request))]
    if head and re.fullmatch(r"sep=.", lines[0].strip("\r\n")):
        head[0] = []
    layout = layouts.find_layout(head, request)
    if len(layout.given) == 1 and not request.separator and re.search("[\t;|,]", layout.given[0]):
        raise request.error(
            f"it has one column, {layout.given[0]!r}. Give the character between fields as "
            "separator=, and check that each row has all its fields."
        )
    chosen = request.choose(layout.names)
    columns = _read_regular(content, lines, separator, layout, chosen, request)
    if columns is None:
        columns = _read_irregular(content, separator, layout, chosen, request)
    request.is_comma_separated = separator == ","
    return layouts.assemble(columns, layout, chosen, request)


def _lines(content: pyarrow.Buffer) -> Iterator[str]:
    return io.TextIOWrapper(pyarrow.BufferReader(content), "utf-8", newline="")


def _parser(lines: Iterable[str], separator: str, strict: bool) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _rows(
    content: pyarrow.Buffer, separator: str, request: ReadRequest
) -> Iterator[tuple[int, list[str]]]:
    """Numbered rows. A stray quote is refused, since it would swallow the rows below it."""
    gap = re.escape(separator)
    closing = re.compile(rf'(?<=[^{gap} ]") +(?={gap}|[\r\n]|$)')
    lines: Iterator[str] = _lines(content)
    if separator != " ":
        lines = (closing.sub("", line) if '" ' in line else line for line in lines)
    number = 0
    try:
        for number, row in enumerate(_parser(lines, separator, strict=True), 1):
            yield number, row
    except csv.Error as error:
        raise request.error(
            f'row {number + 1} has a stray " ({error}). Close it, or write it twice inside a '
            "quoted value."
        ) from None


def _find_separator(lines: list[str], request: ReadRequest) -> str:
    """The one that cuts the most rows into the same number of fields."""
    if lines and (stated := re.fullmatch(r"sep=([ -~\t])", lines[0].strip("\r\n"))):
        return stated[1]
    agreeing = {}
    for separator in SEPARATORS:
        try:
            rows = list(_parser(lines, separator, strict=False))
        except csv.Error:
            continue
        widths = Counter(len(row) for row in rows if "".join(row).strip())
        several = {width: count for width, count in widths.items() if width > 1}
        if several and sum(several.values()) >= widths[1]:
            agreeing[separator] = max(several.values())
    usual = "\t" if ".tsv" in map(str.lower, request.path.suffixes) else ","
    if not agreeing:  # one column, whose commas can only be in its values
        return "\t" if any("," in line for line in lines) else usual
    return max(agreeing, key=agreeing.__getitem__)


def _read_regular(
    content: pyarrow.Buffer,
    lines: list[str],
    separator: str,
    layout: TableLayout,
    chosen: list[int],
    request: ReadRequest,
) -> list[Cells | ParsedColumn] | None:
    """None if the file has padding, a footer or rows of several lines."""
    above, tail = "".join(lines[: layout.start]), content[-TAIL_BYTES:].to_pybytes()
    closing = tail.rstrip(b"\r\n")
    is_padded = separator == " " or any(f'{separator} "' in line for line in lines)
    is_split = len(list(_parser(lines[: layout.start], separator, False))) != layout.start
    if request.footer or is_padded or is_split or above.count('"') % 2:
        return None
    try:
        last_line = closing.rpartition(b"\n")[2].decode(errors="replace")
        (last,) = _parser([last_line], separator, strict=True)
    except (csv.Error, ValueError):
        return None
    if layouts.is_note(last):
        return None
    body = content[len(above.encode()) : len(content) - len(tail) + len(closing)]
    columns = read_regular(body, separator, layout, chosen, request)
    if columns is not None and request.footer is None:
        layouts.require_last_is_data(last, layout, request)
    return columns


def _read_irregular(
    content: pyarrow.Buffer,
    separator: str,
    layout: TableLayout,
    chosen: list[int],
    request: ReadRequest,
) -> list[Cells | ParsedColumn]:
    rows = itertools.islice(_rows(content, separator, request), layout.start, None)
    blocks = [
        [pyarrow.array(cells, pyarrow.string()) for cells in zip(*block, strict=True)]
        for block in layouts.gather(rows, layout, chosen, request)
    ]
    return [pyarrow.chunked_array(pieces) for pieces in zip(*blocks, strict=True)]
