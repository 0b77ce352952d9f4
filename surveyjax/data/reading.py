"""The one reader of users' tables."""

import csv
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from surveyjax.trouble import DataError

Data = pd.DataFrame | str | os.PathLike[str]
MISSING_SPELLINGS = ["", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null"]


def read(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a CSV, TSV or Stata file.

    Ids with leading zeros stay text and long ones stay whole. A Stata column whose values are
    all labelled becomes categorical; a partly labelled one stays numeric; `.a` to `.z` are missing.
    """
    path = Path(path)
    reader = READERS.get(path.suffix.lower())
    if reader is None:
        raise DataError(
            f"{path}: the name must end in one of {', '.join(READERS)}. Save the table in one of "
            "those formats, or pass a DataFrame."
        )
    if not path.is_file():
        raise DataError(f"{path}: there is no such file.")
    return reader(path)


def as_frame(data: Any, label: str) -> pd.DataFrame:
    """The table that a data argument stands for."""
    if isinstance(data, str | os.PathLike):
        return read(data)
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"{label} must be a DataFrame or a path, not {type(data).__name__}.")
    return data


def _read_delimited(path: Path) -> pd.DataFrame:
    separator = "\t" if path.suffix.lower() == ".tsv" else ","
    try:
        cells = pd.read_csv(path, sep=separator, header=None, dtype=str, na_filter=False)
    except (ValueError, csv.Error) as error:
        raise DataError(
            f"{path} cannot be read: {str(error).strip()}. Save it as UTF-8, with the column "
            f"names on the first line and {separator!r} between fields."
        ) from None
    frame = pd.DataFrame({column: _typed(cells[column].iloc[1:]) for column in cells})
    frame.columns = [name.strip() for name in cells.iloc[0]]
    return frame.reset_index(drop=True)


def _typed(cells: pd.Series) -> pd.Series:
    cells = cells.str.strip()
    cells = cells.mask(cells.isin(MISSING_SPELLINGS))
    filled = cells.dropna()
    if filled.str.fullmatch(r"0\d+|\d{19,}").any():
        return cells
    if len(filled) and filled.str.fullmatch(r"-?\d{1,18}").all():
        whole = filled.astype("int64")
        if len(filled) == len(cells):
            return whole
        return whole.astype("Int64" if whole.abs().max() > 2**53 else float).reindex(cells.index)
    try:
        return cells.astype(float)
    except ValueError:
        return cells


def _read_stata(path: Path) -> pd.DataFrame:
    import pyreadstat

    try:
        frame, meta = pyreadstat.read_dta(str(path))
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise DataError(f"{path} cannot be read as a Stata file: {error}.") from None
    frame = pd.DataFrame(frame).infer_objects()
    for column, labels in meta.variable_value_labels.items():
        codes = sorted(frame[column].dropna().unique())
        names = [labels.get(code) for code in codes]
        if None not in names and len(set(names)) == len(names):
            frame[column] = pd.Categorical(frame[column], codes).rename_categories(names)
    return frame


READERS: dict[str, Callable[[Path], pd.DataFrame]] = {
    ".csv": _read_delimited,
    ".tsv": _read_delimited,
    ".dta": _read_stata,
}
