"""Whether counts vary as little as a Poisson imputation assumes."""

import numpy as np

from estimators.least_squares import least_squares
from surveyjax.errors import InferenceWarning
from surveyjax.jobs.multiple_imputation.design import SharedDesign
from surveyjax.log import Log

MOST_DISPERSION = 1.5
STEPS = 8


def check_dispersion(design: SharedDesign, log: Log) -> None:
    for target, rows, used in zip(design.targets, design.observed, design.predictors, strict=True):
        if target.method != "poisson":
            continue
        counts, matrix = target.values[rows], design.matrix[rows][:, used]
        rate = (counts + counts.mean()) / 2
        for _ in range(STEPS):
            fit = least_squares(matrix, np.log(rate) + counts / rate - 1, rate)
            rate = np.exp(matrix @ fit.coefficients).clip(1e-6)
        spare = len(counts) - used.sum()
        dispersion = np.sum((counts - rate) ** 2) / rate.sum() * len(counts) / spare
        if dispersion > MOST_DISPERSION + 3 * np.sqrt(2 / spare):
            log.warn(
                InferenceWarning,
                f"Given its predictors, {target.name!r} has {dispersion:.1f} times the variance of "
                'a Poisson count, so its imputed values vary too little. Use the method "pmm".',
            )
