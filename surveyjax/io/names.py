"""Matching columns and categories whose spellings differ only in case or spacing."""

import fnmatch
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from surveyjax.errors import DataError, suggest

# In a formula: a name in backticks or quotes, or a bare one that is not called.
WORD = re.compile(r"`([^`]+)`|\"([^\"]+)\"|'([^']+)'|\b([^\W\d]\w*)\b(?!\()")


def plain(text: object) -> str:
    """What is left of a name without its letter case, stray spaces and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).casefold().split())


def match_name(name: Any, known: Collection[Any]) -> Any:
    """The name itself if it is known, else its only other spelling there, else None."""
    if name in known:
        return name
    wanted = plain(name)
    alike = {other for other in known if isinstance(other, str) and plain(other) == wanted}
    return alike.pop() if len(alike) == 1 else None


def matches_pattern(name: object, pattern: str) -> bool:
    """Whether a name fits a pattern with `*`, `?` or `[...]`, in any letter case."""
    return fnmatch.fnmatchcase(plain(name), plain(pattern))


def require_name(option: str, name: Any, known: Collection[Any]) -> Any:
    """The column that `match_name` finds for a name given in `option`."""
    if (column := match_name(name, known)) is None:
        raise DataError(f"{option} names {name!r}, not a column. {suggest(name, known)}")
    return column


def select(frame: pd.DataFrame, names: Iterable[str | None]) -> pd.DataFrame:
    """Those of the named columns that the frame has, in any spelling, and each once."""
    spelt = (match_name(name, frame.columns) for name in names if name is not None)
    return frame[list(dict.fromkeys(name for name in spelt if name is not None))]


def words_in(arguments: object) -> Iterator[str]:
    """Whatever could be a column's name in formulas and names, or in collections of them."""
    if isinstance(arguments, str):
        yield arguments
        yield from ("".join(groups) for groups in WORD.findall(arguments))
    elif isinstance(arguments, Mapping):
        yield from words_in(list(arguments.items()))
    elif isinstance(arguments, list | tuple | set):
        for argument in arguments:
            yield from words_in(argument)


def listed(value: Any) -> list[Any]:
    """An option that takes one item or several, as a list."""
    return list(value) if pd.api.types.is_list_like(value) else [value]
