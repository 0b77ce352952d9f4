"""The columns that a choice model reads."""

from collections.abc import Iterable

import pandas as pd

from surveyjax.io.names import match_name


def used_columns(frame: pd.DataFrame, names: Iterable[str | None]) -> pd.DataFrame:
    """A copy of the columns that a fit read."""
    spelt = (match_name(name, frame.columns) for name in names if name is not None)
    return frame[list(dict.fromkeys(name for name in spelt if name is not None))].copy()
