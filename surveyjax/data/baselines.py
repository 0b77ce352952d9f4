"""The groups that others are compared with, as the option `against` names them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from surveyjax.data.groups import Key, as_written, label
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, InferenceWarning, listing, suggest
from surveyjax.io.names import listed

Against = Hashable | Sequence[Hashable] | Mapping[str, Hashable]


def read_against(against: Any, by: Sequence[str]) -> dict[str, Hashable]:
    """The values of the group to compare with, by column. Other columns are each group's own."""
    if against is None:
        return {}
    if not by:
        raise DataError("against names the group that the others are compared with. Pass by too.")
    if not isinstance(against, Mapping):
        if len(values := listed(against)) != len(by):
            raise DataError(
                f"against={against!r} must have a value for each of {listing(by)}, to compare all "
                f"groups with one. To compare within the other columns, pass "
                f"against={{{by[0]!r}: ...}}."
            )
        against = dict(zip(by, values, strict=True))
    if (
        not against
        or set(against) - set(by)
        or any(map(pd.api.types.is_list_like, against.values()))
    ):
        raise DataError(f"against={against!r} must give one value for some of by: {listing(by)}.")
    return dict(against)


def words_against(against: Mapping[str, Hashable]) -> str:
    return ", ".join(f"{column} {as_written(value)}" for column, value in against.items())


def baselines(
    against: Mapping[str, Hashable], by: Sequence[str], keys: Sequence[Key], survey: Survey
) -> dict[Key, Key]:
    """For each group that has another to be compared with, the key of that one."""
    fixed = {
        place: _named(against[column], [key[place] for key in keys], column, survey)
        for place, column in enumerate(by)
        if column in against
    }
    bases = {key: tuple(fixed.get(n, own) for n, own in enumerate(key)) for key in keys}
    pairs = {key: base for key, base in bases.items() if key != base and base in bases}
    words = words_against(against)
    if not pairs:
        raise DataError(f"No other group can be compared with {words}. Check against and by.")
    if lacking := [label(key) for key, base in bases.items() if base not in bases]:
        survey.log.warn(
            InferenceWarning,
            f"These groups have none to be compared with at {words}, and are left out: "
            f"{listing(lacking)}.",
        )
    return pairs


def _named(value: Hashable, levels: list[Hashable], column: str, survey: Survey) -> Hashable:
    """The level that is the value, is written like it, or has it as its code in the file."""
    known = {str(as_written(level)): level for level in levels}
    for wanted in (value, survey.labels(column).get(value, value)):
        for text, level in known.items():
            if level == wanted or str(wanted) in (text, text.removesuffix(" 00:00:00")):
                return level
    raise DataError(
        f"against names {value!r}, but {column!r} has no such group. {suggest(value, known)}"
    )
