"""Replicate weights that stay in their table, since copying them takes longer than a mean does."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class ColumnRatios:
    """The `ratios` of `Replicates`, computed only as slices of them are asked for.

    They are a table's `columns` in its rows `places` (None for all), over each row's `divisor`.

    >>> ColumnRatios([np.array([2.0, 9, 6])], np.array([0, 2]), np.array([2.0, 3]))[:, 1:]
    array([[2.]])
    """

    columns: Sequence[np.ndarray]
    places: np.ndarray | None
    divisor: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.columns), len(self.divisor)

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, key: slice | tuple[slice, slice | np.ndarray]) -> np.ndarray:
        which, rows = key if isinstance(key, tuple) else (key, slice(None))
        places = rows if self.places is None else self.places[rows]
        block = np.array([column[places] for column in self.columns[which]])
        divisor = self.divisor[rows]
        block = block.reshape(len(block), len(divisor))  # as there may be no replicate
        return np.divide(block, divisor, out=block)

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        return np.array([self[place : place + 1][0] @ values for place in range(len(self))])

    def gather(self, rows: np.ndarray, out: np.ndarray) -> np.ndarray:
        """The columns, not yet divided, in rows that lie near one another."""
        places = rows if self.places is None else self.places[rows]
        first, beyond = places.min(), places.max() + 1
        places = places - first
        for column, own in zip(self.columns, out, strict=True):
            column[first:beyond].take(places, out=own, mode="wrap")  # the default mode buffers
        return out
