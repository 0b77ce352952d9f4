"""The results of minimum distance, of an income process, and of its posterior."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
import pandas as pd

from surveyjax.errors import DataError
from surveyjax.jobs.income import pass_through
from surveyjax.results import footers
from surveyjax.results.base import Result
from surveyjax.results.bayesian import BayesianResult
from surveyjax.results.grouping import Grouping
from surveyjax.validate import require_choice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

IncomePlot = Literal["all", "pass_through", "autocovariances", "variances", "profile", "estimates"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DistanceFit(Result):
    """A model fitted to moments.

    Attributes:
        objective: The least value of the distance, or of the quasi-likelihood's discrepancy.
        on_boundary: The parameters whose estimates lie on a bound.
    """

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

    def plot(self, kind: Literal["estimates"] = "estimates") -> "Figure":
        """The estimates with their 95% intervals.

        Args:
            kind: `"estimates"`, the only kind that a model of the user's own has.

        Returns:
            A matplotlib figure.
        """
        require_choice("kind", kind, ("estimates",))
        return super().plot()

    def _footer(self) -> footers.Footer:
        tests = self._frames["overidentification"]
        test = {} if "group" in tests else footers.of_test(self._test_name(), *tests.iloc[0])
        return super()._footer() | test

    def _test_name(self, group: str = "") -> str:
        facts = dict(self._report.facts)
        verdict = facts.get(f"Test of fit ({group})") or facts.get("Test of fit", "")
        doubt = ", which rejects too often with so many moments" * ("too often" in verdict)
        return f"the model against all the moments{doubt}"

    def _frame(self, name: str) -> pd.DataFrame:
        return self._frames[name].copy()

    def _exports(self) -> dict[str, pd.DataFrame]:
        return super()._exports() | self._frames | {"moment_covariance": self.moment_covariance}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IncomeFit(DistanceFit):
    """A fitted income process, with consumption's response to it if `insurance` made the fit.

    `nobs` counts household-years. Fitted by group, each table has a column `group`.

    Attributes:
        households: The number of households used; from a table of moments, its largest count.
    """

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
    def equality(self) -> pd.DataFrame:
        """Wald tests that φ, and ψ, is the same in all periods, and in all groups.

        Returns:
            By hypothesis, `chi2`, `df` and `p`. Without `breaks` or `by` there are no rows.
        """
        df = self._as_estimates().df
        return pass_through.equality_tests(self._pass_through(), self._covariance, df)

    @property
    def profile(self) -> pd.DataFrame:
        """In quasidifferences, the objective and the other estimates at each grid point."""
        return self._grid_frame("profile")

    @property
    def minima(self) -> pd.DataFrame:
        """In quasidifferences, the least minimum and any on the other side of ρ = 1."""
        return self._grid_frame("minima")

    def plot(self, kind: IncomePlot = "all") -> "Figure":
        """The fit in pictures, with a row of panels for each group.

        Args:
            kind: `"pass_through"`, φ and ψ by period and group, with 95% intervals;
                `"autocovariances"`, the fitted against the observed by lag and by year;
                `"variances"`, the shocks' over time with 95% intervals; `"profile"`, the objective
                of quasidifferences over the grid; `"all"` of those that the fit has; or the
                `"estimates"` with their intervals.

        Returns:
            A matplotlib figure.
        """
        from surveyjax.jobs.income.plots import plot_fit

        require_choice("kind", kind, get_args(IncomePlot))
        if kind == "estimates":
            return super().plot(kind)
        if kind == "profile":
            self._grid_frame(kind)
        shares = self._pass_through()
        if kind == "pass_through" and shares.empty:
            raise DataError("Only a fit of insurance has a pass-through, and not income alone.")
        every = ["autocovariances", "variances", *{"profile"} & set(self._frames)]
        rows = every if kind == "all" else [] if kind == "pass_through" else [kind]
        lead = shares if kind in ("all", "pass_through") else shares.iloc[:0]
        return plot_fit(lead, self._frames, rows, self._report.title)

    def plot_autocovariances(self) -> "Figure":
        """Fitted against observed moments, by lag and by year.

        Returns:
            The figure of `plot("autocovariances")`.
        """
        return self.plot("autocovariances")

    def plot_variances(self) -> "Figure":
        """The shocks' variances over time, with 95% intervals.

        Returns:
            The figure of `plot("variances")`.
        """
        return self.plot("variances")

    def plot_profile(self) -> "Figure":
        """The quasidifference objective over the grid, with its minima.

        Returns:
            The figure of `plot("profile")`.
        """
        return self.plot("profile")

    def _grid_frame(self, name: str) -> pd.DataFrame:
        if name not in self._frames:
            raise DataError(f'Only a fit with method="quasidifferences" has a {name}.')
        return self._frame(name)

    def _pass_through(self) -> pd.DataFrame:
        grouping = self._grouping()
        return pass_through.select(self.table(), None if grouping is None else grouping.layout)

    def _footer(self) -> footers.Footer:
        return _sizes(self.nobs, self.households) | super()._footer()

    def _grouping(self) -> Grouping | None:
        tests = self._frames["overidentification"]
        if "group" not in tests:
            return None
        feet = {
            label: footers.of_test(self._test_name(label), *test)
            for label, *test in tests.itertuples(False)
        }
        for label, rows, households in self._frames.get("sizes", pd.DataFrame()).itertuples(False):
            feet[label] |= _sizes(rows, households)
        by = dict(self._report.facts)["Groups"].partition(": ")[0]
        return Grouping.of_prefixes(self._names, by, feet)

    def _exports(self) -> dict[str, pd.DataFrame]:
        return super()._exports() | ({"equality": tests} if len(tests := self.equality) else {})

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        tables = super()._tables(alpha)
        if len(leading := self._pass_through().index):
            table, level = self.table(alpha), f"with {100 * (1 - alpha):g}% intervals"
            shares = f"Pass-through of persistent (phi) and transitory (psi) shocks, {level}"
            tests = {"Tests of equality": self.equality} if len(self.equality) else {}
            rest = {f"The processes of income and consumption, {level}": table.drop(leading)}
            tables = {shares: table.loc[leading]} | tests | rest
        if "minima" in self._frames:
            minima = self.minima
            shown = [name for name in minima.columns if "[" not in name]
            tables["Minima of the objective"] = minima[shown].set_axis(minima.index + 1)
        return tables


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IncomePosterior(IncomeFit, BayesianResult):
    """The posterior of an income process.

    `fitted` is the model at the posterior mean, and `objective` is that of `method="qml"`.
    """

    def plot(self, kind: Literal[IncomePlot, "chains"] = "all") -> "Figure":
        """The fit or its chains in pictures.

        Args:
            kind: `"chains"`, or any that `IncomeFit.plot` takes.

        Returns:
            A matplotlib figure.
        """
        require_choice("kind", kind, (*get_args(IncomePlot), "chains"))
        return self.plot_chains() if kind == "chains" else super().plot(kind)


def _sizes(rows: int, households: int) -> footers.Footer:
    """From a table of moments, both are its largest count, which is not the sample's size."""
    if rows != households:
        return {footers.ROWS: int(rows), "Households": int(households)}
    return {footers.ROWS: 0} | ({"Households in the largest moment": int(rows)} if rows else {})
