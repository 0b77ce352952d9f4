"""Natural cubic splines, which let a mean bend in each continuous regressor."""

import numpy as np

from estimators.basis import find_basis
from estimators.splines import FIVE_KNOTS, spline_basis

LEAST_VALUES = 20  # distinct ones, in a regressor that bends


def bends(
    regressors: np.ndarray, controls: np.ndarray, weights: np.ndarray, informative: np.ndarray
) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """The splines' columns, and for each its regressor and its number.

    They are orthogonal to the controls and the regressors, whose coefficients so stay those of
    the best linear fit. Any that the `informative` rows cannot tell from those is left out.
    """
    columns, labels = [], []
    for place, values in enumerate(regressors.T):
        known = values[informative & (weights > 0)]
        if len(np.unique(known)) >= LEAST_VALUES:
            own = _natural_cubics(values, np.unique(np.quantile(known, FIVE_KNOTS)))
            columns += own
            labels += [(place, number + 1) for number in range(len(own))]
    if not columns:
        return regressors[:, :0], []
    linear, curved = np.hstack([controls, regressors]), np.column_stack(columns)
    kept = find_basis([linear, curved], weights * informative).kept - linear.shape[1]
    kept = kept[kept >= 0]
    basis = linear @ find_basis([linear], weights).from_design
    curved = curved[:, kept] - basis @ ((basis.T * weights) @ curved[:, kept] / weights.sum())
    return curved, [labels[column] for column in kept]


def _natural_cubics(values: np.ndarray, knots: np.ndarray) -> list[np.ndarray]:
    """With a constant and the values, these span the natural cubic splines on the knots."""
    if len(knots) < 3:
        return []
    values, knots = ((each - knots[0]) / np.ptp(knots) for each in (values, knots))
    return list(spline_basis(values, knots)[2:])
