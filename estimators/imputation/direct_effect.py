"""How a slope would change if its regressor moved the proxies directly.

Suppose that the proxies respond to c* + k·x. The recipient's slope on x then gains k. The donor's
γ is too large as well, by the factor g = 1 + k·cov(x, c*)/var(c*), since its equation omits x. So
the true slope is g·(the estimate) − k, with all moments taken given the controls.
"""

from typing import NamedTuple

import numpy as np

from estimators.least_squares import least_squares
from jaxmodels.imputation.factor import Rows

MOST_CURVATURE = 0.25  # from here on, no g solves its equation


class DonorMoments(NamedTuple):
    """The first proxy's slope γ on the true outcome, and that outcome's variance."""

    gamma: float
    variance: float

    @classmethod
    def of(
        cls, rows: Rows, n_control: int, proxy_scale: float, mean: np.ndarray, sd: np.ndarray
    ) -> "DonorMoments":
        """From each donor's posterior `mean` and `sd` of the outcome."""
        weights = rows.weights * rows.seen[:, 0]
        both = np.column_stack([mean, rows.measures[:, 0] * proxy_scale])
        outcome, proxy = least_squares(rows.design[:, :n_control], both, weights).residuals.T
        variance = np.average(outcome**2 + sd**2, weights=weights)
        return cls(float(np.average(outcome * proxy, weights=weights) / variance), float(variance))


class RegressorSlope(NamedTuple):
    """A slope's `estimate`, with its regressor's variance and covariance with the outcome."""

    estimate: float
    variance: float
    covariance: float
    donor: DonorMoments

    @classmethod
    def of(
        cls,
        coefficients: np.ndarray,
        to_terms: np.ndarray,
        place: int,
        n_control: int,
        donor: DonorMoments,
    ) -> "RegressorSlope":
        """For the term at `place`, from `coefficients` on an orthonormal design."""
        beyond_controls = np.linalg.inv(to_terms)[n_control:, place]
        return cls(
            float(to_terms[place] @ coefficients),
            float(beyond_controls @ beyond_controls),
            float(beyond_controls @ coefficients[n_control:]),
            donor,
        )

    @property
    def whole_effect(self) -> float:
        """The regressor's effect on the proxy, directly and through the outcome."""
        return self.donor.gamma * self.estimate

    def curvature(self, effects: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """By (direct effect, shift in the estimate): with k = g·effect/γ, g = 1 + curvature·g²."""
        ratio = effects[:, None] / self.donor.gamma
        cross = self.covariance + shifts * self.variance
        return ratio * (cross - ratio * self.variance) / self.donor.variance

    def true_slope(self, effects: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """By the same, where the curvature is below `MOST_CURVATURE`."""
        inflation = 2 / (1 + np.sqrt(1 - 4 * self.curvature(effects, shifts)))
        return inflation * (self.estimate + shifts - effects[:, None] / self.donor.gamma)
