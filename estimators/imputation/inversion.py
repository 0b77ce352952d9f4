"""The inverted proxy by row, with the changes that the parameters' error could make to it."""

import numpy as np

from estimators.arrays import AnyArray
from estimators.imputation.layout import SurveyLayout


def censored_rows(layout: SurveyLayout) -> np.ndarray:
    """A mask of the rows in which any proxy is censored."""
    if layout.working is None:
        return np.zeros(len(layout.rows.values), bool)
    return np.count_nonzero(layout.working.sides, axis=1) > 0


def series_and_shifts(
    layout: SurveyLayout, values: AnyArray, slopes: AnyArray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `values` where a row can be inverted, and independent one-SE shifts by (row, shift).

    `slopes` are the values' derivatives by the parameters, which have this `covariance`.
    """
    usable = layout.rows.seen.any(axis=1) & ~censored_rows(layout)
    values, slopes = (np.where(usable, each[..., 0, :], np.nan) for each in (values, slopes))
    variances, axes = np.linalg.eigh(covariance)
    return values, slopes.T @ (axes * variances.clip(0) ** 0.5)
