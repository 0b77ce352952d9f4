"""Whether instruments identify what they stand in for, and how strongly."""

import numpy as np

from estimators.basis import find_basis
from estimators.design import SurveyDesign
from estimators.first_stage import f_statistic
from estimators.least_squares import least_squares
from estimators.two_sample.fieller import robust_slopes
from estimators.two_sample.linear import linear_estimator
from estimators.two_sample.surveys import RightHandSide
from surveyjax.data.formulas import DesignMatrix
from surveyjax.errors import DataError, listing

LEAST_CORRELATION = 1e-6


def instrument_basis(
    controls: np.ndarray,
    endogenous: DesignMatrix,
    instruments: np.ndarray,
    weights: np.ndarray,
    option: str,
    advice: str,
) -> np.ndarray:
    """An orthonormal basis of what the instruments add to the controls, which have full rank."""
    basis, count = find_basis([controls, instruments], weights), controls.shape[1]
    added = np.hstack([controls, instruments]) @ basis.from_design[:, count:]
    needed = len(endogenous.names)
    if added.shape[1] < needed:
        raise DataError(
            f"{option} has too few instruments: {added.shape[1]} beyond the controls, for the "
            f"{needed} of {listing(endogenous.names)}. {advice}"
        )
    if len(basis.kept) >= len(weights):
        raise DataError(
            f"{option} has {added.shape[1]:,} instruments, too many for {len(weights):,} rows. "
            "Use fewer; a continuous variable inside C() is the usual cause."
        )
    partial = least_squares(controls, endogenous.matrix, weights).residuals
    partial = partial @ find_basis([partial], weights).from_design
    correlations = np.linalg.svd((added.T * weights) @ partial / weights.sum(), compute_uv=False)
    if correlations.min() < LEAST_CORRELATION:
        raise DataError(
            f"{option} has too few instruments that move {listing(endogenous.names)}, given the "
            f"controls. {advice}"
        )
    return added


def weakest_f(equation: RightHandSide, sampling: SurveyDesign) -> float:
    """The least robust F among the regressors, each net of the others by 2SLS.

    Instruments can move every regressor and yet fail to tell them apart (Sanderson and
    Windmeijer 2016).
    """
    controls, regressors, instruments = equation
    assert instruments is not None
    df, statistics = instruments.shape[1] - regressors.shape[1] + 1, []
    for column in range(regressors.shape[1]):
        others = RightHandSide(controls, np.delete(regressors, column, axis=1), instruments)
        _, rest = linear_estimator(others, sampling.weights).regress(regressors[:, column])
        slopes = robust_slopes(RightHandSide(controls, instruments), rest, sampling)
        statistics.append(f_statistic(slopes, df))
    return min(statistics)
