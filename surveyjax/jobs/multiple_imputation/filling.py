"""Imputed values, and putting them into a column without changing its type."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from surveyjax.errors import DataError
from surveyjax.jobs.multiple_imputation.columns import Column


class Filling(NamedTuple):
    """For the rows `holes`, one row of `drawn` for each imputation.

    Whole-number `drawn` are the observed rows to copy; floats are the values themselves.
    """

    holes: np.ndarray
    drawn: np.ndarray

    def complete(self, cells: pd.Series, imputation: int) -> pd.api.extensions.ExtensionArray:
        drawn = self.drawn[imputation]
        if drawn.dtype.kind == "i":
            rows = np.arange(len(cells))
            rows[self.holes] = drawn
            return cells.array.take(rows)
        if isinstance(cells.dropna().iloc[0], str):  # numbers kept as text stay text
            drawn = drawn.astype(str)
        completed = cells.array.copy()
        completed[self.holes] = pd.Series(drawn).astype(cells.dtype).array
        return completed


def copies_of_levels(column: Column, codes: np.ndarray) -> Filling:
    _, first_rows = np.unique(column.values, return_index=True)
    return Filling(np.flatnonzero(column.is_missing), first_rows[codes.astype(int)])


def new_values(column: Column, values: np.ndarray, dtype: Any) -> Filling:
    """Values in natural units, rounded if the column's type holds only whole numbers."""
    if not np.isfinite(values).all():
        raise DataError(f"Some imputed values of {column.name!r} overflow. Give it bounds.")
    if pd.api.types.is_integer_dtype(dtype):
        limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
        lower, upper = np.ceil(column.bounds[0]), np.floor(column.bounds[1])
        values = values.round().clip(max(lower, limits.min), min(upper, limits.max))
    return Filling(np.flatnonzero(column.is_missing), values)
