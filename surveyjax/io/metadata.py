"""What a file said about its table: labels, the reader's notes, and the columns left unread.

It travels in `frame.attrs["surveyjax"]`, as JSON's types, so that it survives copies and Parquet.
"""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

KEY = "surveyjax"
BY_COLUMN = ("notes", "variable_labels", "value_labels")


class About(dict[str, Any]):
    """What is known of a table, in any of these entries. Treat it as frozen.

    notes: by column, sentences on how it was read; under "", those on the whole file.
    variable_labels: by column, its description.
    value_labels: by column, pairs of a code and its label.
    as_codes: set if the user asked for codes in place of labels.
    unread: for a wide file, what `read.unread_columns` needs to fetch the rest.
    """

    def __deepcopy__(self, memo: object) -> "About":
        return self  # pandas copies attrs deeply in every operation


def about(frame: pd.DataFrame, entry: str) -> Mapping[str, Any]:
    entries = frame.attrs.get(KEY)
    return entries.get(entry, {}) if isinstance(entries, dict) else {}


def describe(frame: pd.DataFrame, **entries: Mapping[str, Any]) -> pd.DataFrame:
    """Set entries on a frame of our own. An empty one is removed."""
    merged = {**frame.attrs.pop(KEY, {}), **entries}
    if kept := About({entry: value for entry, value in merged.items() if value}):
        frame.attrs[KEY] = kept
    return frame


def by_column(
    frames: Sequence[pd.DataFrame], sources: Mapping[str, str]
) -> dict[str, dict[str, Any]]:
    """The frames' labels and notes for a new table. `sources` gives each new name's old one."""
    entries = {}
    for entry in BY_COLUMN:
        known = ChainMap(*(dict(about(frame, entry)) for frame in frames))
        entries[entry] = {new: known[old] for new, old in sources.items() if old in known}
    return entries


def renamed(frame: pd.DataFrame, names: Mapping[str, str]) -> pd.DataFrame:
    """The frame with columns renamed, along with their labels and notes."""
    sources = {names.get(name, name): name for name in ["", *frame.columns]}
    return describe(frame.rename(columns=names), **by_column([frame], sources))


def unread_names(frame: pd.DataFrame) -> list[str]:
    """The columns that stayed in a wide file, which only a frame of all its rows can take."""
    unread = about(frame, "unread")
    return unread["names"] if unread and unread["rows"] == len(frame) else []
