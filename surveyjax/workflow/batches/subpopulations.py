"""Groups of `by` that cut across a design's strata, and so are subpopulations of the sample."""

import numpy as np
import pandas as pd

from surveyjax.data.design import Design, as_names
from surveyjax.data.groups import Key
from surveyjax.errors import DataError, listing
from surveyjax.io.names import match_name
from surveyjax.io.origin import refreshed
from surveyjax.io.read.frames import with_levels
from surveyjax.workflow.batches.groups import group_rows


def subpopulations(
    table: pd.DataFrame, label: str, design: Design, by: list[str]
) -> dict[Key, pd.DataFrame]:
    """For each group that needs them, all rows of its strata, at weight zero outside the group."""
    if (name := match_name(design.weights, table.columns)) is None:
        if design.weights is None or design.weights in table.index.names:
            require_whole_strata(table, label, design, by)
        return {}
    weights = table[name]
    weights = weights if pd.api.types.is_numeric_dtype(weights) else weights.astype(object)
    pieces = {}
    for group, (rows, is_own) in _strata_rows(table, design, by).items():
        part, own = table.iloc[rows].copy(), weights.iloc[rows]
        part[name] = own.where(is_own | own.isna().to_numpy(), 0).array
        pieces[group] = refreshed(part)
    return pieces


def require_whole_strata(table: pd.DataFrame, label: str, design: Design, by: list[str]) -> None:
    for group in _strata_rows(table, design, by):
        raise DataError(
            f"by: the group {listing(group)} of {label} lacks some clusters of its strata, so "
            "errors from its rows alone would be wrong. It is kept as a subpopulation only under "
            "the design, with weights, of one of our estimators; otherwise use the job's own by=. "
            f"If each group was sampled apart, add {listing(list(map(repr, by)))} to the strata."
        )


def _strata_rows(
    table: pd.DataFrame, design: Design, by: list[str]
) -> dict[Key, tuple[np.ndarray, np.ndarray]]:
    """For each group that lacks a cluster of its strata: all their rows, and which are its own.

    A variance counts a stratum's clusters, also those with no member of the group. Replicate
    weights need no such care.
    """
    if design.strata is None and design.fpc is None:
        return {}
    columns = with_levels(table, [*by, *design.names])
    strata, clusters = as_names(design.strata), as_names(design.cluster)
    if not all(match_name(name, columns.columns) for name in [*strata, *clusters]):
        return {}  # another table's design, or a slip that the job will name
    stratum = _codes(columns, strata)
    unit = _codes(columns, [*strata, *clusters]) if clusters else np.arange(len(table))
    unit[stratum < 0] = -1
    found = {}
    for group, own in group_rows(columns, by).items():
        rows = np.flatnonzero(np.isin(stratum, stratum[own]))
        if not np.isin(unit[rows], [-1, *np.unique(unit[own])]).all():
            found[group] = rows, np.isin(rows, own)
    return found


def _codes(columns: pd.DataFrame, names: list[str]) -> np.ndarray:
    """A number for each combination of the columns' values, and -1 where one is empty."""
    if not names:
        return np.zeros(len(columns), int)
    keys = [columns[match_name(name, columns.columns)].to_numpy() for name in names]
    frame = pd.DataFrame(dict(enumerate(keys)))
    return (
        frame.groupby(list(frame.columns), sort=False).ngroup().fillna(-1).to_numpy(int, copy=True)
    )
