"""Files that carry their own types: Stata, SPSS, SAS and Parquet."""

import datetime
import json
from typing import Any

import numpy as np
import pandas as pd
import pyarrow

from surveyjax.io import stata_dates
from surveyjax.io.labels import as_categories
from surveyjax.io.letters import ALPHABET, Letters, letter_number
from surveyjax.io.metadata import by_column, describe
from surveyjax.io.read import endings
from surveyjax.io.read.categories import tidy_text
from surveyjax.io.read.cells import as_series
from surveyjax.io.read.frames import from_arrow
from surveyjax.io.read.request import ReadRequest

SETTINGS: dict[str, dict[str, object]] = {
    "read_dta": {"user_missing": True, "disable_datetime_conversion": True},
    "read_sas7bdat": {"user_missing": True},
}


def read_labelled(package: str, function: str, request: ReadRequest) -> pd.DataFrame:
    """A file of `package`, read by that `function` of pyreadstat.

    Stata's and SAS's lettered missing values, and SPSS's declared ones, are missing.
    """
    import pyreadstat

    options = dict(SETTINGS.get(function, {}))
    if request.encoding is not None:
        options["encoding"] = request.encoding

    def read(**more: object) -> tuple[pd.DataFrame, Any]:
        try:
            return getattr(pyreadstat, function)(str(request.path), **options | more)
        except (
            *(pyreadstat.ReadstatError, pyreadstat.PyreadstatError),
            *(ValueError, ArithmeticError, LookupError, MemoryError),
        ) as error:
            raise request.error(
                f"it cannot be read as {package} file ({error}). Save it again; if its text is "
                'the trouble, give encoding=, such as "cp1252".'
            ) from None

    endings.require_ending(request)
    _, meta = read(metadataonly=True)
    widths = meta.variable_storage_width
    is_transport = function == "read_xport"
    stored = endings.transport_rows(request, sum(widths.values())) if is_transport else None
    names = [meta.column_names[place] for place in request.choose(meta.column_names)]
    request.require_room(meta.number_rows or 0, len(names))
    frame, meta = read(usecols=names) if len(names) < len(request.names) else read()
    if len(frame) < (meta.number_rows or 0) or set(names) - set(frame.columns):
        raise request.error(endings.CUT_SHORT)
    if options.get("user_missing") and (lettered := list(meta.missing_user_values)):
        request.letters |= {name: _letters(frame[name]) for name in lettered}
        # After a letter, pyreadstat leaves a plain missing integer as whatever was in memory.
        frame[lettered] = read(usecols=lettered, user_missing=False)[0][lettered]
    columns, value_labels, letter_labels, formats = {}, {}, {}, {}
    for name in names:
        column, labels = frame[name], meta.variable_value_labels.get(name, {})
        if meta.readstat_variable_types[name] != "string":
            if stored is not None and column.hasnans:
                request.letters[name] = endings.transport_letters(
                    stored[: len(frame)], widths, name
                )
            if by_letter := {c.lower(): text for c, text in labels.items() if isinstance(c, str)}:
                letter_labels[name] = by_letter
                labels = {code: text for code, text in labels.items() if not isinstance(code, str)}
            display = meta.original_variable_types.get(name) or ""
            if function == "read_dta" and stata_dates.DATE_FORMAT.fullmatch(display):
                formats[name] = display
                if display in stata_dates.READ_AS_DATES:
                    column = stata_dates.as_dates(column, display)
            elif column.dtype == object and datetime.date in map(type, column.dropna().head(1)):
                formats[name] = "%td"
        if labels:
            value_labels[name] = [[_code(code), label] for code, label in labels.items()]
        columns[name] = _labelled(
            _typed(column, name, request), value_labels.get(name, []), request
        )
    described = {name: meta.column_names_to_labels.get(name) for name in names}
    return describe(
        pd.DataFrame(columns, copy=False),
        value_labels=value_labels,
        variable_labels={name: label for name, label in described.items() if label},
        letter_labels=letter_labels,
        formats=formats,
    )


def _letters(column: pd.Series) -> Letters:
    """The letters that pyreadstat puts among a column's numbers."""
    is_letter = column.isin([*ALPHABET, *ALPHABET.upper()]).to_numpy()
    letters = np.zeros(len(column), np.uint8)
    letters[is_letter] = column[is_letter].map(letter_number)
    return letters


def _code(code: object) -> object:
    return int(code) if isinstance(code, float) and code.is_integer() else code


def _typed(column: pd.Series, name: str, request: ReadRequest) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column) and name in request.text:
        column = column.astype(object).map(lambda value: str(_code(value)), na_action="ignore")
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind == "M":
        return column
    values = column.dropna()
    if values.empty:
        return column.astype(float)
    if isinstance(values.iloc[0], datetime.date):
        return column.astype("datetime64[us]")
    if not isinstance(values.iloc[0], str):
        return column.infer_objects()
    cells = pyarrow.array(column, pyarrow.large_string(), from_pandas=True)
    return as_series(tidy_text(cells, name, request, missing=[""]))


def _labelled(column: pd.Series, pairs: list[list[Any]], request: ReadRequest) -> pd.Series:
    return column if request.labels is False else as_categories(column, dict(map(tuple, pairs)))


def read_parquet(request: ReadRequest) -> pd.DataFrame:
    """A named index that pandas stored becomes columns."""
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(request.path) as file:
            stored = [name for name in file.schema_arrow.names if "__index_level_" not in name]
            names = [stored[place] for place in request.choose(stored)]
            request.require_room(file.metadata.num_rows, len(names))
            table = file.read(names)
        frame = from_arrow(table.select(names))
        frame.attrs = json.loads((table.schema.metadata or {}).get(b"PANDAS_ATTRS", b"{}"))
    except (pyarrow.ArrowException, OSError, KeyError, UnicodeError) as error:
        raise request.error(f"it cannot be read as Parquet ({error}). Save it again.") from None
    entries = by_column([frame], {name: name for name in names})
    frame.attrs = {}
    return describe(frame, **entries)
