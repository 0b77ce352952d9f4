"""The fitted Engel curves, and summaries of any function of them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from estimators.equivalence import Curves, Scales, system_scales
from surveyjax.jobs.scales.data import BudgetSurvey
from surveyjax.results.base import critical_value
from surveyjax.validate import require_number

Quantity = Callable[[Curves], np.ndarray]
FIGURES = ("estimate", "sd", "lower", "upper", "undefined")
NUDGE = 1e-4  # of a standard error, for the delta method


@dataclass(frozen=True, eq=False)
class NormalApproximation:
    """An estimate of the flat curves, and a matrix root of its covariance."""

    point: np.ndarray
    root: np.ndarray
    n_goods: int
    df: float | None

    @classmethod
    def of(cls, point: Curves, covariance: np.ndarray, df: float | None) -> "NormalApproximation":
        sds = np.sqrt(np.diag(covariance))
        units = np.where(sds > 0, sds, 1.0)
        root = sds[:, None] * matrix_power(covariance / np.outer(units, units), 0.5)
        return cls(point.flatten(), root, len(point.slopes), df)

    def at(self, normals: np.ndarray) -> Curves:
        return Curves.unflatten(self.point + normals @ self.root.T, self.n_goods)

    def linearise(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        """The value, and along a new first axis, its response to each independent error."""
        nudges = NUDGE * np.eye(len(self.point))
        changes = (quantity(self.at(nudges)) - quantity(self.at(-nudges))) / (2 * NUDGE)
        return quantity(self.at(0 * self.point)), changes


@dataclass(frozen=True, eq=False)
class FittedCurves:
    """`draws` are from the posterior, or from `normal` if the fit is by maximum likelihood."""

    survey: BudgetSurvey
    reference_income: float
    draws: Curves
    normal: NormalApproximation | None

    def scales(self, curves: Curves, income: float | None = None) -> Scales:
        income = self.reference_income if income is None else income
        return system_scales(curves, self.survey.reference, income)

    def summarise(self, quantity: Quantity, alpha: float = 0.05) -> np.ndarray:
        """`FIGURES` along a new last axis, over the draws in which the quantity exists.

        A quantity that exists in fewer than half of them has no estimate.
        """
        tail = require_number("alpha", alpha, 0, 1) / 2
        values = quantity(self.draws)
        undefined = np.isnan(values).mean(axis=0)
        if self.normal is not None:
            estimate, changes = self.normal.linearise(quantity)
            sd = np.linalg.norm(changes, axis=0)
            margin = critical_value(alpha, self.normal.df) * sd
            return np.stack([estimate, sd, estimate - margin, estimate + margin, undefined], -1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # of quantities that never exist
            bounds = np.nanquantile(values, [tail, 1 - tail], axis=0)
            figures = [np.nanmean(values, axis=0), np.nanstd(values, axis=0, ddof=1), *bounds]
        return np.stack([*np.where(undefined > 0.5, np.nan, figures), undefined], axis=-1)


def matrix_power(matrix: np.ndarray, power: float) -> np.ndarray:
    """The power of a symmetric matrix whose eigenvalues are not negative, but for rounding."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(0) ** power) @ vectors.T
