"""The results of minimum distance, of an income process, and of its posterior."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from estimators.sandwich import Wald
from surveyjax.errors import DataError
from surveyjax.results.base import Result
from surveyjax.results.bayesian import BayesianResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DistanceFit(Result):
    """A model fitted to moments. `on_boundary` names the estimates that lie on a bound."""

    objective: float
    on_boundary: tuple[str, ...]
    _moment_covariance: np.ndarray
    _frames: dict[str, pd.DataFrame]

    @property
    def moments(self) -> pd.DataFrame:
        """The sample's moments, in the form that `moments=` takes."""
        return self._frame("moments")

    @property
    def moment_covariance(self) -> pd.DataFrame:
        """Their sampling covariance, in the form that `covariance=` takes."""
        return pd.DataFrame(self._moment_covariance, copy=True)

    @property
    def fitted(self) -> pd.DataFrame:
        """The moments that were matched, with their errors and the model's values."""
        return self._frame("fitted")

    @property
    def overidentification(self) -> pd.DataFrame:
        """The chi-squared test that the model fits the moments; NaN where it cannot be made."""
        return self._frame("overidentification")

    def _frame(self, name: str) -> pd.DataFrame:
        return self._frames[name].copy()

    def _exports(self) -> dict[str, pd.DataFrame]:
        return super()._exports() | self._frames | {"moment_covariance": self.moment_covariance}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IncomeFit(DistanceFit):
    """`nobs` counts household-years. Fitted by group, each table has a column `group`."""

    households: int

    @property
    def variances(self) -> pd.DataFrame:
        """Each shock's variance in each wave, with ties spelled out."""
        return self._frame("variances")

    @property
    def combined(self) -> pd.DataFrame:
        """`var_fixed + var_initial`, which is well determined even where its parts are not."""
        return self._frame("combined")

    @property
    def profile(self) -> pd.DataFrame:
        """In quasidifferences, the objective and the other estimates at each grid point."""
        return self._grid_frame("profile")

    @property
    def minima(self) -> pd.DataFrame:
        """In quasidifferences, the least minimum and any on the other side of ρ = 1."""
        return self._grid_frame("minima")

    def plot(self) -> "Figure":
        """The panels of `plot_autocovariances`, `plot_variances` and any `plot_profile`."""
        return self._figure("autocovariances", "variances", *{"profile"} & set(self._frames))

    def plot_autocovariances(self) -> "Figure":
        """Fitted against observed moments, by lag and by year."""
        return self._figure("autocovariances")

    def plot_variances(self) -> "Figure":
        """The shocks' variances over time, with 95% intervals."""
        return self._figure("variances")

    def plot_profile(self) -> "Figure":
        """The quasidifference objective over the grid, with its minima."""
        self._grid_frame("profile")
        return self._figure("profile")

    def _figure(self, *rows: str) -> "Figure":
        from surveyjax.jobs.income.plots import draw

        return draw(self._frames, rows, self._report.title)

    def _grid_frame(self, name: str) -> pd.DataFrame:
        if name not in self._frames:
            raise DataError(f'Only a fit with method="quasidifferences" has a {name}.')
        return self._frame(name)

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        tables = super()._tables(alpha)
        if "minima" in self._frames:
            minima = self.minima
            shown = [name for name in minima.columns if "[" not in name]
            tables["Minima of the objective"] = minima[shown].set_axis(minima.index + 1)
        return tables


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IncomePosterior(IncomeFit, BayesianResult):
    """`fitted` is the model at the posterior mean; `objective` is that of `qml`."""


def describe_test(test: Wald | None, moments: int, units: float) -> tuple[pd.DataFrame, str]:
    """The overidentification test as a table and in words."""
    from scipy import special

    statistic, df = (np.nan, np.nan) if test is None else test
    p = special.chdtrc(df, statistic)
    words = f"chi-squared {statistic:,.1f} on {df:,} degrees of freedom, p = {p:.3f}"
    if test is None:
        words = "none: no moments are spare, or their covariance is singular"
    elif moments**1.5 > units:
        words += " (it rejects too often with so many moments for each household)"
    return pd.DataFrame({"statistic": [statistic], "df": [float(df)], "p": [p]}), words
