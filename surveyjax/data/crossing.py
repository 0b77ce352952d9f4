"""Numbers for the combinations of several columns' values."""

from collections.abc import Iterable

import numpy as np
import pandas as pd


def crossed(codes: np.ndarray, columns: Iterable[pd.Series]) -> np.ndarray:
    """Each row's place among the sorted combinations of its code and its values, none empty.

    >>> crossed(np.array([0, 0, 1]), [pd.Series(list("yxx"))])
    array([1, 0, 2])
    """
    for column in columns:
        own, levels = pd.factorize(column, sort=True)
        codes = pd.factorize(codes * len(levels) + own, sort=True)[0] if codes.any() else own
    return codes
