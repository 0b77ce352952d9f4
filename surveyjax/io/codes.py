"""Emptying the cells that hold a declared code for a missing answer."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from surveyjax.io.labels import as_categories, value_labels
from surveyjax.io.metadata import about
from surveyjax.io.names import plain

Codes: TypeAlias = list[Any]  # numbers, text, or whatever else a cell may hold


def with_labels(codes: Codes, frame: pd.DataFrame, name: str) -> Codes:
    """The codes with their value labels, and the labels with their codes."""
    pairs = about(frame, "value_labels").get(name, [])
    given = {str(code).removesuffix(".0") for code in codes}
    if isinstance(frame.dtypes.get(name), pd.CategoricalDtype):
        return [*codes, *(label for code, label in pairs if str(code) in given)]
    return [*codes, *(code for code, label in pairs if label in codes)]


def without_declared(column: pd.Series, codes: Codes, frame: pd.DataFrame, name: str) -> pd.Series:
    """A column of the frame with codes emptied, and as categories if only those lacked labels."""
    cleaned, labels = (
        without_codes(column, with_labels(codes, frame, name)),
        value_labels(frame, name),
    )
    # Labelled codes that are still numbers are so by the user's wish.
    if not labels or about(frame, "as_codes") or as_categories(column, labels) is not column:
        return cleaned
    return as_categories(cleaned, labels)


def without_codes(column: pd.Series, codes: Codes) -> pd.Series:
    """The column with the codes emptied. A code matches as a number, or as text in any case."""
    as_numbers = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna()
    is_arrow = isinstance(column.dtype, pd.ArrowDtype)  # which takes no list of mixed types
    hits = (column.astype(object) if is_arrow else column).isin(
        [*codes, *as_numbers, *map(str, codes)]
    )
    if pd.api.types.is_float_dtype(column):
        with np.errstate(over="ignore"):  # Stata's usual type holds 99999999 as 100000000
            rounded = as_numbers.to_numpy(np.float32).astype(float)
        if (rounded != as_numbers.to_numpy(float)).any() and _is_single(column):
            hits |= column.isin(rounded)
    if not pd.api.types.is_numeric_dtype(column):
        wanted = {plain(code) for code in codes if isinstance(code, str)}
        texts = (value for value in column.unique() if isinstance(value, str)) if wanted else ()
        hits |= column.isin([text for text in texts if plain(text) in wanted])
    if pd.api.types.is_integer_dtype(column) and hits.any():
        column = column.astype("Int64")  # float would round long ids
    return column.mask(hits)


def _is_single(column: pd.Series) -> bool:
    values = column.to_numpy(float, na_value=0.0)
    with np.errstate(over="ignore"):
        return bool((values.astype(np.float32) == values).all())
