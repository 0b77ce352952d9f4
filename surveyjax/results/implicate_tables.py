"""One table from those of several implicates."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from estimators.pooling import Rubin
from surveyjax.data.implicates import ImplicateRows
from surveyjax.errors import DataError, listing
from surveyjax.io.write.summary import NotedData, NotedTable, noted, noted_data
from surveyjax.results.estimates import critical_value, term_name
from surveyjax.results.implicate_reports import merged, noun
from surveyjax.results.inequality import with_estimates
from surveyjax.results.inequality_table import FiguresTable, InequalityTable, least_df

Labels = Sequence[Hashable]
POOLED = "Pooled over {m} {noun}s by Rubin's rules; fmi is the fraction of missing information."
SPREADS = ("se", "sd")


def has_errors(value: object) -> bool:
    """Whether it is a table of estimates with their standard errors."""
    return isinstance(value, pd.DataFrame) and "estimate" in value and _spread(value) is not None


def is_same(first: Any, other: Any) -> bool:
    if isinstance(first, pd.DataFrame | pd.Series):
        return first.equals(other)
    return isinstance(first, str | int | float | tuple | None) and first == other


def places_in_each(indexes: Sequence[pd.Index], labels: Labels, part: str) -> list[np.ndarray]:
    """Where the first index's entries are in each, which must all have the same ones."""
    first = indexes[0]
    if all(first.equals(index) for index in indexes):
        return [np.arange(len(first))] * len(indexes)
    every = dict.fromkeys(entry for index in indexes for entry in index)
    for label, index in zip(labels, indexes, strict=True):
        if lacking := [term_name(entry) for entry in every if entry not in index]:
            raise DataError(
                f"{noun(labels).capitalize()} {label} lacks the {part} {listing(lacking)}, which "
                "others have, so they cannot be pooled. A category or group must appear in every "
                f"{noun(labels)}: merge a rare one with another. Cut a continuous column at the "
                "same points in all."
            )
    return [index.get_indexer(first) for index in indexes]


def pool_tables(
    tables: Sequence[pd.DataFrame],
    labels: Labels,
    alpha: float,
    df: float = np.inf,
    is_share: bool = False,
) -> NotedTable:
    """Estimates and their errors by Rubin's rules, row by row. Other numbers are averaged.

    `df` is that of complete data, for tables that do not give their own.
    """
    pooled, spread = _mean(aligned := _aligned(tables, labels)), _spread(tables[0])
    rubin = _pool_errors(pooled, aligned)["estimate"]
    freedom = rubin.mitools_df(min(least_df(table, df) for table in tables))
    pooled["estimate"] = rubin.estimate
    notes = [POOLED.format(m=len(tables), noun=noun(labels)), *_notes(tables, labels)]
    if isinstance(first := tables[0], InequalityTable):
        unseen = [
            pd.DataFrame(getattr(each, "unseen", 0.0), each.index, [0, 1]).loc[first.index]
            for each in tables
        ]
        first = InequalityTable(first, (), None, first.alpha, first.against, np.mean(unseen, 0))
        table = with_estimates(first, rubin.estimate, pooled[spread], freedom, notes)
        for name in pooled.columns.difference(["estimate", "se", "lower", "upper"]):
            table[name] = pooled[name]
        table["fmi"] = rubin.missing_information(freedom)
        return table
    if "lower" in pooled:
        margin = critical_value(alpha, freedom) * pooled[spread]
        is_share = is_share or (isinstance(first, FiguresTable) and first.is_share)
        limits = (0, 1) if is_share else (None, None)
        pooled["lower"] = (pooled["estimate"] - margin).clip(*limits)
        pooled["upper"] = (pooled["estimate"] + margin).clip(*limits)
    if "p" in pooled:
        from scipy.special import stdtr

        pooled["p"] = 2 * stdtr(freedom, -np.abs(pooled["estimate"] / pooled[spread]))
    pooled["df"], pooled["fmi"] = freedom, rubin.missing_information(freedom)
    return noted(pooled, notes)


def averaged(values: Sequence[Any], labels: Labels) -> Any:
    """The mean of numbers, or of tables without errors."""
    if isinstance(first := values[0], pd.Series):
        return averaged([each.to_frame(0) for each in values], labels)[0].rename(first.name)
    if not isinstance(first, pd.DataFrame):
        return float(np.mean(values))
    return with_notes(_mean(_aligned(values, labels)), values, labels)


def listed_by_implicate(tables: Sequence[pd.DataFrame], labels: Labels) -> pd.DataFrame:
    whole = pd.concat(dict(zip(labels, tables, strict=True)), names=["implicate"])
    return with_notes(whole, tables, labels)


def by_row(
    tables: Sequence[pd.DataFrame],
    labels: Labels,
    rows: ImplicateRows | None,
    alpha: float,
    is_share: bool,
) -> pd.DataFrame:
    """Values for a survey's rows: each implicate's own, or pooled if all fits had the same rows."""
    if rows is not None:
        return with_notes(rows.joined(tables), tables, labels)
    if "mean" in tables[0] and "sd" in tables[0]:
        renamed = [table.rename(columns={"mean": "estimate"}) for table in tables]
        pooled = pool_tables(renamed, labels, alpha, is_share=is_share)
        return with_notes(
            pooled.rename(columns={"estimate": "mean"})[tables[0].columns], tables, labels
        )
    pooled = averaged(tables, labels)
    _pool_errors(pooled, tables)
    return pooled


def with_notes(table: pd.DataFrame, sources: Sequence[Any], labels: Labels) -> pd.DataFrame:
    """The table with its sources' notes, and as plain as they were."""
    if any(isinstance(source, NotedData) for source in sources):
        return noted_data(table, _notes(sources, labels))
    return noted(table, _notes(sources, labels)) if isinstance(sources[0], NotedTable) else table


def _notes(tables: Sequence[Any], labels: Labels) -> list[str]:
    return merged([own.notes if isinstance(own, NotedTable) else () for own in tables], labels)


def _pool_errors(pooled: pd.DataFrame, tables: Sequence[pd.DataFrame]) -> dict[str, Rubin]:
    """Put Rubin's errors in every column that holds another's, such as `direct_se` or `wage:sd`.

    Returns the pooling of each such other column.
    """
    rubins = {}
    for error in pooled.columns:
        name = "estimate" if error in SPREADS else re.sub(r"_s[ed]$", "", str(error))
        if (name := re.sub(":sd$", ":mean", name)) != str(error) and name in pooled:
            values, errors = (np.array([t[own] for t in tables], float) for own in (name, error))
            rubins[name] = Rubin.of_variances(values, errors**2)
            pooled[error] = np.sqrt(rubins[name].total)
    return rubins


def _spread(table: pd.DataFrame) -> str | None:
    return next((name for name in SPREADS if name in table), None)


def _aligned(tables: Sequence[pd.DataFrame], labels: Labels) -> list[pd.DataFrame]:
    rows = places_in_each([table.index for table in tables], labels, "row")
    columns = places_in_each([table.columns for table in tables], labels, "column")
    return [pd.DataFrame(t).iloc[r, c] for t, r, c in zip(tables, rows, columns, strict=True)]


def _mean(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Columns that are the same in all stay as they are, which keeps labels and counts."""
    mean = tables[0].copy()
    for name, column in tables[0].items():
        if all(column.equals(table[name]) for table in tables):
            continue
        if not pd.api.types.is_numeric_dtype(column):
            raise DataError(f"The implicates' tables differ in {name!r}, so they cannot be pooled.")
        mean[name] = np.mean([table[name].to_numpy(float) for table in tables], axis=0)
    return mean
