"""A table in a saved result: Parquet bytes, beside what Parquet would forget."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from surveyjax.errors import DataError
from surveyjax.io.letters import Letters
from surveyjax.io.metadata import KEY, describe
from surveyjax.io.origin import anchored, letters_of
from surveyjax.io.write.summary import NotedTable, noted


def take_apart(table: pd.DataFrame) -> dict[str, Any]:
    """The arguments of `put_together`. Columns go by position, since names may repeat."""
    import pyarrow

    cells = pd.DataFrame(table).set_axis([f"column_{n}" for n in range(table.shape[1])], axis=1)
    cells.attrs, cells.index = {}, _without_bins(table.index)
    categories, mixed, objects = {}, {}, []
    for place, dtype in enumerate(table.dtypes):
        column = table.iloc[:, place]
        if isinstance(dtype, pd.CategoricalDtype):
            categories[place] = dtype.categories.to_frame(index=False), bool(dtype.ordered)
            cells.isetitem(place, column.array.codes.copy())
        elif pd.api.types.is_object_dtype(dtype):
            objects.append(place)
            kinds = set(map(type, column.dropna()))
            if (len(kinds) > 1 or kinds == {int}) and kinds <= {str, int, float, bool}:
                mixed[place] = [None if pd.isna(value) else value for value in column]
                cells.isetitem(place, np.zeros(len(table), bool))
    try:
        content = cells.to_parquet(index=True)
    except (pyarrow.ArrowException, OverflowError) as error:
        number = str(error).partition("column column_")[2].partition(" ")[0]
        culprit = f"the column {table.columns[int(number)]!r}" if number.isdigit() else "the index"
        raise DataError(
            f"The result cannot be saved because {culprit} mixes types, such as dates and text. "
            "Convert it to one type, or leave it out of the data."
        ) from None
    parts = {
        "content": np.frombuffer(content, np.uint8),
        "columns": list(table.columns),
        "levels": list(table.columns.names),
        "categories": categories,
        "objects": objects,
        "mixed": mixed,
        "about": dict(table.attrs.get(KEY, {})),
        "notes": table.notes if isinstance(table, NotedTable) else None,
    }
    return parts | ({"letters": letters} if (letters := letters_of(table)) else {})


def _without_bins(index: pd.Index) -> pd.Index:
    """Parquet takes intervals, such as those of `pd.cut`, but not as categories."""
    if isinstance(index, pd.MultiIndex):
        return index.set_levels(list(map(_without_bins, index.levels)))
    if isinstance(index, pd.CategoricalIndex) and isinstance(index.categories, pd.IntervalIndex):
        return pd.IntervalIndex(index.astype(object), name=index.name)
    return index


def put_together(
    content: np.ndarray,
    columns: list[Any],
    levels: Sequence[Any] = (None,),
    categories: Mapping[int, tuple[pd.DataFrame, bool]] | None = None,
    objects: Sequence[int] = (),
    mixed: Mapping[int, list[Any]] | None = None,
    about: Mapping[str, Any] | None = None,
    notes: Sequence[str] | None = None,
    letters: Mapping[str, Letters] | None = None,
) -> pd.DataFrame:
    table = pd.read_parquet(io.BytesIO(content.tobytes()))
    for place, (labels, ordered) in (categories or {}).items():
        codes, labels = table.iloc[:, place].to_numpy(), pd.Index(labels.iloc[:, 0]).rename(None)
        table.isetitem(place, pd.Categorical.from_codes(codes, labels, ordered))
    for place in objects:
        values = (mixed or {}).get(place) or table.iloc[:, place].to_numpy(object)
        table.isetitem(place, pd.Series(values, table.index, object))
    if len(levels) > 1:
        table.columns = pd.MultiIndex.from_tuples(columns, names=levels)
    else:
        table.columns = pd.Index(columns, name=levels[0], tupleize_cols=False)
    anchored(describe(table, **(about or {})), letters or {})
    return table if notes is None else noted(table, notes)
