"""The distinct rows of a matrix, such as the patterns in which values are missing."""

from typing import NamedTuple

import numpy as np


class Patterns(NamedTuple):
    """Each row's pattern by its code, the first row that has each, and how many rows do."""

    codes: np.ndarray
    examples: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, within: np.ndarray | None = None) -> "Patterns":
        """Patterns are in the order of their bytes, after that of any codes of groups `within`.

        >>> Patterns.of(np.array([[True, False], [False, False], [True, False]])).codes
        array([1, 0, 1])
        """
        packed = np.packbits(matrix, axis=1) if matrix.dtype == bool else matrix
        keys = np.ascontiguousarray(packed).view(f"V{packed[0].nbytes}").ravel()
        _, examples, codes, counts = np.unique(keys, True, True, True)
        if within is not None:
            joint = within.astype(np.int64) * len(examples) + codes
            _, examples, codes, counts = np.unique(joint, True, True, True)
        return cls(codes, examples, counts)

    def members(self) -> list[np.ndarray]:
        """The positions of each pattern's rows."""
        return members_by_code(self.codes, len(self.counts))


def members_by_code(codes: np.ndarray, count: int) -> list[np.ndarray]:
    """The positions that hold each code from 0 to `count` − 1."""
    ends = np.cumsum(np.bincount(codes, minlength=count))
    return np.split(np.argsort(codes, kind="stable"), ends[:-1])
