"""Stata's and SAS's lettered missing values, `.a` to `.z`, which a float carries inside its NaN."""

import string
from typing import TypeAlias

import numpy as np
import pandas as pd

ALPHABET = f"{string.ascii_lowercase}_"  # the last is SAS's alone
QUIET_NAN = 0x7FF8 << 48
# The number lies high in the fraction, so it outlasts a change to single precision.
MARK, NUMBER_SHIFT = 0b101 << 48, 40

Letters: TypeAlias = np.ndarray  # by row: 1 for `.a`, 2 for `.b`, and 0 where there is none


def letter_number(letter: str) -> int:
    """1 for "a", "A" or ".a"; 0 for anything that is no such letter."""
    letter = letter.removeprefix(".").lower()
    return ALPHABET.find(letter) + 1 if len(letter) == 1 else 0


def can_carry(column: pd.Series) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind == "f"


def letters_in(column: pd.Series) -> Letters:
    """The letters that a column of floats carries."""
    bits = column.to_numpy(np.float64).view(np.uint64) >> NUMBER_SHIFT
    is_marked = bits & 0x7FFF00 == (QUIET_NAN | MARK) >> NUMBER_SHIFT  # of either sign
    return np.where(is_marked, bits & 0xFF, 0).astype(np.uint8)


def with_letters(column: pd.Series, letters: Letters) -> pd.Series:
    """A column of floats that carries the letters in those of their cells that are empty.

    >>> column = with_letters(pd.Series([1.5, None, None]), np.array([0, 2, 0]))
    >>> column.isna().tolist(), letters_in(column[::-1]).tolist()
    ([False, True, True], [0, 2, 0])
    """
    marked = (letters.astype(np.uint64) << NUMBER_SHIFT | QUIET_NAN | MARK).view(np.float64)
    values = column.to_numpy()
    values = np.where(np.isnan(values) & (letters > 0), marked.astype(values.dtype), values)
    return pd.Series(values, column.index, name=column.name)
