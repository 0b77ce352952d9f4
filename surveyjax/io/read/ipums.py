"""IPUMS extracts: a fixed-width `.dat` file, read by the DDI codebook that lies beside it."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from surveyjax.io.labels import as_categories
from surveyjax.io.metadata import describe
from surveyjax.io.read.categories import emptied
from surveyjax.io.read.cells import as_series
from surveyjax.io.read.ddi import Codebook, Field, read_codebook
from surveyjax.io.read.delimited import read_text
from surveyjax.io.read.request import ReadRequest
from surveyjax.io.read.unpacking import raw_content

DATA_ENDING = re.compile(r"\.dat(\.(gz|bz2|xz|zst))?$", re.IGNORECASE)


def codebook_beside(path: Path) -> Path | None:
    """The DDI file with a data file's name."""
    names = (DATA_ENDING.sub(ending, path.name) for ending in (".xml", ".XML"))
    return next(filter(Path.is_file, map(path.with_name, names)), None)


def read_without_codebook(request: ReadRequest) -> pd.DataFrame:
    """A `.dat` file of separated values. One of unbroken digits needs its codebook."""
    first_line = raw_content(request)[:4096].to_pybytes().partition(b"\n")[0]
    if not request.separator and re.fullmatch(rb"[HP]?\d{4}[^,;|\t]*", first_line):
        raise request.error(
            "a fixed-width file is read by its DDI codebook. Download that from IPUMS, and put it "
            f"in the same folder as {DATA_ENDING.sub('.xml', request.path.name)}."
        )
    return read_text(request)


def read_extract(request: ReadRequest) -> pd.DataFrame:
    """The extract whose data file or codebook the request names."""
    is_codebook = request.path.suffix.lower() == ".xml"
    codebook = read_codebook((not is_codebook and codebook_beside(request.path)) or request.path)
    source = replace(request, path=_data_beside(request, codebook)) if is_codebook else request
    known = list(codebook.fields)
    fields = {known[place]: codebook.fields[known[place]] for place in request.choose(known)}
    lines = _lines(source, codebook)
    request.require_room(len(lines), len(fields))
    columns = {}
    for name, field in fields.items():
        cells = _cells(lines[:, field.place])
        is_text = field.is_text or name in request.text
        column = as_series(cells) if is_text else _numbers(cells, name, field, source)
        is_plain = request.labels is False or name in request.text
        columns[name] = column if is_plain else as_categories(column, field.value_labels)
    return describe(
        pd.DataFrame(columns, copy=False),
        variable_labels={name: field.label for name, field in fields.items() if field.label},
        value_labels={
            name: list(map(list, field.value_labels.items()))
            for name, field in fields.items()
            if field.value_labels
        },
    )


def _data_beside(request: ReadRequest, codebook: Codebook) -> Path:
    stated = DATA_ENDING.sub("", PureWindowsPath(codebook.file_name).name)
    for stem in request.path.stem, stated:
        for ending in ".dat", ".dat.gz", ".dat.bz2", ".dat.xz", ".dat.zst", ".DAT":
            if (path := request.path.with_name(stem + ending)).is_file():
                return path
    raise request.error(
        f"this is a codebook, and its data are not beside it. Put {request.path.stem}.dat or "
        f"{request.path.stem}.dat.gz in the same folder."
    )


def _lines(request: ReadRequest, codebook: Codebook) -> np.ndarray:
    """Characters by (line, place), as bytes if they are ASCII and else as code points."""
    content = np.frombuffer(raw_content(request), np.uint8)
    width = max(field.place.stop for field in codebook.fields.values())
    lines = _even_lines(content, width)
    if lines is None:
        lines = _uneven_lines(content, width, codebook, request)
    if not len(lines) or len(lines) < codebook.rows:
        raise request.error("the file is cut short. Download it again.")
    return lines


def _even_lines(content: np.ndarray, width: int) -> np.ndarray | None:
    for ending in b"\n", b"\r\n":
        if len(content) and len(content) % (width + len(ending)) == 0 and content.max() < 128:
            lines = content.reshape(-1, width + len(ending))
            if (lines[:, width:] == list(ending)).all() and lines[:, :width].min() >= ord(" "):
                return lines[:, :width]
    return None


def _uneven_lines(
    content: np.ndarray, width: int, codebook: Codebook, request: ReadRequest
) -> np.ndarray:
    """Lines with accents, or whose closing blanks were trimmed."""
    encoding = request.encoding or codebook.encoding
    try:
        text = str(content.data, encoding)
    except (UnicodeError, LookupError):
        raise request.error(f"the file is not in {encoding}. Give its encoding=.") from None
    lines = text.removeprefix("\ufeff").replace("\r\n", "\n").rstrip("\n\x1a").split("\n")
    shortest = max((f.place.stop for f in codebook.fields.values() if not f.is_text), default=0)
    for number, line in enumerate(lines, 1):
        is_open = number == len(lines) and not text.endswith(("\n", "\x1a"))
        if len(line.rstrip()) > width or len(line) < (width if is_open else shortest):
            raise request.error(
                f"line {number:,} has {len(line):,} characters, and the codebook describes "
                f"{width:,}. The file is cut short, or the codebook is another extract's: "
                "download both again."
            )
    return np.array(lines, f"U{width}").view(np.uint32).reshape(-1, width)


def _cells(characters: np.ndarray) -> pyarrow.Array:
    characters, width = np.ascontiguousarray(characters), characters.shape[1]
    if characters.dtype == np.uint8:
        offsets = np.arange(len(characters) + 1, dtype=np.int64) * width
        buffers = map(pyarrow.py_buffer, (offsets, characters))
        cells = pyarrow.LargeStringArray.from_buffers(len(characters), *buffers)
    else:
        cells = pyarrow.array(characters.view(f"U{width}").ravel().tolist(), pyarrow.large_string())
    return emptied(compute.utf8_trim_whitespace(cells), [""])


def _numbers(cells: pyarrow.Array, name: str, field: Field, request: ReadRequest) -> pd.Series:
    """A point that is written overrides the implied one."""
    with suppress(pyarrow.ArrowInvalid):
        if not any(compute.any(compute.starts_with(cells, x)).as_py() for x in ("0x", "0X")):
            whole = as_series(cells.cast("int64"))  # which would take hexadecimal
            return whole.astype(float) / 10**field.decimals if field.decimals else whole
    cells = emptied(cells, ["."])
    is_other = compute.invert(compute.match_substring_regex(cells, r"^[-+]?(\d+\.?\d*|\.\d+)$"))
    if (row := compute.index(is_other, True).as_py()) >= 0:
        raise request.error(
            f"{name!r} should be a number, but is {cells[row].as_py()!r} in line {row + 1:,}. "
            "Check that the codebook is this extract's."
        )
    if not field.decimals and compute.any(compute.match_substring_regex(cells, r"^\d{19}")).as_py():
        return as_series(cells)  # ids too long for any type of number
    has_point = compute.match_substring(cells, ".").fill_null(False).to_numpy(zero_copy_only=False)
    return as_series(cells.cast("float64")) / np.where(has_point, 1, 10.0**field.decimals)
