"""Whether a statistical package's file is whole, where ReadStat would read as far as it goes."""

import mmap
from collections.abc import Mapping

import numpy as np

from surveyjax.io.letters import ALPHABET, Letters, letter_number
from surveyjax.io.read.request import ReadRequest

CUT_SHORT = "the file is cut short. Copy it again."
CARD = 80  # bytes in each record of a transport file
ROWS_HEADER, TABLE_HEADER = b"HEADER RECORD*******OBS", b"HEADER RECORD*******MEMB"
ROW_COUNT = slice(48, 63)  # in the header of the rows, from version 8 on


def require_ending(request: ReadRequest) -> None:
    """Stata's files from version 13 on, and SPSS's portable ones, say where they end."""
    with request.path.open("rb") as file:
        start = file.read(CARD)
        file.seek(max(0, request.path.stat().st_size - 4096))
        end = file.read()
    if start.startswith(b"<stata_dta>") and b"</stata_dta>" not in end:
        raise request.error(CUT_SHORT)
    if request.path.suffix.lower() == ".por" and not end.rstrip(b" \r\n\0\x1a").endswith(b"Z"):
        raise request.error(CUT_SHORT)


def transport_rows(request: ReadRequest, width: int) -> np.ndarray:
    """The bytes of a SAS transport file by row. Whole rows and under a record of blanks fill it."""
    with request.path.open("rb") as file:
        content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    start = content.find(ROWS_HEADER) + CARD
    if start < CARD or len(content) % CARD:
        raise request.error(CUT_SHORT)
    if content.find(TABLE_HEADER, start) >= 0:
        raise request.error("the file holds several tables. Export the one that you need alone.")
    rows, spare = divmod(len(content) - start, width)
    stated = content[start - CARD : start][ROW_COUNT].strip()
    is_padded = spare < CARD and not content[len(content) - spare :].strip(b" \0")
    if not is_padded or (stated.isdigit() and rows < int(stated)):
        raise request.error(CUT_SHORT)
    return np.frombuffer(content, np.uint8, rows * width, start).reshape(rows, width)


def transport_letters(rows: np.ndarray, widths: Mapping[str, int], name: str) -> Letters:
    """A special missing value is stored as its letter, followed by zeros."""
    first = sum(list(widths.values())[: list(widths).index(name)])
    cells = rows[:, first : first + widths[name]]
    numbers = np.zeros(256, np.uint8)
    numbers[list(ALPHABET.upper().encode())] = list(map(letter_number, ALPHABET))
    return numbers[cells[:, 0]] * ~cells[:, 1:].any(axis=1)
