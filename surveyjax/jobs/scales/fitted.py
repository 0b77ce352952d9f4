"""The fitted Engel curves, and summaries of any function of them."""

import warnings
from dataclasses import dataclass

import numpy as np

from estimators.scales.equivalence import Curves, Scales, system_scales
from estimators.scales.normal import NormalApproximation, Quantity
from surveyjax.jobs.scales.data import BudgetSurvey
from surveyjax.results.base import critical_value
from surveyjax.results.estimates import share_outside

FIGURES = ("estimate", "sd", "lower", "upper", "undefined")


@dataclass(frozen=True, eq=False)
class FittedCurves:
    """The curves' `draws`: from the posterior, or from `normal` under maximum likelihood.

    A posterior that was stretched to a design's covariance has that design's `df`.
    """

    survey: BudgetSurvey
    reference_income: float
    draws: Curves
    normal: NormalApproximation | None
    df: float | None = None

    def scales(self, curves: Curves, income: float | None = None) -> Scales:
        income = self.reference_income if income is None else income
        return system_scales(curves, self.survey.reference, income)

    def summarise(self, quantity: Quantity, alpha: float = 0.05) -> np.ndarray:
        """`FIGURES` along a new last axis, over the draws in which the quantity exists.

        A quantity that exists in fewer than half of them has no estimate.
        """
        tail = share_outside(alpha, self.df) / 2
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
