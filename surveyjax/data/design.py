"""A survey's design: its clusters, and what they and its weights mean for a result."""

from typing import Any, Literal

import pandas as pd

from estimators.sandwich import Clusters
from surveyjax.errors import DataError, InferenceWarning
from surveyjax.log import Log

FEW_CLUSTERS = 30
# A column's name; None for the one given to `impute`; False for none at all.
DesignColumn = str | Literal[False] | None


def code_clusters(values: Any, subject: str, log: Log, sort: bool = False) -> Clusters:
    """`subject` opens the messages, with the table and the column."""
    codes, levels = pd.factorize(values, sort=sort)
    if len(levels) < 2:
        raise DataError(f"{subject} has a single value. Use a finer one, or none.")
    if len(levels) < FEW_CLUSTERS:
        log.warn(
            InferenceWarning,
            f"{subject} has only {len(levels)} clusters, so clustered errors are likely too small.",
        )
    return Clusters(codes, len(levels))


def describe_design(rows: int, weights: str | None, cluster: str | None) -> str:
    weighted = f", weighted by {weights!r}" if weights else ""
    return f"{rows:,} rows{weighted}" + (f", clustered by {cluster!r}" if cluster else "")


def degrees_of_freedom(*cluster_counts: int | None) -> float | None:
    """One less than the smaller survey's clusters; None, for the normal, without clusters."""
    counts = [count for count in cluster_counts if count]
    return min(counts) - 1.0 if counts else None
