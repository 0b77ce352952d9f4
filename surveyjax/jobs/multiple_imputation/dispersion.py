"""Whether counts vary as little as a Poisson imputation assumes."""

import numpy as np

from estimators.least_squares import least_squares
from surveyjax.errors import InferenceWarning
from surveyjax.log import Log

MOST_DISPERSION = 1.5
STEPS = 8


def check_dispersion(subject: str, counts: np.ndarray, matrix: np.ndarray, log: Log) -> None:
    """`matrix` has the predictors of the observed `counts`, which `subject` words."""
    if not counts.any():
        return
    rate = (counts + counts.mean()) / 2
    for _ in range(STEPS):
        fit = least_squares(matrix, np.log(rate) + counts / rate - 1, rate)
        rate = np.exp(matrix @ fit.coefficients).clip(1e-6)
    spare = len(counts) - matrix.shape[1]
    dispersion = np.sum((counts - rate) ** 2) / rate.sum() * len(counts) / spare
    if dispersion > MOST_DISPERSION + 3 * np.sqrt(2 / spare):
        log.warn(
            InferenceWarning,
            f"Given its predictors, {subject} has {dispersion:.1f} times the variance of "
            'a Poisson count, so its imputed values vary too little. Use the method "pmm".',
        )
