"""Maximum likelihood for a multivariate normal regression with holes, by EM. It runs in NumPy."""

from typing import NamedTuple

import numpy as np

from jaxmodels.multiple_imputation.joint_normal import JointNormal, completed_gram, fill

MOST_STEPS = 500
TOLERANCE = 1e-5  # on the change in any parameter of the standardised variables


class NormalFit(NamedTuple):
    """`rate` is the factor by which the last step shrank.

    It tends to the largest fraction of missing information, which is also the lag-one
    autocorrelation of data augmentation's slowest function (Schafer 1997).
    """

    coefficients: np.ndarray
    covariance: np.ndarray
    steps: int
    rate: float
    converged: bool


def fit_by_em(data: JointNormal) -> NormalFit:
    known, size = data.known.shape[1], data.values.shape[1]
    counts = np.bincount(data.pattern, minlength=len(data.holes))
    coefficients, covariance = np.zeros((known, size)), np.eye(size)
    steps, change, rate = 0, np.inf, 0.0
    while change > TOLERANCE and steps < MOST_STEPS:
        filled, roots = fill(coefficients, np.linalg.inv(covariance), data, noise=0.0)
        gram, unseen = completed_gram(filled, data), np.zeros((size + 1, size + 1))
        cells = data.holes[:, :, None], data.holes[:, None, :]
        np.add.at(unseen, cells, counts[:, None, None] * roots @ roots.mT)
        previous = np.append(coefficients, covariance)
        coefficients = np.linalg.solve(gram[:known, :known], gram[:known, known:])
        squares = gram[known:, known:] - gram[known:, :known] @ coefficients
        covariance = ((squares + squares.T) / 2 + unseen[:size, :size]) / gram[0, 0]
        moved = float(np.abs(np.append(coefficients, covariance) - previous).max())
        steps, change, rate = steps + 1, moved, moved / change
    return NormalFit(coefficients, covariance, steps, rate, change <= TOLERANCE)
