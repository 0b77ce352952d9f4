"""Keeping what a file said true of a table that its user has since filtered, sorted or edited.

A labelled table remembers its `Origin`. Its rows are traced back to that, which shows whether a
column was recoded, and where categories and dates, which cannot carry them, had `.a` to `.z`.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from surveyjax.compat import PANDAS_COPIES_ON_WRITE
from surveyjax.io.labels import Labels, as_codes
from surveyjax.io.letters import Letters, can_carry, letters_in, with_letters
from surveyjax.io.metadata import KEY, About, Origin, about, describe, origin_of

MOST_WITNESSES = 30  # columns that are remembered only to tell rows apart
MOSTLY = 0.95


class Trace(NamedTuple):
    """Each row's place in the origin, and whether it could be no other row."""

    places: np.ndarray
    is_certain: np.ndarray


def anchored(frame: pd.DataFrame, letters: Mapping[str, Letters]) -> pd.DataFrame:
    """Make a frame of our own its own origin, with these lettered missing values by position."""
    names = _single_names(frame)
    letters = {
        name: letters[name] * frame[name].isna().to_numpy() for name in letters & names.keys()
    }
    letters = {name: column for name, column in letters.items() if column.any()}
    for name, column in letters.items():
        if can_carry(frame[name]):
            frame[name] = with_letters(frame[name], column)
    watched = {*letters, *about(frame, "value_labels"), *about(frame, "formats")} & names.keys()
    if watched or origin_of(frame):
        witnesses = [name for name in names if name not in watched][:MOST_WITNESSES]
        table = frame[[*sorted(watched), *witnesses]].copy(deep=not PANDAS_COPIES_ON_WRITE)
        table.attrs = {}
        frame.attrs[KEY] = entries = About(frame.attrs.get(KEY, {}))
        entries.origin = Origin(table, letters) if watched else None
    return frame


