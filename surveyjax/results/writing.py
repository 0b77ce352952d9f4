"""The one writer: tables, data and imputations, in the format that a file's name asks for."""

import html
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from surveyjax.errors import DataError
from surveyjax.io.write import data_files
from surveyjax.io.write import grid as grids
from surveyjax.io.write.atomic import replacing, require_writable
from surveyjax.io.write.grid import Grid
from surveyjax.io.write.summary import NotedTable
from surveyjax.results.base import Writable
from surveyjax.results.imputations import lay_out
from surveyjax.results.protocols import HasImputations
from surveyjax.results.table import MOST_ROWS, Table, table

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
    result: Any,
    path: str | os.PathLike[str],
    *,
    layout: str | None = None,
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
        layout: Of imputations: Stata's `"flong"`, the default, `"mlong"` or `"wide"`, or `"mice"`.
        m: How many imputations. By default 20 of `impute`'s, and all of `multiple_impute`'s.
        variable: A name for the outcome of `impute`. By default `log(ndur)` gives `log_ndur`.
        columns: Which of the survey's columns go with the imputed ones. By default all.
        overwrite: Replace an existing file.

    Returns:
        The code that imports the imputations of a `.dta` file, or of a `.csv` for mice; else None.
    """
    path = require_writable(path, overwrite)
    suffix = format_of(path)
    options = {"layout": layout, "m": m, "variable": variable, "columns": columns}
    if suffix not in TABLE_FORMATS and isinstance(result, HasImputations):
        frame, code = lay_out(result, path, suffix, layout or "flong", m, variable, columns)
        with replacing(path, overwrite) as scratch:
            data_files.write_frame(frame, scratch, suffix, empty="NA" if layout == "mice" else "")
        return code
    if given := [option for option, value in options.items() if value is not None]:
        raise DataError(
            f"{given[0]} applies only to the result of impute or multiple_impute, written to a "
            ".dta, .csv, .tsv or .parquet file."
        )
    is_data = isinstance(result, pd.DataFrame | pd.Series)
    if suffix in SET_AS_TEXT or (suffix == ".xlsx" and (not is_data or _is_summary(result))):
        grid = (result if isinstance(result, Table) else table(result))._grid
        with replacing(path, overwrite) as scratch:
            if suffix == ".xlsx":
                grids.to_workbook(grid).save(scratch)
            else:
                scratch.write_text(SET_AS_TEXT[suffix](grid) + "\n", encoding="utf-8")
        return None
    frame = data_files.with_index(result if is_data else _estimates(result, path))
    with replacing(path, overwrite) as scratch:
        data_files.write_frame(frame, scratch, suffix)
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


def _is_summary(frame: pd.DataFrame) -> bool:
    """Whether it is a table of ours whose notes belong with it."""
    return isinstance(frame, NotedTable) and len(frame) <= MOST_ROWS


def _estimates(result: Any, path: Path) -> pd.DataFrame:
    if not isinstance(result, Writable) or not hasattr(result, "table"):
        raise DataError(
            f"{path.name} takes a DataFrame or one result, not a {type(result).__name__}. A table "
            f"of results goes to {', '.join(TABLE_FORMATS)}."
        )
    numbers = result.table()
    return numbers if numbers.index.nlevels > 1 else numbers.rename_axis("term")
