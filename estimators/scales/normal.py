"""The normal approximation to the curves' maximum likelihood, and the delta method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from estimators.design import symmetric_root
from estimators.scales.equivalence import Curves

Quantity = Callable[[Curves], np.ndarray]
NUDGE = 1e-4  # of a standard error, for the delta method


@dataclass(frozen=True, eq=False)
class NormalApproximation:
    """An estimate of the flat curves, and a matrix root of its covariance."""

    point: np.ndarray
    root: np.ndarray
    n_goods: int
    df: float | None

    @classmethod
    def of(cls, point: Curves, covariance: np.ndarray, df: float | None) -> "NormalApproximation":
        sds = np.sqrt(np.diag(covariance))
        units = np.where(sds > 0, sds, 1.0)
        root = sds[:, None] * symmetric_root(covariance / np.outer(units, units))
        return cls(point.flatten(), root, len(point.slopes), df)

    def at(self, normals: np.ndarray) -> Curves:
        return Curves.unflatten(self.point + normals @ self.root.T, self.n_goods)

    def linearise(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        """The value, and along a new first axis, its response to each independent error."""
        nudges = NUDGE * np.eye(len(self.point))
        changes = (quantity(self.at(nudges)) - quantity(self.at(-nudges))) / (2 * NUDGE)
        return quantity(self.at(0 * self.point)), changes
