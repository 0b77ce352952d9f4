"""The columns that a choice model reads."""

from collections.abc import Iterable

import pandas as pd


def used_columns(frame: pd.DataFrame, names: Iterable[str | None]) -> pd.DataFrame:
    """A copy of the columns that a fit read."""
    return frame[[name for name in dict.fromkeys(names) if name is not None]].copy()
