"""What a file said about its table: labels, the reader's notes, and the columns left unread.

It travels in `frame.attrs["surveyjax"]`, as JSON's types, so that it survives copies and Parquet.
Only the `Origin` stays in memory.
"""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from surveyjax.io.letters import Letters

KEY = "surveyjax"
BY_COLUMN = ("notes", "variable_labels", "value_labels", "letter_labels", "formats", "lost_letters")


class Origin(NamedTuple):
    """Some columns of a table as they were when its labels held, and their `.a` to `.z`."""

    table: pd.DataFrame
    letters: dict[str, Letters]


class About(dict[str, Any]):
    """What is known of a table, in any of these entries. Treat it as frozen.

    notes: by column, sentences on how it was read; under "", those on the whole file.
    variable_labels: by column, its description.
    value_labels: by column, pairs of a code and its label.
    letter_labels: by column, the labels of its lettered missing values, by letter.
    formats: by column, Stata's display format of a date.
    lost_letters: the columns whose lettered missing values could not be traced to their rows.
    as_codes: set if the user asked for codes in place of labels.
    unread: for a wide file, what `read.unread_columns` needs to fetch the rest; for one of
        its implicates, also the `places` of that one's rows.
    """

    origin: Origin | None = None

    def __deepcopy__(self, memo: object) -> "About":
        return self  # pandas copies attrs deeply in every operation


def about(frame: pd.DataFrame, entry: str) -> Mapping[str, Any]:
    entries = frame.attrs.get(KEY)
    return entries.get(entry, {}) if isinstance(entries, dict) else {}


def origin_of(frame: pd.DataFrame) -> Origin | None:
    entries = frame.attrs.get(KEY)
    return entries.origin if isinstance(entries, About) else None


def describe(frame: pd.DataFrame, **entries: Mapping[str, Any]) -> pd.DataFrame:
    """Set entries on a frame of our own. An empty one is removed."""
    origin, merged = origin_of(frame), {**frame.attrs.pop(KEY, {}), **entries}
    kept = About({entry: value for entry, value in merged.items() if value})
    kept.origin = origin
    if kept or origin:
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
    frame = describe(frame.rename(columns=names), **by_column([frame], sources))
    if origin := origin_of(frame):
        kept = {old: new for new, old in sources.items() if old in origin.table.columns}
        letters = {kept[old]: column for old, column in origin.letters.items() if old in kept}
        frame.attrs[KEY].origin = Origin(origin.table[list(kept)].rename(columns=kept), letters)
    return frame


def all_names(frame: pd.DataFrame) -> list[Any]:
    """The frame's columns, and then those that it can still fetch from a wide file."""
    return [*frame.columns, *unread_names(frame)]


def unread_names(frame: pd.DataFrame) -> list[str]:
    """The columns that stayed in a wide file, which only a frame of all its rows can take."""
    unread = about(frame, "unread")
    return unread["names"] if unread and unread["rows"] == len(frame) else []
