"""Splitting a job's tables into the groups of `by`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from surveyjax.data.groups import Groups, Key
from surveyjax.errors import DataError, listing, suggest
from surveyjax.io.origin import refreshed
from surveyjax.io.read.frames import with_levels


def as_names(option: str, value: object) -> list[str]:
    names = [] if value is None else [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise DataError(f"{option} must be a name or a list of names, not {value!r}.")
    return list(dict.fromkeys(names))


def choose_tables(tables: Sequence[str], split: list[str]) -> list[str]:
    """The names of the table arguments that are split."""
    if not tables:
        raise DataError(
            "by needs a table to split, given as a DataFrame or a file. A table that an earlier "
            "step makes cannot be split."
        )
    for name in split:
        if name not in tables:
            raise DataError(f"split: {name!r} is not a table of the job. {suggest(name, tables)}")
    return split or list(tables)


def split_table(
    table: pd.DataFrame, name: str, by: list[str]
) -> tuple[dict[Key, pd.DataFrame], int]:
    """The rows of each group, with their index, and how many rows belong to none."""
    columns = with_levels(table, by)
    for column in by:
        if column not in columns:
            raise DataError(
                f"by: {name} has no column {column!r}. {suggest(column, table.columns)} To give "
                "every group the whole of one table, name the others in split."
            )
    if not columns[by].notna().all(axis=1).any():
        raise DataError(f"by: no row of {name} has a value of {listing(by)}.")
    pieces = {key: refreshed(table.iloc[own]) for key, own in group_rows(columns, by).items()}
    return pieces, len(table) - sum(map(len, pieces.values()))


def group_rows(table: pd.DataFrame, by: list[str]) -> dict[Key, np.ndarray]:
    rows = np.flatnonzero(table[by].notna().all(axis=1))
    groups = Groups.of_columns({column: table[column].iloc[rows] for column in by})
    return {key: rows[own] for key, own in groups.members().items()}
