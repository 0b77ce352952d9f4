"""Predictions of a hidden outcome, and how they compare with the truth."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.design import SurveyDesign
from estimators.least_squares import least_squares


class Prediction(NamedTuple):
    """A method's prediction of the measured outcome, and the values that it would give a user."""

    mean: np.ndarray
    bounds: np.ndarray  # (lower and upper, row)
    values: np.ndarray  # (draw, row)

    @classmethod
    def normal(
        cls, mean: np.ndarray, margin: float | np.ndarray, values: np.ndarray
    ) -> "Prediction":
        return cls(mean, np.stack([mean - margin, mean + margin]), values)

    @classmethod
    def in_order(cls, parts: Sequence[tuple[np.ndarray, "Prediction"]]) -> "Prediction":
        """From the predictions of some rows each, with those rows' positions."""
        rows, each = zip(*parts, strict=True)
        joined = cls(*(np.concatenate(pieces, axis=-1) for pieces in zip(*each, strict=True)))
        return joined.take(np.concatenate(rows).argsort())

    def take(self, rows: np.ndarray) -> "Prediction":
        return Prediction(*(part[..., rows] for part in self))

    def score(self, truth: np.ndarray, weights: np.ndarray) -> list[float]:
        """The RMSE, and the coverage of the bounds."""
        lower, upper = self.bounds
        return [
            np.average((self.mean - truth) ** 2, weights=weights) ** 0.5,
            np.average((lower <= truth) & (truth <= upper), weights=weights),
        ]


def regression_predictions(
    columns: np.ndarray, n_control: int, truth: np.ndarray, weights: np.ndarray, critical: float
) -> dict[str, Prediction]:
    """Regression on the controls and proxies in `columns`, as it is and rescaled by its partial R².

    With one proxy, the second is BPP's inversion.
    """
    full = least_squares(columns, truth, weights).residuals
    base = least_squares(columns[:, :n_control], truth, weights).residuals
    r_squared = 1 - (weights @ full**2) / (weights @ base**2)
    means = {"regression": truth - full, "bpp": truth - base + (base - full) / r_squared}
    predictions = {}
    for method, mean in means.items():
        sd = np.average((truth - mean) ** 2, weights=weights) ** 0.5
        predictions[method] = Prediction.normal(mean, critical * sd, mean[None])
    return predictions


def assign_folds(design: SurveyDesign, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Each row's fold. A cluster stays in one, and a stratum's are dealt to them in turn."""
    if design.strata is None:
        design = design.compacted()
        return (rng.permutation(design.units) % folds)[design.unit_codes]
    units, codes = np.unique(design.unit_codes, return_inverse=True)
    order = np.lexsort((rng.permutation(len(units)), design.strata.codes[units]))
    return (order.argsort() % folds)[codes]
