"""Fits laid out in columns, from which comparisons and papers' tables are both made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, runtime_checkable

import pandas as pd

from surveyjax.data import groups
from surveyjax.errors import DataError, suggest
from surveyjax.io.write.grid import Cell, Grid
from surveyjax.io.write.summary import figure
from surveyjax.results.estimates import Estimates, HasEstimates
from surveyjax.results.inequality_table import InequalityTable
from surveyjax.validate import require_number

Below = Literal["se", "interval", "none"]


@dataclass(frozen=True, eq=False)
class SideBySide:
    """Each fit's estimates and number of rows, by its label, with the terms to show."""

    tables: dict[str, pd.DataFrame]
    nobs: dict[str, int]
    terms: tuple[str, ...]
    warnings: tuple[str, ...]
    alpha: float
    converged: bool

    @classmethod
    def of(
        cls, labelled: dict[str, HasEstimates], terms: str | Sequence[str] | None, alpha: float
    ) -> "SideBySide":
        alpha = require_number("alpha", alpha, 0, 1)
        fits = {label: Estimates.of(fit) for label, fit in labelled.items()}
        known = tuple(dict.fromkeys(term for fit in fits.values() for term in fit.names))
        by_caveat: dict[str, list[str]] = {}
        for label, result in labelled.items():
            for caveat in result._report.caveats:
                by_caveat.setdefault(caveat, []).append(label)
        return cls(
            {label: fit.table(alpha) for label, fit in fits.items()},
            {label: fit.nobs for label, fit in fits.items()},
            chosen_terms(terms, known),
            tuple(f"Warning ({', '.join(labels)}): {text}" for text, labels in by_caveat.items()),
            alpha,
            all(fit.failure is None for fit in fits.values()),
        )

    @classmethod
    def of_inequality(
        cls, tables: Mapping[str, InequalityTable], terms: str | Sequence[str] | None
    ) -> "SideBySide":
        """Of tables of inequality, whose rows are named like `gini[1980]`."""
        if len({(table.alpha, table.against) for table in tables.values()}) > 1:
            raise DataError("These tables differ in alpha or against. Make them with the same.")

        def name(row: object) -> str:
            *key, statistic = row if isinstance(row, tuple) else (row,)
            return f"{statistic}[{groups.label(tuple(key))}]" if key else str(statistic)

        named = {title: own.set_axis(list(map(name, own.index))) for title, own in tables.items()}
        known = tuple(dict.fromkeys(term for table in named.values() for term in table.index))
        notes = (f"{title}: {note}" for title, table in tables.items() for note in table.notes)
        alpha = next(iter(tables.values())).alpha
        nobs = dict.fromkeys(named, 0)
        return cls(named, nobs, chosen_terms(terms, known), tuple(notes), alpha, True)

    def grid(
        self,
        digits: int | None = None,
        below: Below = "se",
        stars: Mapping[str, pd.Series] | None = None,
    ) -> Grid:
        """A column for each fit. `stars` counts them by fit and term."""

        def cells(fit: str, term: str) -> tuple[Cell, Cell]:
            if term not in self.tables[fit].index:
                return Cell(""), Cell("")
            row = self.tables[fit].loc[term]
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
        for term in self.terms:
            estimates, unders = zip(*(cells(fit, term) for fit in self.tables), strict=True)
            rows.append([Cell(term), *estimates])
            if below != "none":
                rows.append([Cell(""), *unders])
        pattern = "{:,}   " if stars else "{:,} "
        counts = (figure(n, pattern=pattern) if n else Cell("") for n in self.nobs.values())
        closing = [[Cell("Observations"), *counts]] if any(self.nobs.values()) else []
        return Grid([["", *self.tables]], rows + closing, closing=len(closing))


@runtime_checkable
class ComparesFits(Protocol):
    """A `Comparison`, as the modules that lay it out and write it know it."""

    def _side_by_side(self) -> SideBySide: ...

    def table(self) -> pd.DataFrame: ...


def label_fits(fits: object, numbered: bool = False) -> dict[str, HasEstimates]:
    """Fits by their given labels, or else by their methods.

    With `numbered`, all are labelled by their places if the method of any has no name.
    """
    if not isinstance(fits, Mapping | list | tuple) or not fits:
        raise DataError('fits must be a list of results, or a mapping such as {"RRP": fit}.')
    results = list(fits.values() if isinstance(fits, Mapping) else fits)
    for fit in results:
        if not isinstance(fit, HasEstimates):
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
