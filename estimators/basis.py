"""Orthonormal bases of designs, and the columns that add nothing to them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.arrays import AnyArray

# Stata stores single precision, so a sum of two columns is exact to only seven digits.
TOLERANCE = 1e-6
BLOCK_ROWS = 2**15


class Basis(NamedTuple):
    """design = basis @ `coordinates`, where the basis has weighted mean square I.

    `kept` lists the columns that are independent of those before them. The basis is
    design[:, kept] @ `from_kept`. If the first column is the intercept, so is the basis's first.
    """

    kept: np.ndarray
    coordinates: np.ndarray

    @property
    def redundant(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.coordinates.shape[1]), self.kept)

    @property
    def from_kept(self) -> np.ndarray:
        return np.linalg.inv(self.coordinates[:, self.kept])

    @property
    def from_design(self) -> np.ndarray:
        """`from_kept`, with rows of zeros for the redundant columns."""
        whole = np.zeros(self.coordinates.shape[::-1])
        whole[self.kept] = self.from_kept
        return whole

    def recipe(self, column: int) -> np.ndarray:
        """The combination of the kept columns that equals a redundant one."""
        return self.from_kept @ self.coordinates[:, column]

    def ingredients(self, column: int) -> np.ndarray:
        """The kept columns that matter in that combination."""
        sizes = np.linalg.norm(self.coordinates, axis=0)
        return self.kept[np.abs(self.recipe(column)) * sizes[self.kept] > 1e-5 * sizes[column]]


def find_basis(blocks: Sequence[np.ndarray], weights: np.ndarray) -> Basis:
    """The basis of the matrices `blocks` side by side. Rows of weight zero are left out."""
    roots = np.sqrt(weights / weights.sum())
    triangle: AnyArray = np.zeros((0, sum(block.shape[1] for block in blocks)))
    for first in range(0, len(weights), BLOCK_ROWS):
        rows = slice(first, first + BLOCK_ROWS)
        weighted = np.hstack([block[rows] for block in blocks]) * roots[rows, None]
        triangle = np.linalg.qr(np.vstack([triangle, weighted[roots[rows] > 0]]), mode="r")

    kept, axes = [], np.zeros((len(triangle), 0))
    for position, column in enumerate(triangle.T):
        rest = column - axes @ (axes.T @ column)
        rest -= axes @ (axes.T @ rest)  # a second pass removes the first one's rounding error
        # Measured against the spread about the first column, which is usually the intercept.
        least = max(TOLERANCE * np.linalg.norm(column[1:]), 1e-11 * np.linalg.norm(column))
        if (size := np.linalg.norm(rest)) > least:
            kept.append(position)
            axes = np.column_stack([axes, rest / size])
    return Basis(np.array(kept, dtype=int), axes.T @ triangle)
