"""Putting the kept rows' values back among all the rows."""

import numpy as np
import pandas as pd


def on_all_rows(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The kept rows' values by position in the whole table, and NaN elsewhere."""
    whole = np.full((len(kept), *values.shape[1:]), np.nan)
    whole[kept] = values
    return whole


def on_index(
    values: np.ndarray, kept: np.ndarray, index: pd.Index, columns: list[str]
) -> pd.DataFrame:
    """The same as a table. Rows go by position, so a repeated index does no harm."""
    return pd.DataFrame(on_all_rows(values, kept), index.copy(), columns, copy=False)
