"""Predictions of a hidden outcome, and how they compare with the truth."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.design import SurveyDesign
from estimators.inequality import STATISTICS
from estimators.inequality_draws import OutcomeScale
from estimators.least_squares import least_squares

MEASURES = ("mean", "sd", "p90/p10", "gini")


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
    def joined(cls, parts: Sequence["Prediction"]) -> "Prediction":
        return cls(*(np.concatenate(pieces, axis=-1) for pieces in zip(*parts, strict=True)))

    def take(self, rows: np.ndarray) -> "Prediction":
        return Prediction(*(part[..., rows] for part in self))

    def score(self, truth: np.ndarray, weights: np.ndarray, logarithm: str | None) -> list[float]:
        """The RMSE, the coverage of the bounds, and the values' `MEASURES` of inequality."""
        lower, upper = self.bounds
        return [
            np.average((self.mean - truth) ** 2, weights=weights) ** 0.5,
            np.average((lower <= truth) & (truth <= upper), weights=weights),
            *mean_inequality(self.values, weights, logarithm),
        ]


def mean_inequality(values: np.ndarray, weights: np.ndarray, logarithm: str | None) -> np.ndarray:
    """The `MEASURES`, averaged over values that are (draw, row)."""
    with np.errstate(invalid="ignore"):
        found = OutcomeScale(logarithm).distribution(values, weights)
        return found.estimates([STATISTICS[name] for name in MEASURES]).mean(axis=0)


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
