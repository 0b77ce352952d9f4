"""What every result offers."""

import dataclasses
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from surveyjax.errors import DataError, counted
from surveyjax.io.write.summary import Summary, build_summary
from surveyjax.log import Report
from surveyjax.results.estimates import Estimates, critical_value
from surveyjax.results.footers import Footer
from surveyjax.results.grouping import Grouping
from surveyjax.results.protocols import ImputationLayout
from surveyjax.validate import require_choice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEW_CONTROLS = 10
LEVEL = re.compile(r"\[T\..*?\](?=:|$)")  # of a category's dummy


class Writable:
    """The ways in which a result goes to a file."""

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the whole result to one NetCDF file, which `surveyjax.load` opens.

        Args:
            path: The file, usually ending in `.nc`.
            overwrite: Replace an existing file.
        """
        from surveyjax.io.saved import save

        save(self, path, overwrite=overwrite)

    def write(
        self,
        path: str | os.PathLike[str],
        *,
        layout: ImputationLayout | None = None,
        m: int | None = None,
        variable: str | None = None,
        columns: str | Sequence[str] | None = None,
        overwrite: bool = False,
    ) -> str | None:
        """Write its table, or an imputation's data, for other programs. See `surveyjax.write`.

        Args:
            path: The file, whose ending names the format.
            layout: Of imputations: `"flong"`, the default, `"mlong"`, `"wide"` or `"mice"`.
            m: How many imputations to write.
            variable: A name for the outcome of `impute`.
            columns: Which of the survey's columns go with the imputed ones. By default all.
            overwrite: Replace an existing file.

        Returns:
            The Stata or R code that imports the imputations, if the file has any; else None.
        """
        from surveyjax.results.writing import write  # so that a fit does not load the writers

        return write(
            self, path, layout=layout, m=m, variable=variable, columns=columns, overwrite=overwrite
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Writable):
    """Named estimates with their covariance. Accessors return copies, so a result never changes.

    Attributes:
        nobs: The number of rows used; with two surveys, the recipient's.
    """

    # A job subclasses this, and declares the fields that it adds in `io.saved.schema`.
    nobs: int
    _names: tuple[str, ...]
    _estimates: np.ndarray
    _covariance: np.ndarray
    _report: Report
    _df: float | np.ndarray | None = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if isinstance(value := getattr(self, field.name), np.ndarray):
                value.flags.writeable = False

    @property
    def params(self) -> pd.Series:
        """The estimates, by term. Of a Bayesian fit, the posterior means."""
        return pd.Series(self._estimates, self._names, name="estimate", copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, by term. Of a Bayesian fit, the posterior SDs."""
        return pd.Series(np.sqrt(np.diag(self._covariance)), self._names, name="se")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of the test that each term is zero, as in `table`.

        Bayesian fits and equivalence scales make no such test, and raise `DataError`.
        """
        if "p" not in (table := self.table()):
            raise DataError(
                f"This result ({type(self).__name__}) does not test its terms against zero, so it "
                "has no pvalues. Use conf_int()."
            )
        return table["p"]

    @property
    def dropped(self) -> pd.Series:
        """The number of rows lost, by reason."""
        return pd.Series(dict(self._report.dropped), dtype=int, name="rows")

    @property
    def converged(self) -> bool:
        """False if a chain or a search fell short, which the summary then says first."""
        return self._report.failure is None

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates. Of a Bayesian fit, the posterior covariance.

        Returns:
            A square table, with the terms as both rows and columns.
        """
        return pd.DataFrame(self._covariance, self._names, self._names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The confidence intervals. Of a Bayesian fit, the equal-tailed posterior intervals.

        Args:
            alpha: Intervals are at level 1 − `alpha`.

        Returns:
            A row for each term, with the columns `lower` and `upper`.
        """
        margin = critical_value(alpha, self._df) * self.bse
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """The summary's main table, as numbers.

        Args:
            alpha: Intervals are at level 1 − `alpha`.

        Returns:
            A row for each term, with `estimate`, `se`, `lower`, `upper` and any p-value `p`. A
            Bayesian fit has `sd` in place of `se`, and adds `r_hat` and `ess_bulk`.
        """
        from scipy import special

        size = -np.abs(self.params / self.bse)
        tail = special.ndtr(size) if self._df is None else special.stdtr(self._df, size)
        return pd.concat([self.params, self.bse, self.conf_int(alpha)], axis=1).assign(p=2 * tail)

    def summary(self, alpha: float = 0.05, *, controls: bool | None = None) -> Summary:
        """The fit's estimates and warnings, and then its facts and notes.

        Args:
            alpha: Intervals are at level 1 − `alpha`.
            controls: Whether to show the controls' coefficients; by default, if they are few.

        Returns:
            Text, which a notebook shows as HTML.
        """
        require_choice("controls", controls, (None, True, False))
        report, hidden = self._report, self._controls
        is_shown = len(hidden) <= FEW_CONTROLS if controls is None else controls
        return build_summary(
            report.title,
            failure=report.failure,
            facts={**dict(report.facts), "Rows dropped": counted(dict(report.dropped)) or "none"},
            tables=self._tables(alpha),
            warnings=[f"Warning: {warning}" for warning in report.warnings],
            notes=[f"Note: {note}" for note in report.notes],
            headline=self._headline,
            controls=() if is_shown else hidden,
        )

    def plot(self) -> "Figure":
        """The estimates with their 95% intervals.

        Returns:
            A matplotlib figure.
        """
        from surveyjax.results.plots import plot_coefficients

        return plot_coefficients({"": self.table()}, self._report.title)

    @property
    def _label(self) -> str | None:
        """The title of its column in a comparison, if its method has a name."""
        return None

    @property
    def _plotted_terms(self) -> tuple[str, ...]:
        """The terms that a comparison plots by default; none, to leave that to the other fits."""
        return ()

    @property
    def _controls(self) -> tuple[str, ...]:
        """The terms that a summary folds away.

        Unless the job knows them, they are the dummies of categories with many levels, provided
        that some slope is left.
        """
        if self._report.controls:
            return self._report.controls
        stems = {name: LEVEL.sub("", name) for name in self._names if LEVEL.search(name)}
        counts = Counter(stems.values())
        many = tuple(name for name, stem in stems.items() if counts[stem] > FEW_CONTROLS)
        return many if set(self._names) - {*many, "Intercept"} else ()

    @property
    def _is_regression(self) -> bool:
        """Whether its estimates are one equation's coefficients, and nothing else."""
        return False

    @property
    def _why_no_table(self) -> str | None:
        """Why its estimates are not for a paper, and what is, if so."""
        return None

    @property
    def _headline(self) -> tuple[str, ...]:
        """The facts that come before the summary's first table, by how their labels start."""
        return ()

    def _footer(self) -> Footer:
        """The rows under its column in a table, other than the number of observations."""
        return dict(self._report.footer)

    def _grouping(self) -> Grouping | None:
        """Each estimate's group, if the fit was made by groups."""
        return None

    def _as_estimates(self) -> Estimates:
        df = np.asarray(np.inf if self._df is None else self._df, float)
        return Estimates(
            self._names,
            self._estimates,
            self._covariance,
            df=float(np.min(df, initial=np.inf)),
            nobs=self.nobs,
            failure=self._report.failure,
            warnings=self._report.warnings,
            dropped=self._report.dropped,
            conf_int=self.conf_int,
        )

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        """The summary's tables, by caption. The first is what the user came for."""
        return {f"Estimates with {100 * (1 - alpha):g}% intervals": self.table(alpha)}

    def _exports(self) -> dict[str, pd.DataFrame]:
        """The tables that the command writes, by file name."""
        return {"estimates": self.table().rename_axis("term")}

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Regression(Result):
    """A regression's coefficients."""

    _method: str | None = None

    @property
    def _label(self) -> str | None:
        return self._method

    @property
    def _is_regression(self) -> bool:
        return True
