"""Households pooled by type and pattern of zeros, which is all that the likelihood needs."""

from typing import NamedTuple

import numpy as np

from estimators.patterns import Patterns
from estimators.scales.equivalence import Curves
from estimators.scales.expenditure_system import CellRows, Maximum, Scores, row_scores
from estimators.scales.normal import NormalApproximation, Quantity
from jaxmodels.scales.system import Cells

CELL_BLOCK = 8  # cells are padded to a multiple, so that similar surveys share compiled programs


class PooledCells(NamedTuple):
    """The cells, in multiples of `unit`. `rows` and `is_row` are those of `Augmented`."""

    cells: Cells
    rows: np.ndarray
    is_row: np.ndarray
    members: list[CellRows]
    mean_income: np.ndarray  # (type, 1)
    unit: float

    @classmethod
    def of(
        cls,
        spending: np.ndarray,
        income: np.ndarray,
        kinds: np.ndarray,
        bought: np.ndarray,
        weights: np.ndarray,
        ridges: list[np.ndarray],
    ) -> "PooledCells":
        """`ridges` has, for each type, the rows of any prior on its covariance."""
        unit = float(spending.sum(axis=1).mean())
        mean_income = np.bincount(kinds, weights * income) / np.bincount(kinds, weights)
        centred = income - mean_income[kinds]
        values = np.column_stack([np.ones(len(centred)), centred / unit, spending / unit])
        groups = zero_patterns(bought, kinds)
        members = [CellRows(places, values[places], weights[places]) for places in groups]
        found = [
            (kinds[places[0]], bought[places[0]], rows * np.sqrt(shares)[:, None])
            for places, rows, shares in members
        ]
        everything = np.ones(spending.shape[1], dtype=bool)
        found += [
            (kind, everything, ridge / unit) for kind, ridge in enumerate(ridges) if len(ridge)
        ]
        return cls(*_compress(found, len(ridges)), members, mean_income[:, None] / unit, unit)

    @property
    def log_odds(self) -> np.ndarray:
        """Of each type's buying each good, with one more household of either sort."""
        return np.log((self.cells.buyers + 1) / (self.cells.others + 1))

    def in_money(self, level: np.ndarray, slope: np.ndarray, purchase: np.ndarray) -> Curves:
        """Curves in the money of the data, from their levels at each type's mean income."""
        return Curves(self.unit * (level - self.mean_income * slope[..., None, :]), slope, purchase)

    def normal(
        self, maximum: Maximum, covariance: np.ndarray, df: float | None
    ) -> NormalApproximation:
        """The curves in money, given a covariance of the maximum."""
        system = maximum.system
        units = Curves.unflatten(np.eye(len(covariance)), len(system.slope))
        linear_map = self.in_money(*units).flatten()
        point = self.in_money(system.level, system.slope, system.purchase)
        return NormalApproximation.of(point, linear_map.T @ covariance @ linear_map, df)

    def scores(self, maximum: Maximum) -> Scores:
        return row_scores(maximum.system, self.cells, self.members)

    def influence(self, maximum: Maximum, quantity: Quantity) -> np.ndarray:
        """Each row's on a vector that depends on the curves, at their maximum."""
        system, n_goods = maximum.system, len(maximum.system.slope)
        sds = np.sqrt(np.diag(maximum.covariance))[:, None]
        sds[sds == 0] = 1.0
        # Steps of about a standard error, in the direction in which each score moves the curves.
        steps = self.in_money(*Curves.unflatten(maximum.bread.T / sds, n_goods)).flatten()
        point = self.in_money(system.level, system.slope, system.purchase).flatten()
        changes = NormalApproximation(point, steps.T, n_goods, None).linearise(quantity)[1]
        return self.scores(maximum).influence(changes * sds)


def zero_patterns(bought: np.ndarray, kinds: np.ndarray | None = None) -> list[np.ndarray]:
    """The rows of each pattern that occurs, within each type if there are `kinds`."""
    # Checkpoints hold the cells in this order, in which the last eight goods lead.
    goods = np.argsort(-(np.arange(bought.shape[1]) // 8), kind="stable")
    return Patterns.of(bought[:, goods], kinds).members()


def _compress(
    found: list[tuple[int, np.ndarray, np.ndarray]], n_types: int
) -> tuple[Cells, np.ndarray, np.ndarray]:
    count, width = -(-len(found) // CELL_BLOCK) * CELL_BLOCK, found[0][2].shape[1]
    kinds, bought = np.zeros(count, dtype=int), np.ones((count, width - 2))
    rows, is_row = np.zeros((count, width, width)), np.zeros((count, width))
    for cell, (kind, pattern, values) in enumerate(found):
        kinds[cell], bought[cell] = kind, pattern
        seen = np.concatenate([[True, True], pattern])
        triangle = np.linalg.qr(values[:, seen], mode="r")
        rows[cell, : len(triangle), seen] = np.transpose(triangle)
        is_row[cell, : len(triangle)] = 1
    return Cells(np.eye(n_types)[kinds], bought, rows.mT @ rows), rows, is_row
