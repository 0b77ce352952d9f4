"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import pandas as pd

from surveyjax.errors import DataError, suggest
from surveyjax.io.write.grid import Cell, Grid
from surveyjax.io.write.summary import Summary, build_summary, figure
from surveyjax.results.base import Result, Writable
from surveyjax.results.estimates import Estimates
from surveyjax.results.protocols import HasImputations
from surveyjax.validate import require_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Below = Literal["se", "interval", "none"]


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
        tables = {caption: replace(self._grid(), caption=caption)}
        return build_summary(
            "Comparison of fits", facts=self._titles, tables=tables, notes=self._notes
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

    def _grid(
        self,
        digits: int | None = None,
        below: Below = "se",
        stars: Mapping[str, pd.Series] | None = None,
    ) -> Grid:
        """A column for each fit. `stars` counts them by fit and term."""

        def cells(fit: str, term: str) -> tuple[Cell, Cell]:
            if term not in self._tables[fit].index:
                return Cell(""), Cell("")
            row = self._tables[fit].loc[term]
            estimate, se, lower, upper = (figure(value, digits) for value in row)
            marks = "*" * stars[fit][term] if stars else ""
            estimate = estimate._replace(text=estimate.text + (marks.ljust(3) if stars else " "))
            under = se._replace(text=f"({se.text})")
            if below == "interval":
                under = Cell(f"[{lower.text}, {upper.text}]", is_figure=True)
            if stars:
                under = under._replace(text=f"{under.text}  ")
            return estimate, Cell("") if pd.isna(row["se"]) else under

        rows: list[list[Cell]] = []
        for term in self._terms:
            estimates, unders = zip(*(cells(fit, term) for fit in self._tables), strict=True)
            rows.append([Cell(term), *estimates])
            if below != "none":
                rows.append([Cell(""), *unders])
        pattern = "{:,}   " if stars else "{:,} "
        counts = (figure(n, pattern=pattern) if n else Cell("") for n in self._nobs.values())
        closing = [[Cell("Observations"), *counts]] if any(self._nobs.values()) else []
        return Grid([["", *self._tables]], rows + closing, closing=len(closing))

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
    fits: Sequence[Result] | Mapping[str, Result],
    *,
    terms: str | Sequence[str] | None = None,
    alpha: float = 0.05,
) -> Comparison:
    """Put results side by side, as a table and a coefficient plot.

    Args:
        fits: Results such as those of `two_sample` and of an imputation's `regress`. A mapping
            gives their labels; in a list, each is labelled by its method.
        terms: The coefficients to show, by name. The default is all of them.
        alpha: Intervals are at level 1 − `alpha`.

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
    return side_by_side(labelled, terms, alpha)


def side_by_side(
    labelled: dict[str, Result], terms: str | Sequence[str] | None, alpha: float
) -> Comparison:
    alpha = require_number("alpha", alpha, 0, 1)
    known = tuple(dict.fromkeys(term for fit in labelled.values() for term in fit._names))
    chosen = chosen_terms(terms, known)
    slopes = {name for fit in labelled.values() for name in fit._plotted_terms}
    plotted = tuple(term for term in chosen if terms is not None or term in slopes)
    labels_by_caveat: dict[str, list[str]] = {}
    for label, fit in labelled.items():
        for caveat in fit._report.caveats:
            labels_by_caveat.setdefault(caveat, []).append(label)
    notes = [
        f"Warning ({', '.join(labels)}): {caveat}" for caveat, labels in labels_by_caveat.items()
    ]
    return Comparison(
        {label: Estimates.of(fit).table(alpha) for label, fit in labelled.items()},
        chosen,
        plotted or chosen,
        {label: fit.nobs for label, fit in labelled.items()},
        {label: _describe(fit) for label, fit in labelled.items()},
        tuple(notes),
        alpha,
        all(fit.converged for fit in labelled.values()),
    )


def _describe(fit: Result) -> str:
    errors = dict(fit._report.facts).get("Errors")
    return fit._report.title + (f". Errors: {errors}" if errors else "")


def label_fits(fits: object, numbered: bool = False) -> dict[str, Result]:
    """Fits by their given labels, or else by their methods.

    With `numbered`, all are labelled by their places if the method of any has no name.
    """
    if not isinstance(fits, Mapping | list | tuple) or not fits:
        raise DataError('fits must be a list of results, or a mapping such as {"RRP": fit}.')
    results = list(fits.values() if isinstance(fits, Mapping) else fits)
    for fit in results:
        if not isinstance(fit, Result):
            raise DataError(f"fits must hold results of surveyjax, not a {type(fit).__name__}.")
    if isinstance(fits, Mapping):
        return {str(label): fit for label, fit in fits.items()}
    if numbered and not all(fit._label for fit in results):
        return {f"({place})": fit for place, fit in enumerate(results, 1)}
    labels = [fit._label or "fit" for fit in results]
    return {
        f"{label} ({place})" if labels.count(label) > 1 else label: fit
        for place, (label, fit) in enumerate(zip(labels, results, strict=True), 1)
    }


def chosen_terms(terms: str | Sequence[str] | None, known: tuple[str, ...]) -> tuple[str, ...]:
    if terms is None:
        return known
    chosen = [terms] if isinstance(terms, str) else terms
    if not isinstance(chosen, list | tuple) or not chosen:
        raise DataError('terms must be one or more names, such as ["log(income)"].')
    for term in chosen:
        if term not in known:
            raise DataError(f"No fit has the term {term!r}. {suggest(term, known)}")
    return tuple(dict.fromkeys(chosen))
