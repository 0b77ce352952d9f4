"""What the working model of a non-Gaussian fit starts from: guessed outcomes, and outliers.

Both come from the baseline's least squares, and neither changes the posterior.
"""

from typing import NamedTuple

import numpy as np

from estimators.imputation.layout import Waves
from estimators.imputation.rows import StandardisedSurveys
from estimators.imputation.start import Start
from jaxmodels.imputation import models
from jaxmodels.imputation.factor import Rows

OUTLYING_SDS = 3.0
IMPLAUSIBLE_SDS = 6.0  # within these, an outlier may still be the outcome's doing
MEDIAN_SIZE = 0.6745  # of a standard normal


class Guess(NamedTuple):
    """Each row's outcome before its proxies are seen, and their residuals from it."""

    outcome: np.ndarray
    residuals: np.ndarray  # (row, proxy)
    seen: np.ndarray
    gains: np.ndarray  # by proxy, its slope over the variance of its noise
    slopes: np.ndarray
    precision: float  # of the outcome; infinite where it is measured

    @classmethod
    def in_donor(cls, data: StandardisedSurveys, start: Start) -> "Guess":
        rows = data.donor
        return cls._of(rows, start, rows.measures[:, -1], models.INTERCEPTS.of(start), np.inf)

    @classmethod
    def in_recipient(cls, data: StandardisedSurveys, start: Start) -> "Guess":
        direct = data.embedding @ models.INTERCEPTS.of(start)
        coefficients = models.RECIPIENT.of(start)
        if models.GAP.is_in(start):
            direct[: data.n_shared] += models.GAP.of(start)
            regressors = np.pad(coefficients, (data.n_shared, 0))
            coefficients = data.embedding @ models.DONOR.of(start) + regressors
        rows, (_, log_sd) = data.recipient, start[models.SPREAD.key]
        return cls._of(rows, start, rows.design @ coefficients, direct, np.exp(-2 * log_sd))

    @classmethod
    def _of(
        cls, rows: Rows, start: Start, outcome: np.ndarray, direct: np.ndarray, precision: float
    ) -> "Guess":
        slopes = models.SLOPES.of(start)
        proxies, seen = rows.measures[:, : len(slopes)], rows.seen[:, : len(slopes)] > 0
        residuals = proxies - rows.design @ direct - np.outer(outcome, slopes)
        gains = slopes * np.exp(-2 * start[models.NOISE_SD.key])
        return cls(outcome, residuals, seen, gains, slopes, precision)

    def anchor(self, trusted: np.ndarray) -> np.ndarray:
        """Each row's expected outcome, given its trusted proxies."""
        gains = trusted * self.gains
        precision = self.precision + gains @ self.slopes
        return self.outcome + np.sum(gains * self.residuals, axis=1) / precision

    def without_outliers(
        self, trusted: np.ndarray, waves: Waves | None, sds: float = OUTLYING_SDS
    ) -> np.ndarray:
        """In a panel, residuals are measured from their household's median."""
        residuals = np.ma.array(self.residuals, mask=~trusted)
        if waves is not None:
            shape = waves.number.max() + 1, waves.household.max() + 1, len(self.slopes)
            grid = np.ma.masked_array(np.zeros(shape), mask=True)
            grid[waves.number, waves.household] = residuals
            residuals = residuals - np.ma.median(grid, axis=0)[waves.household]
        sizes = abs(residuals)
        typical = np.ma.median(np.ma.masked_equal(sizes, 0), axis=0)
        return np.ma.filled(sizes <= sds * typical / MEDIAN_SIZE, False)