def refreshed(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame as its own origin, without the labels and formats of columns since recoded."""
    if (origin := origin_of(frame)) is None:
        return frame
    trace = _trace(frame, origin.table)
    names = _single_names(frame).keys() & set(origin.table.columns)
    all_labels = about(frame, "value_labels")
    recoded = {
        name
        for name in names & {*all_labels, *about(frame, "formats")}
        if _is_recoded(frame[name], origin.table[name], dict(all_labels.get(name, [])), trace)
    }
    entries = {
        entry: {name: value for name, value in about(frame, entry).items() if name not in recoded}
        for entry in ("value_labels", "formats")
    }
    is_unsure = np.ones(len(frame), bool) if trace is None else ~trace.is_certain
    entries["lost_letters"] = dict(about(frame, "lost_letters")) | {
        name: True
        for name in sorted(names & origin.letters.keys())
        if not can_carry(frame[name]) and frame[name].isna().to_numpy()[is_unsure].any()
    }
    letters = _letters(frame, origin, trace)
    return anchored(describe(frame.copy(deep=False), **entries), letters)


def letters_of(frame: pd.DataFrame) -> dict[str, Letters]:
    """The lettered missing values of each column that has any. Untraced rows have none."""
    origin = origin_of(frame)
    trace = _trace(frame, origin.table) if origin and origin.letters else None
    return _letters(frame, origin, trace)


def _letters(frame: pd.DataFrame, origin: Origin | None, trace: Trace | None) -> dict[str, Letters]:
    letters = {}
    for name in _single_names(frame):
        if can_carry(column := frame[name]):
            if column.hasnans:
                letters[name] = letters_in(column)
        elif origin and trace and name in origin.letters:
            is_known = trace.is_certain & column.isna().to_numpy()
            letters[name] = origin.letters[name][trace.places] * is_known
    return {name: column for name, column in letters.items() if column.any()}


def _single_names(frame: pd.DataFrame) -> dict[str, None]:
    single = frame.columns[~frame.columns.duplicated(keep=False)]
    return dict.fromkeys(name for name in single if isinstance(name, str))


def _trace(frame: pd.DataFrame, table: pd.DataFrame) -> Trace | None:
    """The rows by their index, or else by a column of ids, if the other columns bear that out."""
    shared = [name for name in _single_names(frame) if name in table.columns]
    for key, places in _guesses(frame, table, shared):
        if not len(places) or places.min() < 0:
            continue
        others = [name for name in shared if name != key]
        changes = {name: _changes(frame[name], table[name].take(places)) for name in others}
        # A cell that was only emptied says nothing against the guess.
        against = [name for name in others if frame[name].notna().to_numpy()[changes[name]].any()]
        if others and not against:
            return Trace(places, np.ones(len(frame), bool))
        same = [name for name in others if not changes[name].any() and table[name].nunique() > 1]
        if same and (key is None or len(same) >= len(against)):
            is_repeated = table.duplicated([*same, key] if key else same, keep=False).to_numpy()
            if len(same) >= len(against) or not is_repeated.any():
                return Trace(places, ~is_repeated[places])
    return None


def _guesses(
    frame: pd.DataFrame, table: pd.DataFrame, shared: list[str]
) -> Iterator[tuple[str | None, np.ndarray]]:
    """Places in the table, each with the column that suggests them, or None for the index."""
    if frame.index.equals(table.index):
        yield None, np.arange(len(frame))
    elif table.index.is_unique and table.index.nlevels == frame.index.nlevels:
        yield None, table.index.get_indexer(frame.index)
    for name in [*shared, *(level for level in frame.index.names if level in table.columns)]:
        ids = frame[name] if name in shared else frame.index.get_level_values(name)
        if table[name].head(1000).is_unique and (known := pd.Index(table[name])).is_unique:
            yield name, known.get_indexer(ids)


def _changes(now: pd.Series, before: pd.Series) -> np.ndarray:
    if now.dtype != before.dtype:
        now, before = now.astype(object), before.astype(object)
    elif isinstance(now.dtype, np.dtype) and now.dtype.kind in "biuf":
        first, second = now.to_numpy(), before.to_numpy()
        return (first != second) & ~(np.isnan(first) & np.isnan(second))
    codes, _ = pd.factorize(pd.concat([now, before], ignore_index=True))
    return codes[: len(now)] != codes[len(now) :]


def _is_recoded(
    column: pd.Series, original: pd.Series, labels: Labels, trace: Trace | None
) -> bool:
    """Whether its numbers have changed their meaning. Cells may be emptied, filled or corrected."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        if not pd.api.types.is_numeric_dtype(column.cat.categories):
            return False  # categories name themselves
        column = column.astype(float)
    now, before = as_codes(column, {}), as_codes(original, labels)
    if now is None or before is None:
        return now is not None
    codes = [code for code in labels if not isinstance(code, str)]
    if trace is None:
        return _looks_recoded(now[~np.isnan(now)], before, codes, len(now) == len(before))
    before = before[trace.places]
    both = ~np.isnan(now) & ~np.isnan(before)
    is_changed = pd.Series(~np.isclose(now[both], before[both], rtol=1e-6, atol=0))
    if not is_changed.any():
        return False
    by_code = is_changed.groupby(before[both]).mean()
    return bool(is_changed.mean() > 0.5 or (by_code[by_code.index.isin(codes)] > 0.5).any())


def _looks_recoded(now: np.ndarray, before: np.ndarray, codes: list[float], is_whole: bool) -> bool:
    """Without the rows: a labelled scale has new values, or a code has gained rows from another."""
    before = before[~np.isnan(before)]
    was_scale = np.isin(before, codes).sum() >= MOSTLY * len(before)
    if was_scale and not np.isin(now, np.union1d(before, codes)).all():
        return True
    counts = [
        pd.Series(values).value_counts().reindex(codes, fill_value=0) for values in (now, before)
    ]
    return is_whole and len(now) <= len(before) and bool((counts[0] > counts[1]).any())
