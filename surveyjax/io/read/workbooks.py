"""Excel workbooks. Cells stored as numbers or dates keep their values; text is read as in a CSV."""

import datetime
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING
from xml.etree.ElementTree import ParseError

import pandas as pd
import pyarrow

from surveyjax.errors import DataError, listing, suggest
from surveyjax.io import limits
from surveyjax.io.names import match_name
from surveyjax.io.read import layout as layouts
from surveyjax.io.read.categories import Cells
from surveyjax.io.read.cells import NUMBER_LIKE
from surveyjax.io.read.layout import Row
from surveyjax.io.read.request import ReadRequest

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet.worksheet import Worksheet

FAULTS = (zipfile.BadZipFile, zlib.error, ParseError, OSError, EOFError, LookupError, TypeError)
ESCAPED_CONTROL = re.compile(r"_x(00[01][0-9A-Fa-f])_")
UNCALCULATED = re.compile(rb"(</(\w+:)?f>|<(\w+:)?f\b[^>]*/>)\s*(<(\w+:)?v\s*/>|<v></v>)?\s*</")


def read_workbook(request: ReadRequest) -> pd.DataFrame:
    import openpyxl

    try:
        with warnings.catch_warnings(), ExitStack() as stack:
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions

            def opened(values: bool) -> "Workbook":
                book = openpyxl.load_workbook(request.path, read_only=True, data_only=values)
                for sheet in book.worksheets:
                    sheet.reset_dimensions()  # some programs understate them
                return stack.enter_context(closing(book))

            may_lack_values = _inspect(request)
            sheet = _choose_sheet(opened(values=True), request)
            if may_lack_values:
                _require_calculated(sheet, opened(values=False)[sheet.title], request)
            return _read_sheet(sheet, request)
    except DataError:
        raise
    except (*FAULTS, ValueError, RuntimeError) as error:
        raise request.error(
            f"it cannot be read as an Excel workbook ({error}). Save it again as .xlsx, without a "
            "password; if it is text, rename it to end in .csv."
        ) from None


def _inspect(request: ReadRequest) -> bool:
    """Whether a formula may lack its value. An oversized workbook is refused first."""
    with zipfile.ZipFile(request.path) as archive:
        if sum(part.file_size for part in archive.infolist()) > limits.MOST_UNPACKED_BYTES:
            raise request.error(
                f"the workbook unpacks to over {limits.MOST_UNPACKED_BYTES / 1e9:g} GB, which is "
                "the limit. Save the sheet as CSV."
            )
        sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        return any(re.search(rb"[<:]f[ >]", xml) and UNCALCULATED.search(xml) for xml in sheets)


def _require_calculated(values: "Worksheet", formulas: "Worksheet", request: ReadRequest) -> None:
    cells = (itertools.chain.from_iterable(sheet.iter_rows()) for sheet in (values, formulas))
    for value, formula in zip(*cells, strict=True):
        if formula.data_type == "f" and value.value is None and value.data_type == "n":
            raise request.error(
                f"cell {formula.coordinate} holds a formula that was never calculated. Open the "
                "workbook in Excel or LibreOffice, and save it."
            )


def _choose_sheet(book: "Workbook", request: ReadRequest) -> "Worksheet":
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if isinstance(request.sheet, int):
        if request.sheet > len(sheets):
            raise request.error(f"there is no sheet {request.sheet}, only {listing(sheets)}.")
        return book.worksheets[request.sheet - 1]
    if request.sheet is not None:
        if (name := match_name(request.sheet, sheets)) is None:
            hint = suggest(request.sheet, sheets)
            raise request.error(f"there is no sheet {request.sheet!r}. {hint}")
        return sheets[name]
    if len(sheets) == 1:
        return book.worksheets[0]
    visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
    tables = [name for name in visible if _holds_table(sheets[name])]
    if len(tables) != 1:
        names = [repr(name) for name in tables or sheets]
        raise request.error(
            f"the data could be in the sheets {listing(names)}. Choose one, as sheet={names[0]}."
        )
    request.note(f"the sheet {tables[0]!r} was read, as the only one with a table of numbers.")
    return sheets[tables[0]]


def _holds_table(sheet: "Worksheet") -> bool:
    rows = map(layouts.as_text, sheet.iter_rows(max_row=layouts.HEAD, values_only=True))
    return sum(sum(map(bool, row)) > 1 and any(map(NUMBER_LIKE.fullmatch, row)) for row in rows) > 1


def _read_sheet(sheet: "Worksheet", request: ReadRequest) -> pd.DataFrame:
    rows = (tuple(map(_unescaped, row)) for row in sheet.iter_rows(values_only=True))
    head = list(itertools.islice(rows, layouts.head_size(request)))
    ends = (place for row in head for place, cell in enumerate(row, 1) if cell is not None)
    width = max(ends, default=1)

    def padded(rows: Iterable[Row]) -> Iterator[Row]:
        return ((*row[:width], *[None] * (width - len(row)), *_beyond(row, width)) for row in rows)

    layout = layouts.find_layout(list(padded(head)), request)
    chosen = request.choose(layout.names)
    numbered = itertools.islice(
        enumerate(padded(itertools.chain(head, rows)), 1), layout.start, None
    )
    body = [row for block in layouts.gather(numbered, layout, chosen, request) for row in block]
    columns = [
        _column(cells, as_text=request.names[place] in request.text)
        for place, cells in zip(chosen, zip(*body, strict=True), strict=True)
    ]
    return layouts.assemble(columns, layout, chosen, request)


def _unescaped(cell: object) -> object:
    """Excel stores a control character as its number: a carriage return is `_x000D_`."""
    if not isinstance(cell, str) or "_x00" not in cell:
        return cell
    text = ESCAPED_CONTROL.sub(lambda match: chr(int(match[1], 16)), cell)
    return re.sub(r"\r+\n?", "\n", text)


def _beyond(row: Row, width: int) -> Row:
    return row[width:] if any(cell is not None for cell in row[width:]) else ()


def _column(cells: Sequence[object], as_text: bool) -> Cells:
    """An Arrow column of the cells' own type if they share one, and else of text."""

    kinds = {type(cell) for cell in cells} - {type(None)}
    if not as_text and (kinds <= {int, float} or kinds in ({bool}, {datetime.datetime})):
        try:
            return pyarrow.chunked_array([pyarrow.array(cells, None if kinds else "float64")])
        except (pyarrow.ArrowInvalid, OverflowError):  # whole numbers too long for their type
            pass

    def written(cell: object) -> str | None:
        text = None if cell is None else str(cell)
        if isinstance(cell, float) and not as_text and re.search(r"\.\d{3}$", str(cell)):
            return f"{text}0"  # so that the point cannot be taken to separate thousands
        return text

    return pyarrow.chunked_array([pyarrow.array(map(written, cells), pyarrow.string())])
