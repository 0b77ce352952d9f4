"""Files that carry their own types: Stata, SPSS, SAS and Parquet."""

import datetime
import json
from typing import Any

import pandas as pd
import pyarrow

from surveyjax.io.labels import as_categories
from surveyjax.io.metadata import by_column, describe
from surveyjax.io.read.categories import Cells, tidy_text
from surveyjax.io.read.cells import as_series
from surveyjax.io.read.request import ReadRequest


def read_labelled(package: str, function: str, request: ReadRequest) -> pd.DataFrame:
    """A file of `package`, read by that `function` of pyreadstat.

    Stata's and SAS's lettered missing values, and SPSS's declared ones, are missing.
    """
    import pyreadstat

    options = {} if request.encoding is None else {"encoding": request.encoding}

    def read(**more: object) -> tuple[pd.DataFrame, Any]:
        try:
            return getattr(pyreadstat, function)(str(request.path), **options, **more)
        except (
            *(pyreadstat.ReadstatError, pyreadstat.PyreadstatError),
            *(ValueError, ArithmeticError, LookupError, MemoryError),
        ) as error:
            raise request.error(
                f"it cannot be read as {package} file ({error}). Save it again; if its text is "
                'the trouble, give encoding=, such as "cp1252".'
            ) from None

    _, meta = read(metadataonly=True)
    names = [meta.column_names[place] for place in request.choose(meta.column_names)]
    request.require_room(meta.number_rows or 0, len(names))
    frame, meta = read(usecols=names) if len(names) < len(request.names) else read()
    if len(frame) < (meta.number_rows or 0) or set(names) - set(frame.columns):
        raise request.error("the file is cut short. Copy it again.")
    value_labels = {
        name: [[_code(code), label] for code, label in labels.items()]
        for name, labels in meta.variable_value_labels.items()
        if name in names
    }
    columns = {
        name: _labelled(_typed(frame[name], name, request), value_labels.get(name, []), request)
        for name in names
    }
    described = {name: meta.column_names_to_labels.get(name) for name in names}
    return describe(
        pd.DataFrame(columns, copy=False),
        value_labels=value_labels,
        variable_labels={name: label for name, label in described.items() if label},
    )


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
        frame = pd.DataFrame(
            {name: _from_arrow(table[name]) for name in names}, pd.RangeIndex(len(table))
        )
        frame.attrs = json.loads((table.schema.metadata or {}).get(b"PANDAS_ATTRS", b"{}"))
    except (pyarrow.ArrowException, OSError, KeyError, UnicodeError) as error:
        raise request.error(f"it cannot be read as Parquet ({error}). Save it again.") from None
    entries = by_column([frame], {name: name for name in names})
    frame.attrs = {}
    return describe(frame, **entries)


def _from_arrow(column: Cells) -> pd.Series:
    if pyarrow.types.is_decimal(column.type):  # as databases store money and long ids
        whole = "int64" if column.type.precision < 19 else "string"
        column = column.cast("float64" if column.type.scale else whole)
    return as_series(column)
