"""How strongly proxies or instruments move a variable, given the controls."""

from typing import NamedTuple

import numpy as np

from estimators.design import SurveyDesign
from estimators.least_squares import least_squares
from estimators.sandwich import Contrast

NO_INFORMATION = 1e-10  # a partial R² below this is rounding error


class FirstStageTest(NamedTuple):
    """The partial R² of some columns, and the robust F of the hypothesis that none matters."""

    r_squared: float
    f: float

    @classmethod
    def of(
        cls,
        columns: np.ndarray,
        n_control: int,
        response: np.ndarray,
        design: SurveyDesign,
        fitted: int,
    ) -> "FirstStageTest":
        """From well-conditioned `columns`, of which the controls come first."""
        weights, tested = design.weights, slice(n_control, None)
        fit = least_squares(columns, response, weights)
        without = least_squares(columns[:, :n_control], response, weights)
        r_squared = 1 - (weights @ fit.residuals**2) / (weights @ without.residuals**2)
        covariance = design.covariance(fit.influence(columns, weights, tested), fitted)
        return cls(float(r_squared), f_statistic(Contrast(fit.coefficients[tested], covariance)))


def f_statistic(slopes: Contrast, df: int | None = None) -> float:
    """The Wald statistic over its degrees of freedom; infinite for a perfect fit."""
    errors = np.sqrt(np.diag(slopes.covariance))
    if np.any(errors <= 1e-12 * np.abs(slopes.values)):
        return np.inf
    ratios, correlation = slopes.values / errors, slopes.covariance / np.outer(errors, errors)
    return float(ratios @ np.linalg.pinv(correlation, 1e-12) @ ratios / (df or len(ratios)))
