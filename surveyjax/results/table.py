"""Tables for papers: one or many results, set for the terminal, Markdown, LaTeX, HTML or Excel."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, get_args

import pandas as pd

from surveyjax.errors import DataError, suggest
from surveyjax.io.write import grid as grids
from surveyjax.io.write.atomic import require_writable
from surveyjax.io.write.grid import Grid
from surveyjax.io.write.summary import NotedTable, grid_of
from surveyjax.log import NOT_CONVERGED, not_converged
from surveyjax.results.estimates import HasEstimates, is_fit
from surveyjax.results.extra_rows import Indicate, Rows, chosen_footer, indicated, own_rows
from surveyjax.results.formats import write_grid
from surveyjax.results.grouping import Across
from surveyjax.results.inequality_table import InequalityTable
from surveyjax.results.other_libraries import ForeignFit, why_unreadable
from surveyjax.results.protocols import HasPosterior
from surveyjax.results.side_by_side import Below, ComparesFits, SideBySide, chosen_terms, label_fits
from surveyjax.validate import require_choice, require_count

STAR_LEVELS = (0.1, 0.05, 0.01)
MOST_ROWS = 10_000
MOST_DIGITS = 15

Fit: TypeAlias = HasEstimates | ForeignFit
Results: TypeAlias = Fit | Sequence[Fit] | Mapping[str, Fit]
Inequalities: TypeAlias = Sequence[InequalityTable] | Mapping[str, InequalityTable]
Fits: TypeAlias = Results | ComparesFits | pd.DataFrame | pd.Series | Inequalities


@dataclass(frozen=True, repr=False)
class Table:
    """A table that is ready to be set. Printing it gives the terminal's form."""

    _grid: Grid

    def to_markdown(self) -> str:
        """A pipe table, as GitHub, Quarto and Pandoc read.

        Returns:
            The caption, the table and the notes, as text.
        """
        return grids.to_markdown(self._grid)

    def to_latex(self) -> str:
        """A `tabular` that needs the package booktabs, inside a `table` if it has a caption.

        If the document loads graphicx, a table that is wider than the line is scaled to fit.

        Returns:
            The LaTeX source, to be included in a document.
        """
        return grids.to_latex(self._grid)

    def to_html(self) -> str:
        """A `table` element, followed by the notes.

        Returns:
            The markup, to be included in a page.
        """
        return grids.to_html(self._grid)

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a `.tex`, `.md`, `.html`, `.xlsx` or `.txt` file.

        Args:
            path: The file, whose ending names the format.
            overwrite: Replace an existing file.
        """
        write_grid(self._grid, require_writable(path, overwrite), overwrite)

    def __repr__(self) -> str:
        return grids.to_text(self._grid)

    def _repr_html_(self) -> str:
        return self.to_html()


def table(
    fits: Fits,
    *,
    terms: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    below: Below | None = None,
    stars: bool = False,
    alpha: float | None = None,
    caption: str = "",
    notes: str | Sequence[str] | None = None,
    across: Across = False,
    indicate: Indicate | None = None,
    rows: Rows | None = None,
    footer: bool | str | Sequence[str] = True,
) -> Table:
    """Make a paper's table, with one column for each result.

    Args:
        fits: A result, a list of them, a mapping from column titles to them, or a comparison.
            Fits of statsmodels, linearmodels and pyfixest may stand among ours.
            A DataFrame, such as that of `inequality`, is set as it stands; several tables of
            inequality are set side by side.
        terms: The rows to show, in this order. The default is all of them.
        labels: Words to print in place of the names of terms or columns.
        digits: Decimals. By default there are four, or enough for three significant digits.
        below: Under each estimate: `"se"`, the default, `"interval"` or `"none"`.
        stars: Mark the estimates whose 90%, 95% and 99% intervals exclude zero.
        alpha: Intervals are at level 1 − `alpha`; by default, 95%.
        caption: A title above the table.
        notes: In place of the fits' warnings. A failure to converge is always stated.
        across: For results made with `by`: the columns of `by` whose groups get a column each, or
            True for all of them. `"statistic"` or `"variable"` puts those in columns instead.
        indicate: Rows that say yes or no in place of terms, as `{"Year effects": "C(year)"}`. A
            label alone, such as `"Controls"`, stands for all that `terms` leaves out.
        rows: Rows of your own, with a value for each column, as `{"Sample": ["All", "Men"]}`.
        footer: Which of the fits' sizes, first stages and tests to show, by label; or all, or none.

    Returns:
        A `Table`, to print, write or set as LaTeX, Markdown or HTML.

    >>> import surveyjax as sj
    >>> fit = sj.pool(pd.DataFrame({"x": [1, 2, 3]}), variances=pd.DataFrame({"x": [1, 1, 1]}))
    >>> print(sj.table({"Pooled": fit}, digits=2).to_markdown())
    |     | Pooled |
    | :-- | -----: |
    | x   |   2.00 |
    |     | (1.53) |
    <BLANKLINE>
    Standard errors are in brackets.
    """
    if digits is not None and require_count("digits", digits, 0) > MOST_DIGITS:
        raise DataError(f"digits must be at most {MOST_DIGITS}, not {digits}.")
    require_choice("stars", stars, (True, False))
    given = [notes] if isinstance(notes, str) else notes
    if not isinstance(given, list | tuple | None) or not all(
        isinstance(words, str) for words in [caption, *(given or [])]
    ):
        raise DataError("caption must be text, and notes text or a list of it.")
    if isinstance(fits, pd.DataFrame | pd.Series) and across is False:
        if below is not None or stars or alpha is not None:
            raise DataError("below, stars and alpha apply to results, not to a DataFrame.")
        if indicate is not None or rows is not None or footer is not True:
            raise DataError("indicate, rows and footer apply to results, not to a DataFrame.")
        grid, warnings = _from_frame(fits, terms, digits)
    else:
        require_choice("below", below := "se" if below is None else below, get_args(Below))
        if alpha is not None and below != "interval":
            raise DataError('alpha sets the level of intervals, so it needs below="interval".')
        columns, counts, errors = _in_columns(fits, stars, alpha, across)
        columns, extra = indicated(columns.showing(terms), indicate, terms is not None)
        extra |= own_rows(rows, list(columns.tables))
        grid = columns.grid(digits, below, counts, extra, chosen_footer(footer, columns))
        grid = replace(grid, notes=[*_key(below, errors, columns.alpha, stars), *grid.notes])
        warnings = list(columns.warnings)
        if not columns.converged and not any(NOT_CONVERGED in warning for warning in warnings):
            warnings.append(not_converged("a fit fell short"))  # some saved fits word it otherwise
    kept = warnings if given is None else [*given, *(w for w in warnings if NOT_CONVERGED in w)]
    return Table(replace(_relabelled(grid, labels), caption=caption, notes=[*grid.notes, *kept]))


def _from_frame(
    frame: pd.DataFrame | pd.Series, terms: str | Sequence[str] | None, digits: int | None
) -> tuple[Grid, list[str]]:
    notes = list(frame.notes) if isinstance(frame, NotedTable) else []
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("" if frame.name is None else frame.name)
    if terms is not None:
        names = frame.index.get_level_values(-1).map(str)
        order = pd.Index(chosen_terms(terms, tuple(dict.fromkeys(names)))).get_indexer(names)
        blocks = (
            pd.factorize(frame.index.droplevel(-1))[0] if frame.index.nlevels > 1 else 0 * order
        )
        places = sorted(range(len(frame)), key=lambda n: (blocks[n], order[n]))
        frame = frame.iloc[[place for place in places if order[place] >= 0]]
    if len(frame) > MOST_ROWS:
        raise DataError(
            f"A printed table may have {MOST_ROWS:,} rows, not {len(frame):,}. Write data to a "
            ".csv, .dta or .parquet file."
        )
    return grid_of(frame, digits=digits), notes


def _in_columns(
    fits: Fits, stars: bool, alpha: float | None, across: Across
) -> tuple[SideBySide, dict[str, pd.Series] | None, str]:
    """The columns, any count of stars by column and term, and what their errors are called."""
    errors = "Standard errors"
    if isinstance(fits, ComparesFits):
        if stars or alpha is not None or across:
            raise DataError("For stars, alpha or across, pass the fits, not their comparison.")
        return fits._side_by_side(), None, errors
    if tables := _tables_of_estimates(fits):
        if stars or alpha is not None:
            raise DataError("Tables of inequality have their own alpha, and take no stars.")
        return SideBySide.of_tables(tables, across), None, errors
    labelled = label_fits([fits] if is_fit(fits) or why_unreadable(fits) else fits, numbered=True)
    columns, counts = SideBySide.of(labelled, 0.05 if alpha is None else alpha, across), None
    if stars:
        levels = [SideBySide.of(labelled, level, across).tables for level in STAR_LEVELS]
        counts = {title: _stars([each[title] for each in levels]) for title in columns.tables}
    if bayesian := [label for label, fit in labelled.items() if isinstance(fit, HasPosterior)]:
        errors = f"Standard errors (for {', '.join(bayesian)}, posterior SDs)"
        errors = "Posterior SDs" if len(bayesian) == len(labelled) else errors
    return columns, counts, errors


def _key(below: Below, errors: str, alpha: float | None, stars: bool) -> list[str]:
    """The note that explains the brackets and the stars, if there are any."""
    intervals = "Intervals" if alpha is None else f"{100 * (1 - alpha):g}% intervals"
    key = [] if below == "none" else [f"{errors if below == 'se' else intervals} are in brackets."]
    if stars:
        key.append("*, ** and ***: the 90%, 95% and 99% intervals exclude zero.")
    return [" ".join(key)] if key else []


def _tables_of_estimates(fits: object) -> dict[str, pd.DataFrame]:
    """By their titles, if the fits are one DataFrame or all tables of inequality."""
    if isinstance(fits, pd.DataFrame | pd.Series):
        return {"(1)": fits.to_frame() if isinstance(fits, pd.Series) else fits}
    if isinstance(fits, list | tuple):
        fits = {f"({place})": fit for place, fit in enumerate(fits, 1)}
    if isinstance(fits, Mapping) and all(isinstance(fit, InequalityTable) for fit in fits.values()):
        return {str(title): table for title, table in fits.items()}
    return {}


def _stars(intervals: list[pd.DataFrame]) -> pd.Series:
    return sum(((ends["lower"] > 0) | (ends["upper"] < 0)).astype(int) for ends in intervals)


def _relabelled(grid: Grid, labels: object) -> Grid:
    if labels is None:
        return grid
    if not isinstance(labels, Mapping):
        raise DataError('labels must map names to words, such as {"log(income)": "Log income"}.')
    words = {str(name): str(label) for name, label in labels.items()}
    known = [cell.text for row in grid.rows for cell in row[: grid.stubs]]
    known = list(dict.fromkeys(filter(None, [*known, *(n for row in grid.header for n in row)])))
    for name in words:
        if name not in known:
            raise DataError(f"labels names {name!r}, which is not shown. {suggest(name, known)}")
    rows = [
        [
            cell._replace(text=words.get(cell.text, cell.text)) if place < grid.stubs else cell
            for place, cell in enumerate(row)
        ]
        for row in grid.rows
    ]
    return replace(grid, header=[[words.get(n, n) for n in row] for row in grid.header], rows=rows)
