"""Least-squares fits of each proxy, which give the start and the checks of the model."""

from dataclasses import dataclass

import numpy as np

from estimators.basis import find_basis
from estimators.imputation.rows import StandardisedSurveys
from estimators.least_squares import LeastSquares, least_squares
from jaxmodels.imputation.factor import Rows


@dataclass(frozen=True, eq=False)
class ProxyRegression:
    """One proxy regressed on a design, in the rows that have it (the others weigh nothing)."""

    design: np.ndarray
    weights: np.ndarray
    fit: LeastSquares

    @classmethod
    def of(cls, design: np.ndarray, rows: Rows, proxy: int) -> "ProxyRegression":
        weights = rows.weights * rows.observed[rows.pattern, proxy]
        return cls(design, weights, least_squares(design, rows.measures[:, proxy], weights))

    @property
    def variance(self) -> float:
        return float(np.average(self.fit.residuals**2, weights=self.weights))

    def influence(self, first: int) -> np.ndarray:
        """On the coefficients from `first` on."""
        return self.fit.influence(self.design, self.weights, slice(first, None))


class ProxyRegressions:
    """Each proxy on the controls and outcome in the donor, and on the recipient's design."""

    def __init__(self, data: StandardisedSurveys) -> None:
        n_control, n_proxy = len(data.units.to_basis), len(data.units.proxy_scale)
        donor_design = np.delete(data.donor.values, n_control + np.arange(n_proxy), axis=1)
        self.donor = [ProxyRegression.of(donor_design, data.donor, p) for p in range(n_proxy)]
        self.recipient: dict[int, ProxyRegression] = {}
        design = data.recipient.design
        for proxy in range(n_proxy):
            seen = data.recipient.observed[data.recipient.pattern, proxy]
            if seen.all() or not len(find_basis([design], seen).redundant):
                self.recipient[proxy] = ProxyRegression.of(design, data.recipient, proxy)
        self.slopes = np.array([regression.fit.coefficients[-1] for regression in self.donor])
        self.strength = self.slopes**2 / [regression.variance for regression in self.donor]
