"""The one writer: tables, data and imputations, in the format that a file's name asks for."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from surveyjax.errors import DataError
from surveyjax.io.write import data_files
from surveyjax.io.write.atomic import require_writable
from surveyjax.io.write.summary import NotedData, NotedTable
from surveyjax.results.estimates import HasEstimates
from surveyjax.results.formats import SET_AS_TEXT, TABLE_FORMATS, format_of, not_data, write_grid
from surveyjax.results.imputations import lay_out
from surveyjax.results.protocols import ImputationLayout, ImputesCells, ImputesOutcome
from surveyjax.results.side_by_side import ComparesFits
from surveyjax.results.table import MOST_ROWS, Fits, Table, table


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
    if suffix in SET_AS_TEXT or (suffix == ".xlsx" and not _is_data(result)):
        write_grid((result if isinstance(result, Table) else table(result))._grid, path, overwrite)
    else:
        data_files.write_frame(
            data_files.with_index(_numbers(result, path)), path, suffix, overwrite
        )
    return None


def _is_data(result: object) -> bool:
    """Whether it is a plain table, and not one of ours whose notes belong with it."""
    if isinstance(result, NotedTable) and not isinstance(result, NotedData):
        return len(result) > MOST_ROWS
    return isinstance(result, pd.DataFrame | pd.Series)


def _numbers(result: object, path: Path) -> pd.DataFrame | pd.Series:
    if isinstance(result, pd.DataFrame | pd.Series):
        return result
    if not isinstance(result, HasEstimates | ComparesFits):
        raise not_data(path, type(result).__name__)
    numbers = result.table()
    return numbers if numbers.index.nlevels > 1 else numbers.rename_axis("term")
