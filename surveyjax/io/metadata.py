"""What a file said about its table: labels, the reader's notes, and the columns left unread.

It travels in `frame.attrs["surveyjax"]`, as JSON's types, so that it survives copies and Parquet.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

KEY = "surveyjax"
BY_COLUMN = ("notes", "variable_labels", "value_labels")


class About(dict[str, Any]):
    """Any of these entries. Treat it as frozen.

    notes: by column, sentences on how it was read; under "", those on the whole file.
    variable_labels: by column, its description.
    value_labels: by column, pairs of a code and its label.
    unread: for a wide file, what `reading.unread_columns` needs to fetch the rest.
    """

    def __deepcopy__(self, memo: Any) -> "About":
        return self  # pandas copies attrs deeply in every operation


def about(frame: pd.DataFrame, entry: str) -> Mapping[str, Any]:
    found = frame.attrs.get(KEY)
    return found.get(entry, {}) if isinstance(found, dict) else {}


def describe(frame: pd.DataFrame, **entries: Mapping[str, Any]) -> pd.DataFrame:
    """Set entries on a frame of our own. An empty one is removed."""
    merged = {**frame.attrs.pop(KEY, {}), **entries}
    if kept := About({entry: value for entry, value in merged.items() if value}):
        frame.attrs[KEY] = kept
    return frame


def renamed(frame: pd.DataFrame, names: Mapping[Any, Any]) -> pd.DataFrame:
    """The frame with columns renamed, along with their labels and notes."""
    entries = {
        entry: {names.get(name, name): value for name, value in about(frame, entry).items()}
        for entry in BY_COLUMN
    }
    return describe(frame.rename(columns=names), **entries)


def unread_names(frame: pd.DataFrame) -> list[str]:
    """The columns that stayed in a wide file, which only a frame of all its rows can take."""
    unread = about(frame, "unread")
    return unread["names"] if unread and unread["rows"] == len(frame) else []
