"""Tables of other libraries as pandas frames, and a frame's named index levels as columns."""

from collections.abc import Collection

import pandas as pd
import pyarrow

from surveyjax.io.names import plain
from surveyjax.io.read.categories import Cells
from surveyjax.io.read.cells import as_series


def from_library(data: object) -> pd.DataFrame | None:
    """A polars or Arrow table, or any other that narwhals knows; None if it is no table."""
    import narwhals

    if isinstance(data, pyarrow.RecordBatch | pyarrow.RecordBatchReader):
        data = pyarrow.table(data)
    if isinstance(data, pyarrow.Table):
        return from_arrow(data)
    table = narwhals.from_native(data, pass_through=True)
    if isinstance(table, narwhals.LazyFrame):
        table = table.collect()
    if not isinstance(table, narwhals.DataFrame):
        return None
    frame = from_arrow(table.to_arrow())
    for name, dtype in table.schema.items():
        if dtype == narwhals.Categorical:  # whose order, and so base level, is an accident
            frame[name] = frame[name].cat.set_categories(sorted(frame[name].dropna().unique()))
    return frame


def from_arrow(table: pyarrow.Table) -> pd.DataFrame:
    """The table with the types that a file's columns get."""
    columns = dict(enumerate(map(_series, table.columns)))
    frame = pd.DataFrame(columns, pd.RangeIndex(len(table)), copy=False)
    return frame.set_axis(table.column_names, axis=1)


def _series(column: Cells) -> pd.Series:
    kind = column.type
    if pyarrow.types.is_decimal(kind):  # as databases store money and long ids
        whole = "int64" if kind.precision < 19 else "string"
        column = column.cast("float64" if kind.scale else whole)
    elif pyarrow.types.is_date(kind):
        column = column.cast(pyarrow.timestamp("us"))
    elif pyarrow.types.is_dictionary(kind) and isinstance(kind.value_type, pyarrow.ExtensionType):
        coded = pyarrow.chunked_array(column).combine_chunks()  # such as the bins of `pd.cut`
        levels, codes = coded.dictionary.to_pandas(), coded.indices.fill_null(-1)
        return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels), kind.ordered))
    elif pyarrow.types.is_dictionary(kind) and pyarrow.types.is_unsigned_integer(kind.index_type):
        column = column.cast(pyarrow.dictionary(pyarrow.int32(), kind.value_type, kind.ordered))
    return as_series(column)


def with_levels(frame: pd.DataFrame, only: Collection[str] | None = None) -> pd.DataFrame:
    """The frame, on the same index, with its named index levels also as its last columns."""
    levels = [name for name in frame.index.names if isinstance(name, str)]
    if not levels or frame.columns.nlevels > 1:
        return frame
    taken = set(map(plain, frame.columns))
    wanted = set(map(plain, levels if only is None else only)) - taken
    frame = frame.copy(deep=False)
    for name in levels:
        if plain(name) in wanted and levels.count(name) == 1:
            frame[name] = frame.index.get_level_values(name)
    return frame
