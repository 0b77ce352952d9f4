"""The results of `describe` and `regress`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from estimators.sandwich import wald
from surveyjax.io.write.summary import noted
from surveyjax.log import Log, Report
from surveyjax.results import footers
from surveyjax.results.base import Regression, Result
from surveyjax.results.grouping import Grouping
from surveyjax.results.restrictions import Hypotheses, Restrictions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyEstimates(Result):
    """Estimates with a survey design's covariance and degrees of freedom."""

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of intervals and tests."""
        return self._as_estimates().df

    def wald_test(self, terms: str | Sequence[str] | None = None) -> pd.Series:
        """The F test of linear restrictions, as R's `regTermTest` makes it.

        Args:
            terms: Terms that are all zero, or equations such as `"a = 2 * b"`; by default, all
                terms but the intercept. A name such as `"C(region)"` stands for all its levels and
                groups. A restriction that the others imply is left out.

        Returns:
            The statistic `F`, its degrees of freedom `df1` and `df2`, and the p-value `p`.
        """
        from scipy.special import fdtrc

        slopes = [name for name in self._names if name != "Intercept"]
        tested = Restrictions.of(slopes if terms is None else terms, self._names)
        tested = tested.testable(self._estimates, self._covariance)
        chi2, df1 = wald(tested.apply(self._estimates), tested.spread(self._covariance))
        p = fdtrc(df1, self.df_resid, chi2 / df1)
        return pd.Series({"F": chi2 / df1, "df1": df1, "df2": self.df_resid, "p": p}, name="wald")

    def contrast(self, combinations: Hypotheses) -> "SurveyEstimates":
        """Linear combinations of the estimates, with their own errors.

        Args:
            combinations: Such as `"a - 2 * b"`; a list of them; or a mapping from names to them.

        Returns:
            A result with a term for each.
        """
        combined, log = Restrictions.of(combinations, self._names), Log.after(self._report)
        facts = dict(self._report.facts)
        return SurveyEstimates(
            nobs=self.nobs,
            _names=combined.labels,
            _estimates=combined.apply(self._estimates),
            _covariance=combined.spread(self._covariance),
            _df=self._df,
            _report=Report.of(
                f"{self._report.title}: contrasts",
                {name: facts[name] for name in ("Data", "Errors")},
                log,
            ),
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyRegression(SurveyEstimates, Regression):
    """A linear, logit or probit regression under a survey's design.

    Attributes:
        family: `"linear"`, `"logit"` or `"probit"`.
        rsquared: The weighted R²; for a logit or a probit, McFadden's.
    """

    family: str
    rsquared: float

    def _footer(self) -> footers.Footer:
        return {"R²" if self.family == "linear" else "McFadden's R²": float(self.rsquared)}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Description(SurveyEstimates):
    """Means, shares, totals or ratios. In a group, a term is named like `spending[north]`."""

    _deff: np.ndarray
    _layout: pd.DataFrame  # each estimate's group, and last its variable
    _sizes: pd.DataFrame
    _is_difference: bool

    @property
    def deff(self) -> pd.Series:
        """The design effects: each variance, over that of a simple random sample of its rows."""
        return pd.Series(self._deff, self._names, name="deff", copy=True)

    @property
    def sizes(self) -> pd.DataFrame:
        """Each group's number of `rows`, and its `population`, which is the sum of its weights."""
        return self._sizes.copy()

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates by term, as numbers.

        Args:
            alpha: Intervals are at level 1 − `alpha`.

        Returns:
            A row for each term, with the columns of any result's, and `deff`.
        """
        return super().table(alpha).assign(deff=self._deff)

    def by_group(self, alpha: float = 0.05) -> pd.DataFrame:
        """The summary's main table, whose rows are the variables under their groups.

        Args:
            alpha: Intervals are at level 1 − `alpha`.

        Returns:
            The columns `estimate`, `se`, `lower`, `upper` and `deff`; for differences, also `p`.
        """
        table = self.table(alpha).drop(columns=[] if self._is_difference else "p")
        index = pd.MultiIndex.from_frame(self._layout)
        table.index = index if index.nlevels > 1 else index.get_level_values(0)
        return noted(table, Log.after(self._report).footnotes)

    def plot(self) -> "Figure":
        """The estimates with their 95% intervals, in a panel for each variable.

        Returns:
            A matplotlib figure.
        """
        from surveyjax.results.descriptive.plots import plot_description

        return plot_description(self.by_group(), self._report.title, self._is_difference)

    def _grouping(self) -> Grouping:
        keys = self._sizes.index.to_frame().itertuples(index=False, name=None)
        rows = zip(keys, self._sizes["rows"].tolist(), strict=True)
        return Grouping(self._layout, {key: {footers.ROWS: count} for key, count in rows})

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        caption = f"Estimates with {100 * (1 - alpha):g}% intervals, and design effects"
        return {caption: pd.DataFrame(self.by_group(alpha)), "Sizes": self.sizes}

    def _exports(self) -> dict[str, pd.DataFrame]:
        grouped = {"by_group": self.by_group()} if self._layout.shape[1] > 1 else {}
        return super()._exports() | grouped | {"sizes": self.sizes}
