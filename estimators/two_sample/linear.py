"""OLS and 2SLS as linear maps of the response, and the transforms of a panel."""

import operator
from functools import reduce
from typing import NamedTuple

import numpy as np

from estimators.arrays import AnyArray, namespace, sum_by_group
from estimators.least_squares import LeastSquares
from estimators.two_sample.surveys import PanelTransform, RightHandSide

# XLA fuses so short a sum with its neighbours, which it cannot do with a matrix product.
MOST_UNROLLED = 4


class LinearEstimator(NamedTuple):
    """The coefficients of any response are `response @ loadings`: controls first.

    `regressors` and `instruments` have the controls partialled out, and `on_controls` (P, K) holds
    the coefficients that did it for the regressors.
    """

    loadings: AnyArray
    controls: AnyArray
    regressors: AnyArray
    instruments: AnyArray
    on_controls: AnyArray

    def regress(self, response: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The coefficients and residuals of a vector, or of each column of a matrix."""
        coefficients, count = self.loadings.T @ response, self.controls.shape[1]
        slopes = coefficients[count:]
        residuals = times(self.controls, -coefficients[:count] - self.on_controls @ slopes)
        residuals += response
        residuals -= times(self.regressors, slopes)
        return coefficients, residuals


def times(rows: AnyArray, matrix: AnyArray) -> AnyArray:
    """`rows @ matrix`, stored by column: NumPy is several times slower along short rows."""
    if 0 < len(matrix) <= (1 if namespace(rows, matrix) is np else MOST_UNROLLED):
        columns = rows.T if matrix.ndim == 1 else rows.T[:, None]
        terms = (column * row[..., None] for column, row in zip(columns, matrix, strict=True))
        return reduce(operator.add, terms).T
    return (matrix.T @ rows.T).T


def by_column(*blocks: np.ndarray) -> np.ndarray:
    """Matrices side by side, stored by column."""
    shape = len(blocks[0]), sum(block.shape[1] for block in blocks)
    return np.concatenate(blocks, axis=1, out=np.empty(shape, order="F"))


def partial_out(controls: AnyArray, columns: AnyArray, weights: AnyArray) -> LeastSquares:
    """`least_squares` for a matrix of responses, with its residuals stored by column."""
    weighted = controls.T * weights
    bread = namespace(controls, weights).linalg.inv(weighted @ controls)
    coefficients = bread @ (weighted @ columns)
    del weighted
    residuals = times(controls, -coefficients)
    residuals += columns
    return LeastSquares(coefficients, residuals, bread)


def linear_estimator(equation: RightHandSide, weights: AnyArray) -> LinearEstimator:
    controls, xp = equation.controls, namespace(weights, *equation)
    partial = partial_out(controls, equation.regressors, weights)
    instruments = fitted = regressors = partial.residuals
    if equation.instruments is not None:
        instruments = partial_out(controls, equation.instruments, weights).residuals
        fitted = times(instruments, partial_out(instruments, regressors, weights).coefficients)
    bread = xp.linalg.inv((fitted.T * weights) @ fitted)
    zeros = xp.zeros_like(partial.coefficients)
    inverse = xp.block([[partial.bread, zeros], [-bread @ partial.coefficients.T, bread]])
    loadings = times(xp.concatenate([controls.T, fitted.T]).T, inverse)
    loadings *= weights[:, None]
    return LinearEstimator(loadings, controls, regressors, instruments, partial.coefficients)


def transformed(values: AnyArray, panel: PanelTransform | None, weights: AnyArray) -> AnyArray:
    """The columns less their weighted means by unit, or their first differences."""
    if panel is None:
        return values
    if panel.units is None:
        return values - values[panel.previous]
    codes, count = panel.units.codes, panel.units.count
    totals = sum_by_group(values * weights[:, None], codes, count)
    return values - (totals / sum_by_group(weights[:, None], codes, count))[codes]


def varying_part(
    matrix: np.ndarray, panel: PanelTransform | None, weights: np.ndarray
) -> np.ndarray:
    """`transformed`, where a column that is constant within units is zero, not rounding error."""
    if panel is None:
        return matrix
    changes = transformed(matrix, panel, weights)
    return changes * (np.abs(changes).max(axis=0) > 1e-11 * np.abs(matrix).max(axis=0))


def loadings_on_levels(loadings: AnyArray, panel: PanelTransform | None) -> AnyArray:
    """Loadings on a transformed response, as loadings on the response itself."""
    if panel is None or panel.previous is None:
        return loadings  # with fixed effects they already sum to zero within each unit
    return loadings - sum_by_group(loadings, panel.previous, len(loadings))
