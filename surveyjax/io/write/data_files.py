"""A table of data as a CSV, TSV, Parquet, Excel or Stata file, with its ids and labels."""

import datetime
import math
from collections.abc import Container
from pathlib import Path

import pandas as pd
import pyarrow

from surveyjax.errors import DataError
from surveyjax.io.metadata import describe
from surveyjax.io.names import plain
from surveyjax.io.origin import anchored, letters_of, refreshed
from surveyjax.io.write.atomic import replacing
from surveyjax.io.write.grid import text_cell
from surveyjax.io.write.stata import write_stata

FORMATS = (".dta", ".csv", ".tsv", ".parquet", ".xlsx")
COMPRESSIONS = (".gz", ".bz2", ".xz")
SHEET_ROWS, SHEET_COLUMNS = 1_048_575, 16_384
SHEET_DIGITS = 15


def unused_name(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def only_counts(index: pd.Index) -> bool:
    return index.names == [None] and index.equals(pd.RangeIndex(len(index)))


def with_index(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """A table with text names, whose index has become columns unless it only counts the rows."""
    frame = refreshed(table.to_frame() if isinstance(table, pd.Series) else table)
    letters = letters_of(frame)
    if repeats := _repeated_levels(frame):
        frame = frame.drop(columns=repeats)
    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise DataError(f"Several columns are named {repeated[0]!r}. Rename or remove one.")
    frame, index = frame.set_axis(names, axis=1), frame.index
    if only_counts(index):
        return anchored(frame.reset_index(drop=True), letters)
    for level in index.names:
        names.append(unused_name("index" if level is None else str(level), names))
    return anchored(frame.rename_axis(names[frame.shape[1] :]).reset_index(), letters)


def _repeated_levels(frame: pd.DataFrame) -> list[str]:
    """The columns that only repeat a level of the index, as a job's table has them."""
    levels = {plain(name): place for place, name in enumerate(frame.index.names) if name}
    return [
        name
        for name, column in frame.items()
        if plain(name) in levels
        and pd.Index(column).equals(frame.index.get_level_values(levels[plain(name)]))
    ]


def missing_mark(frame: pd.DataFrame, usual: str) -> str:
    """How a text file spells a missing value: as `usual`, unless that is some cell's own text."""
    marks = [usual, "", "NA", "NaN", "#N/A"]
    if frame.isna().all(axis=1).any():  # a row with nothing in it would be taken for a gap
        marks = [mark for mark in marks if mark]
    texts = [column for _, column in frame.items() if column.dtype.kind in "OU"]
    unused = (m for m in marks if not m or not any(column.isin([m]).any() for column in texts))
    return next(unused, ".")


def write_frame(
    frame: pd.DataFrame, path: Path, suffix: str = ".csv", overwrite: bool = True, empty: str = ""
) -> None:
    """Write the columns, and not the index. In a text file, `empty` is the usual missing value."""
    with replacing(path, overwrite) as scratch:
        if suffix == ".dta":
            write_stata(frame, scratch)
        elif suffix == ".parquet":
            _write_parquet(frame, scratch)
        elif suffix == ".xlsx":
            _write_sheet(frame, scratch)
        else:
            separator = "\t" if suffix == ".tsv" else ","
            empty = missing_mark(frame, empty)
            frame.to_csv(scratch, sep=separator, na_rep=empty, index=False, lineterminator="\n")


def _write_parquet(frame: pd.DataFrame, path: Path) -> None:
    frame = describe(frame.copy(deep=False), notes={}, unread={})
    for place, dtype in enumerate(frame.dtypes):
        # Parquet's categories can be only text, so those of `pd.cut` go as they are printed.
        is_category = isinstance(dtype, pd.CategoricalDtype)
        if is_category and dtype.categories.inferred_type in ("interval", "period"):
            frame.isetitem(place, frame.iloc[:, place].cat.rename_categories(str))
    try:
        frame.to_parquet(path, index=False)
    except OSError:
        raise
    except (pyarrow.ArrowException, OverflowError) as error:
        raise DataError(
            f"Parquet needs one type in each column ({error.args[-1]}). Convert it, or write CSV."
        ) from None


def _write_sheet(frame: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook

    if len(frame) > SHEET_ROWS or frame.shape[1] > SHEET_COLUMNS:
        raise DataError(
            f"A sheet holds {SHEET_ROWS:,} rows and {SHEET_COLUMNS:,} columns, and the table has "
            f"{len(frame):,} and {frame.shape[1]:,}. Write a .csv, .dta or .parquet file."
        )
    book = Workbook(write_only=True)
    sheet = book.create_sheet("Data")

    def cell(value: object) -> object:
        if value is None or value is pd.NA or value != value:
            return None
        is_exact = isinstance(value, int) and abs(value) < 10**SHEET_DIGITS
        is_date = isinstance(value, datetime.date) and getattr(value, "tzinfo", None) is None
        if is_exact or is_date or (isinstance(value, float) and math.isfinite(value)):
            return value
        return text_cell(sheet, str(value))

    sheet.append(list(map(cell, frame.columns)))
    for row in zip(*(column.tolist() for _, column in frame.items()), strict=True):
        cells = list(map(cell, row))
        sheet.append(cells if any(value is not None for value in cells) else ["#N/A"])
    book.save(path)
