"""The fast way through a text file that has one row of data on each line: Arrow's parser.

Columns whose first rows are plain numbers are parsed as numbers at once. If anything further down
could be lost that way, they are read again as text, like the rest.
"""

import itertools
import re
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pyarrow
from pyarrow import compute

from surveyjax.io.read.categories import Cells
from surveyjax.io.read.cells import LARGE, MISSING, NUMBER, ParsedColumn
from surveyjax.io.read.layout import TableLayout
from surveyjax.io.read.request import ReadRequest

BLOCK = 1 << 20
STEP = 1 << 18  # scanned at a time, to stay in the cache
WHOLE = re.compile(r"-?\d{1,18}")


class Scan(NamedTuple):
    """What a pass over the bytes shows. `is_padded` means a field such as 007 or 0x1F."""

    lines: int
    is_padded: bool
    has_quotes: bool


def read_regular(
    body: pyarrow.Buffer,
    separator: str,
    layout: TableLayout,
    chosen: list[int],
    request: ReadRequest,
) -> list[Cells | ParsedColumn] | None:
    """The chosen columns, or None unless every line is a row with a value in one of them."""

    signs, width = np.frombuffer(body, np.uint8), len(layout.given)
    head = _scan(signs[:BLOCK], look_for_zeros=True)
    request.require_room(head.lines * len(signs) // max(len(signs[:BLOCK]), 1), len(chosen))
    mark, decimals = _decimals(separator, layout, chosen, request)
    kinds = dict.fromkeys(decimals, "double")
    # Whole numbers may be ids, which only a scan of all the text shows to have no leading zeros.
    is_scanned = separator in ",\t" and not head.is_padded and 2 * len(chosen) >= width
    if is_scanned:
        whole = (place for place in chosen if _is_whole(_head(layout, place)))
        kinds |= {place: "int64" for place in whole if request.names[place] not in request.text}

    def parse(kinds: dict[int, str], has_quotes: bool) -> list[Cells] | None:
        try:
            return _parse(body, separator, mark, width, chosen, kinds, has_quotes)
        except pyarrow.ArrowInvalid:
            return None

    with ThreadPoolExecutor(pyarrow.cpu_count()) as pool:
        scanning = pool.submit(_scan, signs, is_scanned)
        columns, scan = parse(kinds, head.has_quotes), scanning.result()
        if scan.has_quotes and not head.has_quotes:
            columns = parse(kinds, True)
        if kinds and (columns is None or scan.is_padded or any(pool.map(_could_be_ids, columns))):
            columns, decimals = parse({}, scan.has_quotes), {}
    if columns is None or len(columns[0]) != scan.lines or _has_blank_row(columns):
        return None
    return [
        ParsedColumn(request.names[place], cells, mark, decimals[place], {mark: cells})
        if place in decimals
        else cells
        for place, cells in zip(chosen, columns, strict=True)
    ]


def _scan(signs: np.ndarray, look_for_zeros: bool) -> Scan:
    lines, has_quotes = 1, False
    is_padded = look_for_zeros and bool(re.match(rb"0\w", signs[:2].tobytes()))
    for start in range(0, len(signs), STEP):
        text = signs[start : start + STEP + 2].tobytes()
        part, has_quotes = np.frombuffer(text, np.uint8), has_quotes or b'"' in text
        lines += int(np.count_nonzero(part[:STEP] == ord("\n")))
        if look_for_zeros and not is_padded:
            opens = part[1:-1] == ord("0")
            opens &= part[:-2] <= ord(",")  # also \t, \n, " and space
            opens &= part[2:] >= ord("0")
            is_padded = bool(opens.any())
    return Scan(lines, is_padded, has_quotes)


def _head(layout: TableLayout, place: int) -> list[str]:
    return [row[place] for row in layout.head if len(row) > place and row[place] not in MISSING]


def _is_whole(cells: list[str]) -> bool:
    return bool(cells) and all(map(WHOLE.fullmatch, cells))


def _decimals(
    separator: str, layout: TableLayout, chosen: list[int], request: ReadRequest
) -> tuple[str, dict[int, str]]:
    """The commoner decimal mark, and for each column that has it, a value that proves so."""
    marks = request.decimal or ("." if separator == "," else ".,")
    proofs: dict[str, dict[int, str]] = {mark: {} for mark in marks}
    for place, mark in itertools.product(chosen, marks):
        cells = _head(layout, place)
        plain = re.compile(rf"-?(0|[1-9]\d*)([{mark}]\d+)?([eE][-+]?\d+)?")
        if request.names[place] not in request.text and all(map(plain.fullmatch, cells)):
            otherwise = re.compile(NUMBER["," if mark == "." else "."])
            if proof := next(itertools.filterfalse(otherwise.match, cells), None):
                proofs[mark][place] = proof
    return max(proofs.items(), key=lambda item: len(item[1]))


def _parse(
    body: pyarrow.Buffer,
    separator: str,
    mark: str,
    width: int,
    chosen: list[int],
    numbers: dict[int, str],
    has_quotes: bool,
) -> list[Cells]:
    from pyarrow import csv

    names = [str(place) for place in range(width)]
    kinds = {str(place): numbers.get(place, "string") for place in chosen}
    return csv.read_csv(
        pyarrow.BufferReader(body),
        csv.ReadOptions(column_names=names, block_size=max(2 * BLOCK, 4000 * width)),
        csv.ParseOptions(delimiter=separator, quote_char=has_quotes and '"'),
        csv.ConvertOptions(
            check_utf8=False,
            column_types=kinds,
            include_columns=list(kinds),
            null_values=list(MISSING),  # only among the numbers
            decimal_point=mark,
        ),
    ).columns


def _could_be_ids(cells: Cells) -> bool:
    # NumPy is several times as fast here as Arrow, and fmax passes over missing values.
    chunks = cells.chunks if cells.type == "double" else ()
    pieces = (chunk.to_numpy(zero_copy_only=False) for chunk in chunks)
    return any(np.fmax.reduce(np.abs(piece), initial=0) >= LARGE for piece in pieces)


def _has_blank_row(columns: list[Cells]) -> bool:
    places = None  # of the rows that are blank in every column so far
    for column in sorted(columns, key=lambda cells: cells.type == "string"):  # the quickest first
        cells = column if places is None else column.take(places)
        is_text = cells.type == "string"
        blank = (
            compute.equal(compute.utf8_trim_whitespace(cells), "") if is_text else cells.is_null()
        )
        places = compute.indices_nonzero(blank) if places is None else places.filter(blank)
        if not len(places):
            return False
    return True
