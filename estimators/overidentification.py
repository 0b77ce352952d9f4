"""Sargan's and Hansen's tests of a linear equation's surplus instruments."""

from typing import NamedTuple

import numpy as np

from estimators.arrays import sum_by_group
from estimators.minimum_distance import overidentification
from estimators.sandwich import Wald, sandwich


class InstrumentedRows(NamedTuple):
    """An equation's rows, each times the root of its weight. `instruments` include the controls.

    `absorbed` counts the degrees of freedom that effects took from the residuals' variance.
    """

    outcome: np.ndarray
    regressors: np.ndarray
    instruments: np.ndarray
    absorbed: int = 0


def sargan_or_hansen(
    rows: InstrumentedRows, is_robust: bool, clusters: np.ndarray | None = None
) -> Wald | None:
    """Sargan's statistic or, if it `is_robust`, the J of two-step GMM, as in Stata's ivreg2.

    None if there is no surplus, or if the clusters, coded from 0, are too few for the moments.
    """
    basis, count = np.linalg.qr(rows.instruments)[0], len(rows.outcome)
    if basis.shape[1] <= rows.regressors.shape[1]:
        return None
    jacobian = basis.T @ rows.regressors
    slopes = np.linalg.lstsq(jacobian, basis.T @ rows.outcome)[0]
    residuals = rows.outcome - rows.regressors @ slopes
    scores = basis * (residuals[:, None] if is_robust else np.sqrt(np.mean(residuals**2)))
    if clusters is not None:
        scores = sum_by_group(scores, clusters, int(clusters.max()) + 1)
    # A dummy for one cluster leaves a moment whose whole variance is rounding error.
    sizes = np.linalg.eigvalsh(covariance := sandwich(scores))
    if len(scores) <= len(sizes) or sizes[0] <= 1e-12 * sizes[-1]:
        return None
    # Orthonormal, or a year and its square would pass for one parameter.
    test = overidentification(basis.T @ residuals, np.linalg.qr(jacobian)[0], covariance)
    return None if test is None else Wald(test.statistic * (1 - rows.absorbed / count), test.df)
