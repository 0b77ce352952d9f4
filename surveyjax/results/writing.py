"""The one writer: tables, data and imputations, in the format that a file's name asks for."""

import html
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from surveyjax.errors import DataError
from surveyjax.io.write import data_files
from surveyjax.io.write import grid as grids
from surveyjax.io.write.atomic import replacing, require_writable, write_text
from surveyjax.io.write.grid import Grid
from surveyjax.io.write.summary import NotedTable
from surveyjax.results.base import ImputationLayout, Result
from surveyjax.results.comparison import Comparison
from surveyjax.results.imputations import lay_out
from surveyjax.results.protocols import ImputesCells, ImputesOutcome
from surveyjax.results.table import MOST_ROWS, Fits, Table, table

PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><title>{title}</title><style>
table {{ border-collapse: collapse; border-block: 2px solid }} thead {{ border-bottom: 1px solid }}
th, td {{ padding: 0.1em 0.7em; font-weight: normal }}
</style></head><body>
{body}
</body></html>"""


def _page(grid: Grid) -> str:
    return PAGE.format(title=html.escape(grid.caption or "Table"), body=grids.to_html(grid))


SET_AS_TEXT: dict[str, Callable[[Grid], str]] = {
    ".tex": grids.to_latex,
    ".md": grids.to_markdown,
    ".html": _page,
    ".txt": grids.to_text,
}
TABLE_FORMATS = (*SET_AS_TEXT, ".xlsx")


def write(
    result: Fits | Table,
    path: str | os.PathLike[str],
    *,
    layout: ImputationLayout | None = None,
    m: int | None = None,
    variable: str | None = None,
    columns: str | Sequence[str] | None = None,
    overwrite: bool = False,
) -> str | None:
    """Write a table, data or imputations, in the format of the path's ending.

    `.tex`, `.md`, `.html`, `.txt` and `.xlsx` get a table of the result. `.dta`, `.csv`, `.tsv`
    and `.parquet` get data: an imputation's households, or another result's estimates.

    Args:
        result: A result, several of them, what `table` returns, or a DataFrame.
        path: The file, whose ending names the format. Text data may be compressed, as in `.csv.gz`.
        layout: Of imputations: Stata's `"flong"`, the default, `"mlong"` or `"wide"`, or `"mice"`.
        m: How many imputations. By default 20 of `impute`'s, and all of `multiple_impute`'s.
        variable: A name for the outcome of `impute`. By default `log(ndur)` gives `log_ndur`.
        columns: Which of the survey's columns go with the imputed ones. By default all.
        overwrite: Replace an existing file.

    Returns:
        The code that imports the imputations of a `.dta` file, or of a `.csv` for mice; else None.

    >>> import surveyjax as sj, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sj.write(pd.DataFrame({"id": ["007"], "food": [417]}), Path(folder, "a.dta"))
    ...     sj.read(Path(folder, "a.dta")).to_dict("list")
    {'id': ['007'], 'food': [417]}
    """
    path = require_writable(path, overwrite)
    suffix = format_of(path)
    options = {"layout": layout, "m": m, "variable": variable, "columns": columns}
    if suffix not in TABLE_FORMATS and isinstance(result, ImputesOutcome | ImputesCells):
        frame, code = lay_out(result, path, suffix, layout or "flong", m, variable, columns)
        data_files.write_frame(frame, path, suffix, overwrite, "NA" if layout == "mice" else "")
        return code
    if given := [option for option, value in options.items() if value is not None]:
        raise DataError(
            f"{given[0]} applies only to the result of impute or multiple_impute, written to a "
            ".dta, .csv, .tsv or .parquet file."
        )
    if suffix in SET_AS_TEXT:
        write_text(SET_AS_TEXT[suffix](_grid(result)), path, overwrite)
    elif suffix == ".xlsx" and not _is_data(result):
        with replacing(path, overwrite) as scratch:
            grids.to_workbook(_grid(result)).save(scratch)
    else:
        data_files.write_frame(
            data_files.with_index(_numbers(result, path)), path, suffix, overwrite
        )
    return None


def format_of(path: Path) -> str:
    """The ending that names the format. Text data may be compressed, as in `.csv.gz`."""
    suffix = path.suffix.lower()
    if suffix in data_files.COMPRESSIONS and Path(path.stem).suffix.lower() in (".csv", ".tsv"):
        return Path(path.stem).suffix.lower()
    if suffix not in (*TABLE_FORMATS, *data_files.FORMATS):
        known = ", ".join(dict.fromkeys([*TABLE_FORMATS, *data_files.FORMATS]))
        hint = " For a whole result, use its save method." if suffix == ".nc" else ""
        raise DataError(f"{path}: the name must end in one of {known}.{hint}")
    return suffix


def _grid(result: Fits | Table) -> Grid:
    return (result if isinstance(result, Table) else table(result))._grid


def _is_data(result: object) -> bool:
    """Whether it is a plain table, and not one of ours whose notes belong with it."""
    if isinstance(result, NotedTable):
        return len(result) > MOST_ROWS
    return isinstance(result, pd.DataFrame | pd.Series)


def _numbers(result: object, path: Path) -> pd.DataFrame | pd.Series:
    if isinstance(result, pd.DataFrame | pd.Series):
        return result
    if not isinstance(result, Result | Comparison):
        raise DataError(
            f"{path.name} takes a DataFrame or one result, not a {type(result).__name__}. A table "
            f"of results goes to {', '.join(TABLE_FORMATS)}."
        )
    numbers = result.table()
    return numbers if numbers.index.nlevels > 1 else numbers.rename_axis("term")
