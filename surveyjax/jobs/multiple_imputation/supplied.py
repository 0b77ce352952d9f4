"""The imputed values of a column, as another program supplied them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Supplied(NamedTuple):
    """Like a `Filling`: the `values` for the rows `holes`, one imputation after another."""

    holes: np.ndarray
    values: pd.Series

    def outgrows(self, dtype: Any) -> bool:
        """Whether the completed column has another type than the one with empty cells."""
        return bool(dtype != self.values.dtype)

    def complete(self, cells: pd.Series, imputation: int) -> pd.api.extensions.ExtensionArray:
        size = len(self.holes)
        own = self.values.iloc[imputation * size : (imputation + 1) * size].set_axis(self.holes)
        if size == len(cells):
            return own.array.copy()
        return pd.concat([cells.drop(self.holes).astype(own.dtype), own]).sort_index().array
