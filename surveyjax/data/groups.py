"""Groups of rows, by the values of one column or several."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.patterns import members_by_code
from surveyjax.data.crossing import crossed
from surveyjax.data.survey import Survey
from surveyjax.errors import listing
from surveyjax.io.names import listed

By = str | Sequence[str] | None
Key = tuple[Hashable, ...]  # a group's value in each column
MOST_GROUPS = 1000


class Groups(NamedTuple):
    """Each row's place among the sorted `keys`, which hold values of the `columns`."""

    codes: np.ndarray
    keys: tuple[Key, ...]
    columns: tuple[str, ...]

    @classmethod
    def of(cls, survey: Survey, by: By, most: int | None = MOST_GROUPS) -> "Groups":
        """The groups of a survey's kept rows. Rows in no group are dropped."""
        names = group_columns(by)
        if not names:
            return cls(np.zeros(len(survey), dtype=int), ((),), ())
        survey.drop_empty(names)
        survey.screen_for_codes(name for name in names if name not in survey.design_columns.names)
        groups = cls.of_columns({name: survey.column(name)[survey.kept] for name in names})
        if most is not None and len(groups.keys) > most:
            raise survey.error(
                f"{listing(names)} makes {len(groups.keys):,} groups, and the limit is {most:,}. "
                "Group by a coarser column."
            )
        return groups

    @classmethod
    def of_columns(cls, columns: Mapping[str, pd.Series]) -> "Groups":
        """The groups of columns that have no empty cell. Categories keep their own order.

        >>> Groups.of_columns({"a": pd.Series([2, 1, 2]), "b": pd.Series(list("xyx"))})
        Groups(codes=array([1, 0, 1]), keys=((1, 'y'), (2, 'x')), columns=('a', 'b'))
        """
        if not columns:
            return cls(np.asarray(0), ((),), ())
        rows = len(next(iter(columns.values())))
        codes = crossed(np.zeros(rows, int), columns.values())
        firsts = np.empty(codes.max(initial=-1) + 1, int)
        firsts[codes[::-1]] = np.arange(rows)[::-1]
        keys = zip(*(column.take(firsts).tolist() for column in columns.values()), strict=True)
        return cls(codes, tuple(keys), tuple(columns))

    @property
    def labels(self) -> tuple[str, ...]:
        """Each group in words, as in "2,north"."""
        return tuple(",".join(str(as_written(value)) for value in key) for key in self.keys)

    @property
    def dummies(self) -> np.ndarray:
        """One column for each group but the first."""
        return 1.0 * (self.codes[:, None] == np.arange(1, len(self.keys)))

    def members(self) -> dict[Key, np.ndarray]:
        """The positions of each group's rows."""
        return dict(zip(self.keys, members_by_code(self.codes, len(self.keys)), strict=True))

    def coded_as(self, other: "Groups") -> np.ndarray:
        """Each row's place among another survey's groups, or −1 where that lacks its group."""
        places = {key: place for place, key in enumerate(other.keys)}
        return np.array([places.get(key, -1) for key in self.keys])[self.codes]


def group_columns(by: By) -> list[str]:
    return [] if by is None else list(dict.fromkeys(listed(by)))


def label(key: Key) -> str:
    return " ".join(str(as_written(value)) for value in key)


def in_groups(keys: list[Key]) -> str:
    return "" if keys == [()] else f" in {listing(list(map(label, keys)))}"


def as_written(value: Hashable) -> Hashable:
    """A group's value as people write it: a year that was stored as 1980.0 is 1980."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value
