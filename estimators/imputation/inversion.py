"""The inverted proxy by row, with the changes that the parameters' error could make to it."""

import numpy as np

from estimators.arrays import AnyArray
from estimators.imputation.layout import SurveyLayout


def censored_rows(layout: SurveyLayout) -> np.ndarray:
    """A mask of the rows in which any proxy is censored."""
    if layout.working is None:
        return np.zeros(len(layout.rows.values), bool)
    return np.count_nonzero(layout.working.sides, axis=1) > 0


def where_invertible(layout: SurveyLayout, grid: AnyArray) -> np.ndarray:
    """From (..., 1, row) to (..., row), with NaN in the rows that cannot be inverted."""
    usable = layout.rows.seen.any(axis=1) & ~censored_rows(layout)
    return np.where(usable, grid[..., 0, :], np.nan)


def independent_shifts(covariance: np.ndarray) -> np.ndarray:
    """Changes of one SE in parameters that have this covariance, by (parameter, shift)."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * variances.clip(0) ** 0.5
