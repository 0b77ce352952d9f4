"""`read`: checking its options, and choosing the reader for a file's format."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import pandas as pd

from surveyjax.errors import DataError
from surveyjax.io import limits
from surveyjax.io.codes import without_declared
from surveyjax.io.metadata import describe
from surveyjax.io.names import listed
from surveyjax.io.origin import anchored
from surveyjax.io.read import delimited, ipums, packages, workbooks
from surveyjax.io.read.request import ReadRequest
from surveyjax.io.read.unpacking import COMPRESSED
from surveyjax.validate import require_choice, require_count

LAYOUT = ("header", "first_row", "footer", "decimal", "text")
ALWAYS = ("columns", "missing")

DecimalMark = Literal[".", ","]


class Format(NamedTuple):
    """A kind of file: its name in messages, its reader, and the options that apply to it."""

    name: str
    reader: Callable[[ReadRequest], pd.DataFrame]
    options: tuple[str, ...]


def _labelled(name: str, function: str, *options: str) -> Format:
    return Format(name, partial(packages.read_labelled, name, function), ("text", *options))


TEXT = Format("a text", delimited.read_text, (*LAYOUT, "separator", "encoding"))
WORKBOOK = Format("an Excel", workbooks.read_workbook, (*LAYOUT, "sheet"))
EXTRACT = Format("an IPUMS", ipums.read_extract, ("text", "labels", "encoding"))
FORMATS = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt"), TEXT),
    **dict.fromkeys((".xlsx", ".xlsm"), WORKBOOK),
    ".dta": _labelled("a Stata", "read_dta", "labels", "encoding"),
    **dict.fromkeys((".sav", ".zsav"), _labelled("an SPSS", "read_sav", "labels", "encoding")),
    ".por": _labelled("an SPSS", "read_por", "labels"),
    ".sas7bdat": _labelled("a SAS", "read_sas7bdat", "encoding"),
    ".xpt": _labelled("a SAS", "read_xport", "encoding"),
    **dict.fromkeys((".parquet", ".pq"), Format("a Parquet", packages.read_parquet, ())),
    **dict.fromkeys((".dat", ".xml"), EXTRACT),
}


def read(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    first_row: int | None = None,
    footer: int | None = None,
    separator: str | None = None,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
    missing: Mapping[str, object] | Sequence[object] | None = None,
    text: str | Sequence[str] | None = None,
    labels: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata, SPSS, SAS or Parquet file, or an IPUMS extract.

    The layout, the encoding and the way numbers are written are found from the file. Each repair
    is reported, and where the file leaves a doubt, the error names the option that settles it.

    Args:
        path: The file, whose ending names its format. Text may be compressed, as in `.csv.gz`.
            For an IPUMS extract, give the `.dat` or `.dat.gz` file, or the DDI `.xml` beside it.
        columns: Read only these.
        sheet: A workbook's sheet, by name or counting from 1.
        header: The row of the column names, counting from 1; 0 if there is none.
        first_row: The first row of data, counting likewise.
        footer: How many rows at the end, not counting empty ones, are not data.
        separator: The character between fields.
        decimal: `"."` or `","`. The other one may then separate thousands.
        encoding: Such as `"cp1251"` or `"shift_jis"`.
        missing: More codes for a missing value: a list for all columns, or lists by column.
        text: Columns to keep exactly as they are written, such as ids.
        labels: False gives the codes of labelled columns in place of their value labels.

    Returns:
        The table that a job would see, with any labels in its `attrs`.

    >>> import surveyjax as sj, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "a.csv").write_text("id;food\\n007;1.234,5\\n008;-99\\n")
    ...     sj.read(Path(folder, "a.csv"), missing=[-99]).to_dict("list")
    {'id': ['007', '008'], 'food': [1234.5, nan]}
    """
    layout = {"sheet": sheet, "header": header, "first_row": first_row, "footer": footer}
    spelling = {"separator": separator, "decimal": decimal, "encoding": encoding}
    cells = {"columns": columns, "missing": missing, "text": text, "labels": labels}
    request = request_for(path, layout | spelling | cells)
    frame = fulfil(request)
    for column in ["", *dict.fromkeys(frame.columns)]:
        for note in request.notes.get(column, []):
            logging.getLogger("surveyjax").warning(note)
    return frame


