"""Fits laid out in columns, from which comparisons and papers' tables are both made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Protocol, runtime_checkable

import pandas as pd

from surveyjax.errors import DataError, suggest
from surveyjax.io.write.grid import Cell, Grid
from surveyjax.io.write.summary import NotedTable, figure
from surveyjax.results import footers
from surveyjax.results.estimates import HasEstimates
from surveyjax.results.footers import Footer
from surveyjax.results.grouping import Across, Grouping
from surveyjax.results.inequality_table import InequalityTable
from surveyjax.results.other_fits import OtherFit
from surveyjax.results.other_libraries import is_foreign_fit, why_unreadable
from surveyjax.validate import require_number

Below = Literal["se", "interval", "none"]
COLUMNS = ["estimate", "se", "lower", "upper"]


@dataclass(frozen=True, eq=False)
class SideBySide:
    """Each column's estimates and footer, by its title, with the terms to show.

    `alpha` is None if the tables do not say. A title that has `headings` is set on two lines.
    """

    tables: dict[str, pd.DataFrame]
    footers: dict[str, Footer]
    terms: tuple[str, ...]
    warnings: tuple[str, ...]
    alpha: float | None
    converged: bool
    headings: dict[str, tuple[str, str]] = field(default_factory=dict)

    @classmethod
    def of(
        cls, labelled: dict[str, HasEstimates], alpha: float, across: Across = False
    ) -> "SideBySide":
        alpha = require_number("alpha", alpha, 0, 1)
        fits = {label: fit._as_estimates() for label, fit in labelled.items()}
        by_caveat: dict[tuple[str, str], list[str]] = {}
        for label, result in labelled.items():
            said = [("Warning", caveat) for caveat in result._report.caveats]
            if isinstance(result, OtherFit):
                said += [("Note", note) for note in result._report.notes]
            for each in said:
                by_caveat.setdefault(each, []).append(label)
        whole = cls(
            {label: fit.table(alpha) for label, fit in fits.items()},
            {label: with_rows(fit.nobs, labelled[label]._footer()) for label, fit in fits.items()},
            (),
            tuple(f"{kind} ({', '.join(of)}): {text}" for (kind, text), of in by_caveat.items()),
            alpha,
            all(fit.failure is None for fit in fits.values()),
        )
        groupings = {label: fit._grouping() for label, fit in labelled.items()} if across else {}
        for label, result in labelled.items():
            if not result._is_regression:
                whole.footers[label][footers.MIXED] = 1
        return whole._divided({k: own for k, own in groupings.items() if own is not None}, across)

    @classmethod
    def of_tables(cls, tables: Mapping[str, pd.DataFrame], across: Across = False) -> "SideBySide":
        """Of tables such as those of inequality, whose rows are then named like `gini[1980]`."""
        kinds = {
            (table.alpha, table.against) if isinstance(table, InequalityTable) else (None, None)
            for table in tables.values()
        }
        if len(kinds) > 1:
            raise DataError("These tables differ in alpha or against. Make them with the same.")
        if any(set(COLUMNS) - set(table) for table in tables.values()):
            raise DataError(f"To be set in columns, a DataFrame needs {', '.join(COLUMNS)}.")
        by_note: dict[str, list[str]] = {}
        for title, table in tables.items():
            for note in [*_scales(table), *(table.notes if isinstance(table, NotedTable) else ())]:
                by_note.setdefault(note, []).append(title)
        notes = [
            note if len(titles) == len(tables) else f"{', '.join(titles)}: {note}"
            for note, titles in by_note.items()
        ]
        numbers = {title: table[COLUMNS] for title, table in tables.items()}
        marks: dict[str, Footer] = {title: {footers.MIXED: 1} for title in tables}
        whole = cls(numbers, marks, (), tuple(notes), kinds.pop()[0], True)
        layouts = {title: table.index.to_frame(index=False) for title, table in tables.items()}
        return whole._divided({title: Grouping(own) for title, own in layouts.items()}, across)

    def showing(self, terms: str | Sequence[str] | None) -> "SideBySide":
        return replace(self, terms=chosen_terms(terms, self.terms))

    def grid(
        self,
        digits: int | None = None,
        below: Below = "se",
        stars: Mapping[str, pd.Series] | None = None,
        extra: Mapping[str, Sequence[object]] | None = None,
        footer: Sequence[str] | None = None,
    ) -> Grid:
        """A column for each fit. `stars` counts them by fit and term.

        The `extra` rows come above those of the `footer`, which by default are all.
        """
        gap = "  " if stars else ""  # so that digits line up in plain text

        def cells(fit: str, term: str) -> tuple[Cell, Cell]:
            if term not in self.tables[fit].index:
                return Cell(""), Cell("")
            row = self.tables[fit].loc[term]
            estimate, se, lower, upper = (figure(value, digits) for value in row)
            marks = "*" * stars[fit][term] if stars else ""
            estimate = estimate._replace(text=estimate.text + marks.ljust(1 + len(gap)))
            under = se._replace(text=f"({se.text}){gap}")
            if below == "interval":
                under = Cell(f"[{lower.text}, {upper.text}]{gap}", is_figure=True)
            return estimate, Cell("") if pd.isna(row["se"]) else under

        rows: list[list[Cell]] = []
        for term in self.terms:
            estimates, unders = zip(*(cells(fit, term) for fit in self.tables), strict=True)
            rows.append([Cell(term), *estimates])
            if below != "none":
                rows.append([Cell(""), *unders])
        labels = footers.labels_in(self.footers) if footer is None else footer
        closing = [
            *(extra or {}).items(),
            *((label, [own.get(label) for own in self.footers.values()]) for label in labels),
        ]
        for label, values in closing:
            each = (footers.cell(label, value) for value in values)
            rows.append(
                [Cell(label), *(x._replace(text=x.text and f"{x.text} {gap}") for x in each)]
            )
        lines = zip(*(self.headings.get(title, ("", title)) for title in self.tables), strict=True)
        header = [["", *line] for place, line in enumerate(lines) if place or any(line)]
        notes = footers.name_tests(self.footers) if {footers.CHI2, footers.P} & {*labels} else []
        return Grid(header, rows, closing=len(closing), notes=notes)

    def _divided(self, groupings: dict[str, Grouping], across: Across) -> "SideBySide":
        """With a column for each group that is taken across, and every term shown."""
        if not isinstance(across, bool | str | list | tuple):
            raise DataError(f"across must be True or the names of groups, not {across!r:.40}.")
        if across and not any(own.is_grouped for own in groupings.values()):
            raise DataError("across sets groups in columns, but no result here was made with by=.")
        several = sum(own.is_grouped for own in groupings.values()) > 1
        tables, feet, headings = {}, {}, dict[str, tuple[str, str]]()
        for label, table in self.tables.items():
            parts = {"": (table, self.footers[label])}
            if (grouping := groupings.get(label)) is not None and grouping.is_grouped:
                parts = grouping.split(table, across)
            mark = {key: x for key, x in self.footers[label].items() if key == footers.MIXED}
            for group, (part, footer) in parts.items():
                title = f"{label}: {group}" if group and several else group or label
                if title in tables:
                    raise DataError(f"Two columns would be titled {title!r}. Rename a fit.")
                tables[title], feet[title] = part, with_rows(0, footer | mark)
                headings |= {title: (label, group)} if group and several else {}
        terms = tuple(dict.fromkeys(term for table in tables.values() for term in table.index))
        return replace(self, tables=tables, footers=feet, terms=terms, headings=headings)


@runtime_checkable
class ComparesFits(Protocol):
    """A `Comparison`, as the modules that lay it out and write it know it."""

    def _side_by_side(self) -> SideBySide: ...

    def table(self) -> pd.DataFrame: ...


def with_rows(nobs: int, footer: Footer) -> Footer:
    """A footer with the number of observations, unless that or the footer's own is 0."""
    whole = {footers.ROWS: int(nobs), **footer}
    return {label: value for label, value in whole.items() if value or label != footers.ROWS}


