"""The first stage of an income process: a variable less its year means and its controls."""

from typing import NamedTuple

import numpy as np

from estimators.basis import Basis, find_basis
from estimators.least_squares import least_squares


class Residualised(NamedTuple):
    """Residuals by (row, column), and the basis of an intercept and the controls, if any."""

    residuals: np.ndarray
    basis: Basis | None = None

    @property
    def slopes(self) -> int:
        """How many coefficients were fitted beside the year means."""
        return 0 if self.basis is None else len(self.basis.kept) - 1


def residualise(
    values: np.ndarray, controls: np.ndarray | None, weights: np.ndarray, sizes: list[int]
) -> Residualised:
    """Weighted least squares of each column, on rows that come in waves of the given `sizes`.

    `values` may be overwritten, since a panel can have tens of millions of rows.
    """
    count, ends = values.shape[1], np.cumsum(sizes)[:-1]
    columns = values if controls is None else np.column_stack([values, controls])
    centre = columns.mean(axis=0)
    for wave, shares in zip(np.split(columns, ends), np.split(weights, ends), strict=True):
        wave -= shares @ wave / shares.sum()
    if controls is None:
        return Residualised(columns)
    # Beside its mean, a control that the years absorb is seen to be constant.
    response, design = columns[:, :count].copy(), columns[:, count - 1 :]
    design += centre[count - 1 :]
    design[:, 0] = 1.0
    basis = find_basis([design], weights)
    fit = least_squares(design @ basis.from_design, response, weights)
    return Residualised(fit.residuals, basis)
