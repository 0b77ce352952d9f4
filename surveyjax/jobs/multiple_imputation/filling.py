"""Imputed values, and putting them into a column, whose type changes only to make room."""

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

    def where(self, rows: np.ndarray) -> "Filling":
        """The filling of only the rows that a mask marks."""
        return Filling(self.holes[rows[self.holes]], self.drawn[:, rows[self.holes]])

    def outgrows(self, dtype: Any) -> bool:
        """Whether some imputed value lies beyond a narrow or unsigned type of integer."""
        if self.drawn.dtype.kind == "i" or not pd.api.types.is_integer_dtype(dtype):
            return False
        limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
        return bool(self.drawn.min() < limits.min or self.drawn.max() > limits.max)

    def complete(self, cells: pd.Series, imputation: int) -> pd.api.extensions.ExtensionArray:
        drawn = self.drawn[imputation]
        if drawn.dtype.kind == "i":
            rows = np.arange(len(cells))
            rows[self.holes] = drawn
            return cells.array.take(rows)
        if isinstance(cells.dropna().iloc[0], str):  # numbers kept as text stay text
            drawn = drawn.astype(str)
        if self.outgrows(cells.dtype):
            cells = cells.astype("int64" if isinstance(cells.dtype, np.dtype) else "Int64")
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
        values = values.round().clip(np.ceil(column.bounds[0]), np.floor(column.bounds[1]))
        if np.abs(values).max() >= 2**63:
            raise DataError(
                f"Some imputed values of {column.name!r} are too large for integers. Give it "
                "bounds, or convert it to floats."
            )
    return Filling(np.flatnonzero(column.is_missing), values)
