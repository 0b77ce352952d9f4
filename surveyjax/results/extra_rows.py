"""The rows that a user adds to a table's footer, such as "Controls: yes"."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from surveyjax.errors import DataError, listing, suggest
from surveyjax.io.names import listed
from surveyjax.results import footers
from surveyjax.results.side_by_side import SideBySide

Indicate = str | Mapping[str, str | Sequence[str]]
Rows = Mapping[str, object]
LEVEL = re.compile(r"(\[((?!\]:).)*\]|::[^:]*)(?=:|$)")  # the second is pyfixest's
CATEGORY = re.compile(r"\bC\(([^(),]+)(,[^:]*)?\)")


def indicated(
    columns: SideBySide, indicate: Indicate | None, is_chosen: bool
) -> tuple[SideBySide, dict[str, list[object]]]:
    """The columns without the terms that `indicate` stands for, and the rows that say who has them.

    `is_chosen` says that the user picked the terms shown.
    """
    if indicate is None:
        return columns, {}
    if not isinstance(indicate, str | Mapping):
        raise DataError('indicate must be a label, or a mapping such as {"Years": "C(year)"}.')
    if isinstance(indicate, str):
        if not is_chosen:
            raise DataError(f"indicate={indicate!r} stands for what terms= leaves out. Give terms.")
        if mixed := [title for title, own in columns.footers.items() if footers.MIXED in own]:
            raise DataError(
                f"indicate={indicate!r} cannot tell controls from the other parameters of "
                f"{listing(mixed)}. Name them, as in indicate={{{indicate!r}: ['age', 'size']}}, "
                "or give the row with rows=."
            )
        shown = {*columns.terms, "Intercept"}
        return columns, {
            indicate: [
                bool({*table.index, *_absorbed(columns.footers[title])} - shown)
                for title, table in columns.tables.items()
            ]
        }
    held = [
        set[str]().union(
            *map(_names, table.index), *map(_effects, _absorbed(columns.footers[title]))
        )
        for title, table in columns.tables.items()
    ]
    known, hidden, rows = set[str]().union(*held), set[str](), dict[str, list[object]]()
    for label, names in indicate.items():
        given = list(map(str, listed(names)))
        if not (wanted := set(map(_wanted, given))):
            raise DataError(f"indicate gives no terms for {label!r}.")
        if strays := sorted(wanted - known):
            hint = suggest(strays[0], sorted(known))
            raise DataError(f"indicate names {strays[0]!r}, which no fit has. {hint}")
        if levels := [name for name in given if LEVEL.search(name)]:
            raise DataError(f"indicate takes whole terms such as C(year), not {levels[0]!r}.")
        rows[str(label)] = [wanted <= own or ("some" if wanted & own else False) for own in held]
        hidden |= wanted
    kept = tuple(term for term in columns.terms if not _names(term) & hidden)
    if is_chosen and (both := [term for term in columns.terms if term not in kept]):
        raise DataError(f"terms shows {listing(both)}, which indicate would hide. Drop one.")
    return replace(columns, terms=kept), rows


def own_rows(rows: Rows | None, titles: Sequence[str]) -> dict[str, list[object]]:
    """Each row with a value for every column. A single value serves them all."""
    if not isinstance(rows, Mapping | None):
        raise DataError('rows must map labels to values, such as {"Sample": ["All", "Men"]}.')
    filled, width = {}, len(titles)
    for label, given in (rows or {}).items():
        if isinstance(given, Mapping | set):
            raise DataError(f"rows must list the values of {label!r} in the columns' order.")
        if isinstance(given, pd.Series) and {*(index := given.index.map(str))} & {*titles}:
            if sorted(index) != sorted(titles):
                raise DataError(
                    f"rows must give {label!r} one value for each of {listing(titles)}."
                )
            given = given.set_axis(index).loc[list(titles)]
        is_many = isinstance(given, Iterable) and not isinstance(given, str)
        filled[str(label)] = values = list(given) if is_many else [given] * width  # type: ignore[call-overload]
        if len(values) != width:
            raise DataError(f"rows gives {label!r} {len(values)} values, for {width} columns.")
    return filled


def chosen_footer(footer: bool | str | Sequence[str], columns: SideBySide) -> tuple[str, ...]:
    known = footers.labels_in(columns.footers)
    if isinstance(footer, bool):
        return known if footer else ()
    for label in listed(footer):
        if label not in known:
            raise DataError(f"footer names {label!r}, which no fit has. {suggest(label, known)}")
    return tuple(listed(footer))


def _variable(term: str) -> str:
    """A term without its level, however a library writes it.

    >>> [_variable(term) for term in ("C(year)[T.1981]", "year::1981", "C(sex)[T.2]:age")]
    ['year', 'year', 'sex:age']
    """
    return CATEGORY.sub(r"\1", LEVEL.sub("", term))


def _wanted(name: str) -> str:
    """`C(year)` asks for the years' dummies, and `year` for any term in it."""
    return f"C({_variable(name)})" if CATEGORY.search(name) else name


def _names(term: str) -> set[str]:
    """Those by which `indicate` can ask for a term. A trend is no set of dummies."""
    return _effects(_variable(term)) if LEVEL.search(term) else {_variable(term)}


def _effects(variable: str) -> set[str]:
    return {variable, f"C({variable})"}


def _absorbed(footer: footers.Footer) -> list[str]:
    return list(filter(None, str(footer.get(footers.ABSORBED, "")).split(", ")))
