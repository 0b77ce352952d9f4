"""Sargan's and Hansen's tests of a linear equation's surplus instruments."""

from typing import NamedTuple

import numpy as np

from estimators.arrays import sum_by_group
from estimators.sandwich import Wald


class InstrumentedRows(NamedTuple):
    """An equation's rows, each times the root of its weight. `instruments` include the controls.

    `absorbed` counts the degrees of freedom that effects took from the residuals' variance.
    """

    outcome: np.ndarray
    regressors: np.ndarray
    instruments: np.ndarray
    absorbed: int = 0


def overidentification(
    rows: InstrumentedRows, is_robust: bool, clusters: np.ndarray | None = None
) -> Wald | None:
    """Sargan's statistic or, if it `is_robust`, the J of two-step GMM, as in Stata's ivreg2.

    None if there is no surplus, or if the clusters, coded from 0, are too few for the moments.
    """
    basis, count = np.linalg.qr(rows.instruments)[0], len(rows.outcome)
    sides = basis.T @ rows.regressors, basis.T @ rows.outcome
    if (df := basis.shape[1] - rows.regressors.shape[1]) <= 0:
        return None
    residuals = rows.outcome - rows.regressors @ np.linalg.lstsq(*sides)[0]
    scores = basis * (residuals[:, None] if is_robust else np.sqrt(np.mean(residuals**2)))
    if clusters is not None:
        scores = sum_by_group(scores, clusters, int(clusters.max()) + 1)
    sizes, axes = np.linalg.eigh(scores.T @ scores)
    if len(scores) <= len(sizes) or sizes[0] <= 1e-12 * sizes[-1]:
        return None
    left, right = ((axes / np.sqrt(sizes)).T @ side for side in sides)
    gaps = right - left @ np.linalg.lstsq(left, right)[0]
    return Wald(gaps @ gaps * (1 - rows.absorbed / count), df)
