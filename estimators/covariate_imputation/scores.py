"""Forecasts of held-out households, and their scores."""

from typing import NamedTuple

import numpy as np

from estimators.covariate_imputation.mixtures import Mixture, Shifted


class Forecast(NamedTuple):
    """Each row's mean, its quantiles, and its chances of being below some lines.

    The last two quantiles, if there are any, are an interval's ends.
    """

    mean: np.ndarray
    quantiles: np.ndarray
    poor: np.ndarray

    @classmethod
    def empty(cls, rows: int, quantiles: int, lines: int) -> "Forecast":
        return cls(np.empty(rows), np.empty((rows, quantiles)), np.empty((rows, lines)))

    def take(self, rows: np.ndarray) -> "Forecast":
        return Forecast(*(each[rows] for each in self))

    def scores(self, truth: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> list[float]:
        """The RMSE and, given quantiles at these `levels`, their loss and the coverage."""
        found = [np.average((self.mean - truth) ** 2, weights=weights) ** 0.5]
        if self.quantiles.size:
            misses = truth[:, None] - self.quantiles
            loss = np.maximum(levels * misses[:, :-2], (levels - 1) * misses[:, :-2]).mean(axis=1)
            is_covered = (misses[:, -2] >= 0) & (misses[:, -1] <= 0)
            found += [np.average(each, weights=weights) for each in (loss, is_covered)]
        return found

    def figures(self, weights: np.ndarray) -> np.ndarray:
        """The mean, and the share below each line."""
        return weights @ np.column_stack([self.mean, self.poor]) / weights.sum()


def least_squares_prediction(
    columns: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> Shifted:
    """Each row's normal distribution, from the rows that have weight. Columns may be collinear."""
    design, roots = np.column_stack([np.ones(len(values)), columns]), np.sqrt(weights)
    mean = design @ np.linalg.lstsq(design * roots[:, None], values * roots, rcond=1e-9)[0]
    sd = np.average((values - mean) ** 2, weights=weights) ** 0.5
    return Shifted(mean, 0 * mean + sd, 0 * mean, Mixture(np.ones(1), np.zeros(1), np.ones(1)))