def request_for(path: object, options: Mapping[str, Any]) -> ReadRequest:
    """The checked options, each of which must apply to the file's format."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path must be a file's name, not {type(path).__name__}.")
    path = Path(os.path.expanduser(path))
    given = {option: value for option, value in options.items() if value is not None}
    kind = _format_of(path)
    for option, value in given.items():
        if option not in (*ALWAYS, *kind.options):
            raise DataError(f"{path}: {option} does not apply to {kind.name} file.")
        given[option] = _checked(option, value)
    return ReadRequest(path, **given)


def fulfil(request: ReadRequest) -> pd.DataFrame:
    """The table that the request asks for, with its declared codes emptied."""
    path, kind = request.path, _format_of(request.path)
    try:
        if not path.is_file():
            fault = "this is a folder, not a file" if path.is_dir() else "there is no such file"
            raise request.error(f"{fault}.")
        if not (size := path.stat().st_size):
            raise request.error("the file is empty. Save the table again.")
        if size > limits.MOST_FILE_BYTES:
            raise request.error(
                f"the file has {size / 1e9:,.0f} GB, and the limit is "
                f"{limits.MOST_FILE_BYTES / 1e9:,.0f}. Make a smaller extract."
            )
        path.open("rb").close()
    except OSError as error:
        raise request.error(f"the file cannot be opened: {error.strerror}.") from None
    frame = kind.reader(request)
    describe(frame, as_codes={"": True} if request.labels is False else {})
    for place, name in enumerate(frame.columns):
        if codes := request.codes(name):
            frame.isetitem(place, without_declared(frame.iloc[:, place], codes, frame, name))
    return anchored(describe(frame, notes=request.notes, unread={}), request.letters)


def _format_of(path: Path) -> Format:
    suffix = path.suffix.lower()
    if ipums.DATA_ENDING.search(path.name) and not ipums.codebook_beside(path):
        return TEXT._replace(reader=ipums.read_without_codebook)
    if ipums.DATA_ENDING.search(path.name):
        return EXTRACT
    if suffix in COMPRESSED:
        inner = Path(path.stem).suffix.lower()
        if inner != ".dat" and FORMATS.get(inner, TEXT) is not TEXT:
            raise DataError(f"{path}: only text files are read compressed. Unpack it first.")
        return TEXT
    if suffix in (".xls", ".xlsb", ".ods", ".numbers"):
        raise DataError(f"{path}: {suffix} workbooks are not read. Save it as .xlsx or .csv.")
    if suffix not in FORMATS:
        raise DataError(
            f"{path}: the name must end in one of {', '.join(FORMATS)}. Save the table in one of "
            "those formats, or pass a DataFrame."
        )
    return FORMATS[suffix]


def _checked(option: str, value: Any) -> Any:
    match option:
        case "columns" | "text":
            names = listed(value)
            if not all(isinstance(name, str) for name in names) or not names:
                raise DataError(f"{option} must be one or more names of columns, not {value!r}.")
            return names
        case "missing" if isinstance(value, Mapping):
            return {column: listed(codes) for column, codes in value.items()}
        case "missing":
            return listed(value)
        case "header" | "footer":
            return require_count(option, value, 0)
        case "first_row" | "sheet" if option == "first_row" or not isinstance(value, str):
            return require_count(option, value, 1)
        case "decimal":
            require_choice(option, value, get_args(DecimalMark))
        case "labels":
            require_choice(option, value, (True, False))
        case "separator":
            if not (isinstance(value, str) and len(value.encode()) == 1) or value in '"\r\n\0':
                raise DataError(f'separator must be one character, such as ";", not {value!r}.')
        case "encoding":
            try:
                "a".encode(value)
            except (LookupError, TypeError, ValueError):
                raise DataError(
                    f'encoding must be a name such as "utf-8" or "cp1252", not {value!r}.'
                ) from None
    return value
