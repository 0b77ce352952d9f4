"""Stata files: its rules for names and types, and value labels with their original codes."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from surveyjax.compat import stata_writer
from surveyjax.errors import DataError
from surveyjax.io.letters import Letters, letter_number
from surveyjax.io.limits import EXACT
from surveyjax.io.metadata import about, describe, renamed
from surveyjax.io.origin import letters_of, refreshed
from surveyjax.io.stata_dates import as_counts

LONGEST_NAME = 32
LONGEST_LABEL = 80
MOST_VARIABLES = 32_767
LONG = 2_147_483_620  # larger values of Stata's `long` stand for missing ones
DOT_BITS, LETTER_BITS = 0x7FE << 52, 1 << 40  # a double's `.`, and each step to `.a`, `.b` and on
LAST_LETTER = letter_number("z")
RESERVED = re.compile(
    r"_(all|b|coef|cons|n|N|pi|pred|rc|se|skip|mi_\w+)|byte|double|float|if|in|int|long|str(L|\d+)"
    r"|using|with"
)


def identifier(name: str) -> str:
    """`log(ndur)` as `log_ndur`: a name that Stata, R and Python all accept."""
    name = unicodedata.normalize("NFC", name)
    if not name.isidentifier() or re.search("[ªµ·º]", name):  # which pandas would replace
        name = re.sub(r"\W+", "_", unicodedata.normalize("NFKC", name)).strip("_")
    return name if name.isidentifier() else f"v{name}"


def stata_names(
    names: Iterable[str], short: Collection[str] = (), spare: int = 0
) -> dict[str, str]:
    """New names for those that Stata would refuse. The `short` must leave `spare` characters."""
    names, changes = list(names), dict[str, str]()
    taken = set(names)
    for name in names:
        longest = LONGEST_NAME - spare if name in short else LONGEST_NAME
        stem = identifier(name)
        new = stem = (f"v{stem}" if RESERVED.fullmatch(stem) else stem)[:longest]
        if new != name:
            for number in range(2, len(names) + 2):
                if new not in taken:
                    break
                new = f"{stem[: longest - len(str(number))]}{number}"
            changes[name] = new
            taken.add(new)
    return changes


def with_names(frame: pd.DataFrame, changes: dict[str, str]) -> pd.DataFrame:
    """A renamed column without a description gets its old name as one."""
    frame = renamed(frame, changes)
    labels = {new: old for old, new in changes.items()} | dict(about(frame, "variable_labels"))
    return describe(frame, variable_labels=labels)


def write_stata(frame: pd.DataFrame, path: Path) -> None:
    """Format 118, which Stata 14 and later read."""
    if frame.shape[1] > MOST_VARIABLES:
        raise DataError(f"Stata holds {MOST_VARIABLES:,} variables, not {frame.shape[1]:,}.")
    frame = with_names(refreshed(frame), stata_names(frame.columns))
    columns, value_labels, formats, lettered = {}, {}, {}, letters_of(frame)
    for name, column in frame.items():
        pairs = about(frame, "value_labels").get(name, [])
        labels = {code: label for code, label in pairs if type(code) is int and abs(code) <= LONG}
        display = about(frame, "formats").get(name, "")
        if column.dtype == object:
            column = column.convert_dtypes()
        if isinstance(column.dtype, pd.CategoricalDtype):
            column, labels = _coded(column, labels)
        elif column.dtype.kind == "M":
            column, formats[name] = as_counts(column, display)
        elif display and column.dtype.kind in "iuf":
            formats[name] = display
        columns[name] = _typed(column.reset_index(drop=True), name)
        if name in lettered and columns[name].dtype.kind == "i":
            # pyreadstat misreads a `.` that follows a letter in a column of integers.
            columns[name] = pd.Series(columns[name].to_numpy(float, na_value=np.nan))
        for letter, label in about(frame, "letter_labels").get(name, {}).items():
            if letter_number(letter) <= LAST_LETTER:
                labels[LONG + 1 + letter_number(letter)] = label
        if labels and columns[name].dtype.kind in "if":
            value_labels[name] = labels
    described = about(frame, "variable_labels")
    try:
        writer = stata_writer()(
            path,
            pd.DataFrame(columns),
            write_index=False,
            variable_labels={n: described[n][:LONGEST_LABEL] for n in columns if n in described},
            value_labels=value_labels,
            version=118,
        )
        # pandas takes neither formats nor lettered missing values, so they go in once it is ready.
        for name, display in formats.items():
            writer.fmtlist[list(columns).index(name)] = display
        for name, letters in lettered.items():
            if columns[name].dtype.kind == "f":
                writer.data[name] = _lettered(writer.data[name].to_numpy(), letters)
        writer.write_file()
    except (ValueError, NotImplementedError) as error:
        raise DataError(f"Stata cannot hold the table: {' '.join(str(error).split())}") from None


def _lettered(stored: np.ndarray, letters: Letters) -> np.ndarray:
    """Stata's doubles, with the lettered missing values. SAS's `._` stays a plain `.`."""
    missing = (DOT_BITS + LETTER_BITS * letters.astype(np.int64)).view(np.float64)
    return np.where((letters > 0) & (letters <= LAST_LETTER), missing, stored)


def _coded(column: pd.Series, labels: dict[int, str]) -> tuple[pd.Series, dict[int, str]]:
    """Categories by the codes that their file gave them, or else numbered from 1."""
    levels = column.cat.categories
    if levels.dtype.kind in "biuf":
        return column.astype(object).infer_objects(), labels
    codes = {label: code for code, label in labels.items()}
    if any(list(labels.values()).count(level) != 1 for level in levels):
        labels = {code: str(level) for code, level in enumerate(levels, 1)}
        return (column.cat.codes.astype("int32") + 1).where(column.notna()), labels
    return column.astype(object).map(codes).astype(float), labels


def _typed(column: pd.Series, name: str) -> pd.Series:
    """The smallest type that loses nothing. Ids too long for a double become text."""
    if column.dtype == object:
        column = column.convert_dtypes()
    values = column.dropna()
    is_long = column.dtype.kind in "iu" and not values.between(-EXACT, EXACT).all()
    if is_long or not (column.dtype.kind in "biuf" or values.empty):
        return column.astype(object).map(str).where(column.notna(), "").astype(object)
    numbers = column.to_numpy(float, na_value=np.nan)
    seen = numbers[~np.isnan(numbers)]
    if not (np.abs(seen) < 8.988e307).all():
        raise DataError(f"{name!r} has an infinite value, which Stata cannot hold. Correct it.")
    if len(seen) and (seen == seen.round()).all():
        for kind, largest in ("Int8", 100), ("Int16", 32_740), ("Int32", LONG):
            if np.abs(seen).max() <= largest:
                return pd.Series(numbers).astype(kind)
    return pd.Series(numbers)
