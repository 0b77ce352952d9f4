"""Whether proxies and instruments identify what they stand in for, and how strongly. NumPy only."""

from typing import NamedTuple

import numpy as np

from estimators.basis import find_basis
from estimators.design import SurveyDesign
from estimators.first_stage import f_statistic
from estimators.least_squares import least_squares
from estimators.two_sample.fieller import robust_slopes
from estimators.two_sample.linear import linear_estimator
from estimators.two_sample.surveys import RightHandSide

NEARLY_SINGULAR = 1e-8


class PartialProducts(NamedTuple):
    """Cross-products of the outcome and then the proxies, net of the controls, in their own SDs.

    They show cheaply, if less exactly than a QR, whether a first stage can be estimated.
    """

    matrix: np.ndarray

    @classmethod
    def of(
        cls, controls: np.ndarray, proxies: np.ndarray, outcome: np.ndarray, weights: np.ndarray
    ) -> "PartialProducts":
        """The `controls` are orthonormal, and hold the intercept."""
        shares, measures = weights / weights.sum(), np.vstack([outcome, proxies.T])
        measures -= (means := measures @ shares)[:, None]
        weighted = measures * shares
        products, explained = weighted @ measures.T, weighted @ controls
        scale = np.sqrt(np.diag(products) + 1e-14 * means**2 + 1e-300)
        return cls((products - explained @ explained.T) / np.outer(scale, scale))

    @property
    def outcome_seems_redundant(self) -> bool:
        return bool(self.matrix[0, 0] < NEARLY_SINGULAR)

    @property
    def proxies_seem_redundant(self) -> bool:
        return bool(np.linalg.eigvalsh(self.matrix[1:, 1:])[0] < NEARLY_SINGULAR)

    @property
    def r_squared(self) -> float:
        cross = self.matrix[0, 1:]
        return float(cross @ np.linalg.solve(self.matrix[1:, 1:], cross) / self.matrix[0, 0])


def added_basis(controls: np.ndarray, instruments: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what the instruments add to the controls, which have full rank."""
    basis = find_basis([controls, instruments], weights)
    return np.hstack([controls, instruments]) @ basis.from_design[:, controls.shape[1] :]


def least_correlation(equation: RightHandSide, weights: np.ndarray) -> float:
    """The rank condition: the regressors' least canonical correlation with an `added_basis`."""
    controls, regressors, instruments = equation
    assert instruments is not None
    partial = least_squares(controls, regressors, weights).residuals
    partial = partial @ find_basis([partial], weights).from_design
    products = (instruments.T * weights) @ partial / weights.sum()
    return float(np.linalg.svd(products, compute_uv=False).min())


def weakest_f(equation: RightHandSide, to_terms: np.ndarray, design: SurveyDesign) -> float:
    """The least robust F among the regressors, each net of the others by 2SLS.

    Instruments can move every regressor and yet fail to tell them apart (Sanderson and
    Windmeijer 2016). Each F depends on what the other regressors are, so they are first taken
    back to the user's, whose coefficients are `to_terms` times the equation's.
    """
    controls, regressors, instruments = equation
    assert instruments is not None
    count = regressors.shape[1]
    regressors = regressors @ np.linalg.inv(to_terms[-count:, -count:])
    statistics = []
    for column in range(count):
        others = RightHandSide(controls, np.delete(regressors, column, axis=1), instruments)
        _, rest = linear_estimator(others, design.weights).regress(regressors[:, column])
        slopes = robust_slopes(RightHandSide(controls, instruments), rest, design)
        statistics.append(f_statistic(slopes, instruments.shape[1] - count + 1))
    return min(statistics)
