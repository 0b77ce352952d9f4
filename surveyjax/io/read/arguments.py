"""A job's data argument as a table, with only the needed columns of a wide file."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from surveyjax.errors import DataError, listing
from surveyjax.io.metadata import about, describe, renamed
from surveyjax.io.names import plain, words_in
from surveyjax.io.origin import refreshed
from surveyjax.io.read.frames import from_library, with_levels
from surveyjax.io.read.reader import fulfil, request_for
from surveyjax.io.read.request import WIDE

Data: TypeAlias = pd.DataFrame | str | os.PathLike[str]


@dataclass(frozen=True)
class Source(os.PathLike[str]):
    """A path with options of `read`, as a config gives it."""

    path: Path
    options: dict[str, object] = field(default_factory=dict)

    def __fspath__(self) -> str:
        return str(self.path)


def as_frame(
    data: Data, label: str, needs: object = None, whole: bool = False, missing: object = None
) -> pd.DataFrame:
    """The table that a data argument stands for.

    `needs` holds the job's formulas and names, in any nesting. Columns take their spelling from
    it, and unless `whole` is set, a wide file's other columns are left for `unread_columns`.
    Named index levels serve as columns; for a job that takes every column, only those it names.
    `missing` is the job's own.
    """
    words = list(dict.fromkeys(words_in(needs)))
    if isinstance(data, str | os.PathLike):
        options = data.options if isinstance(data, Source) else {}
        request = request_for(data, options)
        request.job_codes = missing if isinstance(missing, Mapping) else {}
        if needs is not None and not whole:
            request.needs = frozenset(map(plain, [*words, "year"]))  # plots look for a year
        data = fulfil(request)
        if request.needs and request.columns is None and len(request.names) > WIDE:
            unread = {
                "path": str(request.path.resolve()),
                "options": ({"decimal": ","} if request.shows_commas else {}) | options,
                "stamp": _stamp(request.path),
                "rows": len(data),
                "names": [name for name in request.names if name not in data.columns],
            }
            describe(data, unread=unread)
    elif isinstance(data, pd.DataFrame):
        data = with_levels(refreshed(data), words if whole or needs is None else None)
    elif (converted := from_library(data)) is not None:
        data = converted
    else:
        raise DataError(f"{label} must be a DataFrame or a path, not {type(data).__name__}.")
    return _spelt_as(data, words) if words else data


def unread_columns(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """More columns of the wide file that the frame came from, which must not have changed."""
    unread = about(frame, "unread")
    path = Path(unread["path"])
    if not path.is_file() or _stamp(path) != unread["stamp"]:
        raise DataError(
            f"{listing([repr(name) for name in names])} stayed unread in the wide file {path}, "
            "which has since moved or changed. Fit again on sj.read(path, columns=[...]), with "
            "every column that later analyses need."
        )
    columns = fulfil(request_for(path, unread["options"] | {"columns": names}))
    return refreshed(columns.iloc[unread["places"]]) if "places" in unread else columns


def _stamp(path: Path) -> str:
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns}"


def _spelt_as(frame: pd.DataFrame, words: list[str]) -> pd.DataFrame:
    by_plain = defaultdict(list)
    for name in frame.columns:
        if isinstance(name, str):
            by_plain[plain(name)].append(name)
    names: dict[str, str] = {}
    for word in words:
        alike = by_plain.get(plain(word), [])
        if len(alike) == 1 and alike[0] not in words:
            names.setdefault(alike[0], word)
    return renamed(frame, names) if names else frame