def label_fits(fits: object, numbered: bool = False) -> dict[str, HasEstimates]:
    """Fits of any library by their given labels, or else by their methods.

    With `numbered`, all are labelled by their places if the method of any has no name.
    """
    if not isinstance(fits, Mapping | list | tuple) or not fits:
        raise DataError('fits must be a list of results, or a mapping such as {"RRP": fit}.')
    given = fits.items() if isinstance(fits, Mapping) else enumerate(fits, 1)
    results = [_readable(fit, f"Fit {key!r}") for key, fit in given]
    if isinstance(fits, Mapping):
        if len(labelled := dict(zip(map(str, fits), results, strict=True))) < len(results):
            raise DataError("Two fits have labels that are written alike. Rename one.")
        return labelled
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


def _readable(fit: object, called: str) -> HasEstimates:
    if isinstance(fit, HasEstimates):
        if cause := fit._why_no_table:
            raise DataError(cause)
        return fit
    if is_foreign_fit(fit):
        return OtherFit.of(fit, called)
    if cause := why_unreadable(fit):
        raise DataError(f"{called} {cause}")
    raise DataError(
        "fits must hold results of surveyjax, statsmodels, linearmodels or pyfixest, not a "
        f"{type(fit).__name__}."
    )


def _scales(table: pd.DataFrame) -> list[str]:
    """What the column `scale` says, which a table in columns has no room for."""
    if "scale" not in table:
        return []
    names = pd.Series(table.index.get_level_values(-1)).groupby(table["scale"].to_numpy()).unique()
    return [" ".join(f"In {scale}: {', '.join(own)}." for scale, own in names.items())]
