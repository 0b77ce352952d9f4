"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pandas as pd

from surveyjax.errors import DataError
from surveyjax.io.write.summary import Summary, build_summary
from surveyjax.log import Report
from surveyjax.results.base import Result, Writable
from surveyjax.results.footers import ROWS, Footer
from surveyjax.results.grouping import Across
from surveyjax.results.other_libraries import ForeignFit
from surveyjax.results.protocols import HasImputations
from surveyjax.results.side_by_side import SideBySide, label_fits, with_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Writable):
    """Each fit's coefficients, matched by name. A term that a fit lacks is empty there.

    Attributes:
        converged: Whether every fit converged.
    """

    _tables: dict[str, pd.DataFrame]
    _terms: tuple[str, ...]
    _plotted: tuple[str, ...]
    _nobs: dict[str, int]
    _titles: dict[str, str]
    _notes: tuple[str, ...]
    _alpha: float
    converged: bool
    _footers: dict[str, Footer] | None = None

    @property
    def params(self) -> pd.DataFrame:
        """One row for each term, and one column for each fit."""
        return self._wide("estimate")

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors, laid out as `params`."""
        return self._wide("se")

    @property
    def nobs(self) -> pd.Series:
        """The number of rows that each fit used."""
        return pd.Series(self._nobs, name="nobs")

    def table(self) -> pd.DataFrame:
        """All the fits' estimates in one long table.

        Returns:
            The columns `estimate`, `se`, `lower` and `upper`, indexed by term and fit.
        """
        rows = {
            (term, label): table.loc[term]
            for term in self._terms
            for label, table in self._tables.items()
            if term in table.index
        }
        return pd.DataFrame(rows).T.rename_axis(["term", "fit"])

    def summary(self) -> Summary:
        """The estimates over their standard errors, a column for each fit, and its warnings.

        Returns:
            Text, which a notebook shows as HTML.
        """
        caption = "Estimates, with standard errors in brackets"
        tables = {caption: replace(self._side_by_side().grid(), caption=caption)}
        return build_summary(
            "Comparison of fits", facts=self._titles, tables=tables, warnings=self._notes, notes=()
        )

    def plot(self) -> "Figure":
        """The estimates and intervals of the chosen terms; by default, of the regressors.

        Returns:
            A matplotlib figure.
        """
        from surveyjax.results.plots import plot_coefficients

        tables = {label: table.reindex(self._plotted) for label, table in self._tables.items()}
        drawing = plot_coefficients(tables, "Comparison of fits")
        (axes,) = drawing.axes
        axes.set_xlabel(f"Estimate and {100 * (1 - self._alpha):g}% interval")
        if len(tables) > 1:  # beside the axes, where it hides no estimate
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
            drawing.set_figheight(max(drawing.get_figheight(), 1.2 + 0.25 * len(tables)))
        return drawing

    def _side_by_side(self) -> SideBySide:
        footers = self._footers or {fit: with_rows(rows, {}) for fit, rows in self._nobs.items()}
        return SideBySide(
            self._tables, footers, self._terms, self._notes, self._alpha, self.converged
        )

    def _wide(self, column: str) -> pd.DataFrame:
        columns = {label: table[column] for label, table in self._tables.items()}
        return pd.DataFrame(columns).reindex(list(self._terms))

    def _exports(self) -> dict[str, pd.DataFrame]:
        return {"comparison": self.table()}

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def compare(
    fits: Sequence[Result | ForeignFit] | Mapping[str, Result | ForeignFit],
    *,
    terms: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    across: Across = False,
) -> Comparison:
    """Put results side by side, as a table and a coefficient plot.

    Args:
        fits: Results such as those of `two_sample` and of an imputation's `regress`, or fits of
            statsmodels, linearmodels or pyfixest. A mapping gives their labels; in a list, each
            is labelled by its method.
        terms: The coefficients to show, by name. The default is all of them.
        alpha: Intervals are at level 1 − `alpha`.
        across: Give each group of a result made with `by` its own column, as in `table`.

    Returns:
        A `Comparison`, which prints as a table.

    >>> import surveyjax as sj
    >>> surveys = sj.simulate_surveys(donor_rows=2000, recipient_rows=3000)
    >>> fits = [sj.two_sample(surveys.donor, surveys.recipient, outcome="log(ndur)", method=method,
    ...                       proxies="log(food)", regressors="log(income)")
    ...         for method in ("rrp", "bpp")]
    >>> sj.compare(fits, terms="log(income)").params.columns.tolist()
    ['rrp', 'bpp']
    """
    labelled = label_fits(fits)
    if any(isinstance(fit, HasImputations) for fit in labelled.values()):
        raise DataError(
            "An imputation holds its model's parameters, not a regression's. Pass the result "
            'of its regress method, such as fit.regress("log(income) + age").'
        )
    columns = SideBySide.of(labelled, alpha, across).showing(terms)
    slopes = {name for fit in labelled.values() for name in fit._plotted_terms}
    plotted = tuple(term for term in columns.terms if terms is not None or term in slopes)
    nobs = {label: fit._as_estimates().nobs for label, fit in labelled.items()}
    return Comparison(
        columns.tables,
        columns.terms,
        plotted or columns.terms,
        {
            title: int(footer.get(ROWS, nobs.get(title, 0)))
            for title, footer in columns.footers.items()
        },
        {label: _describe(fit._report) for label, fit in labelled.items()},
        columns.warnings,
        float(alpha),
        columns.converged,
        columns.footers,
    )


def _describe(report: Report) -> str:
    errors = dict(report.facts).get("Errors")
    return report.title + (f". Errors: {errors}" if errors else "")
