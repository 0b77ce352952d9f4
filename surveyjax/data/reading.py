"""The one reader of users' tables."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from surveyjax.trouble import DataError

Data = pd.DataFrame | str | os.PathLike[str]
MISSING_SPELLINGS = ["", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null"]
TOTAL = re.compile(r"(grand )?totals?:?", re.IGNORECASE)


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
    """Every cell is read as text first, so that no guess at a column's type can lose anything."""
    import pyarrow
    from pyarrow import csv

    separator = "\t" if path.suffix.lower() == ".tsv" else ","
    layout = csv.ParseOptions(delimiter=separator, newlines_in_values=True)
    try:
        with csv.open_csv(path, parse_options=layout) as start:
            as_text = dict.fromkeys(start.schema.names, pyarrow.string())
        table = csv.read_csv(
            path, parse_options=layout, convert_options=csv.ConvertOptions(column_types=as_text)
        )
    except (pyarrow.ArrowException, UnicodeError, OSError) as error:
        reason = str(error).splitlines()[0][:200]
        raise DataError(
            f"{path} cannot be read ({reason!r}). Save it as UTF-8, with the column names on the "
            f"first line and {separator!r} between fields."
        ) from None
    names = [name.strip() for name in table.column_names]
    if len(names) == 1 and re.search(r"[;\t|,]", names[0]):
        raise DataError(
            f"{path} has one column, {names[0]!r}. Save it with {separator!r} between fields."
        )
    frame = pd.DataFrame(dict(enumerate(map(_typed, table.columns)))).set_axis(names, axis=1)
    for _, column in frame.items():
        last = column.iloc[-1] if len(column) else None
        if isinstance(last, str) and TOTAL.fullmatch(last) and (column == last).sum() == 1:
            raise DataError(
                f"{path}: the last row is labelled {last!r}, and would be read as a household. "
                "Remove it, or pass a DataFrame."
            )
    return frame


def _typed(cells: Any) -> pd.Series:
    import pyarrow
    from pyarrow import compute

    cells = compute.utf8_trim_whitespace(cells)
    cells = compute.if_else(compute.is_in(cells, pyarrow.array(MISSING_SPELLINGS)), None, cells)
    if compute.any(compute.match_substring_regex(cells, r"^(0[\dxX]\w*|\d{19,})$")).as_py():
        return cells.to_pandas()
    with suppress(pyarrow.ArrowInvalid):
        whole = cells.cast(pyarrow.int64())
        if whole.null_count and (compute.max(compute.abs(whole)).as_py() or 0) > 2**53:
            return whole.to_pandas(types_mapper=lambda _: pd.Int64Dtype())
        return whole.to_pandas()
    with suppress(pyarrow.ArrowInvalid):
        return cells.cast(pyarrow.float64()).to_pandas()
    return cells.to_pandas()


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
