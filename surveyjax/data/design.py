"""A survey's design as the user names it. `estimators.design` does its arithmetic."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from estimators.arrays import AnyArray
from estimators.sandwich import Clusters
from surveyjax.errors import DataError, InferenceWarning
from surveyjax.log import Log

FEW_CLUSTERS = 30
FEW_EFFECTIVE = 100  # rows, if weights have also cost three quarters of the sample
# A column's name; None for the one given to the fit; False or "" for none at all.
DesignColumn = str | Literal[False] | None


@dataclass(frozen=True)
class DesignColumns:
    """The columns that say how a survey was sampled."""

    weights: str | None = None
    cluster: str | None = None

    @classmethod
    def of(cls, weights: DesignColumn, cluster: DesignColumn) -> "DesignColumns":
        """From a job's arguments, where False is as good as None."""
        return NO_DESIGN.overridden(weights, cluster)

    @property
    def names(self) -> list[str]:
        return [name for name in (self.weights, self.cluster) if name is not None]

    @property
    def is_complex(self) -> bool:
        return bool(self.names)

    def overridden(self, weights: DesignColumn, cluster: DesignColumn) -> "DesignColumns":
        """The design of a later analysis, which may name other columns or turn these off."""
        return DesignColumns(_chosen(weights, self.weights), _chosen(cluster, self.cluster))

    def describe(self, rows: int | str) -> str:
        """The design in words, after a number of rows or other words for them."""
        counted = rows if isinstance(rows, str) else f"{rows:,} rows"
        weighted = f", weighted by {self.weights!r}" if self.weights else ""
        clustered = f", clustered by {self.cluster!r}" if self.cluster else ""
        return f"{counted}{weighted}{clustered}"


NO_DESIGN = DesignColumns()


def _chosen(given: DesignColumn, usual: str | None) -> str | None:
    if given is False or (isinstance(given, str) and not given):
        return None
    return usual if given is None else given


def warn_of_few_effective(weights: np.ndarray, subject: str, log: Log) -> None:
    """Of weights so unequal that a few rows decide the result, by Kish's (1965) measure."""
    shares = weights / weights.sum()
    if (effective := 1 / (shares @ shares)) >= min(FEW_EFFECTIVE, len(shares) / 4):
        return
    heavy = np.searchsorted(np.cumsum(np.sort(shares)[::-1]), 0.5) + 1
    message = (
        f"{subject} leaves an effective sample of {effective:.0f} among {len(shares):,} rows, "
        f"with half of all weight on {heavy:,}. Intervals are then far too narrow. Check the "
        "largest weights, and trim them or declare any code with missing=."
    )
    if message not in log.warnings:
        log.warn(InferenceWarning, message)


def code_clusters(values: AnyArray, subject: str, log: Log, sort: bool = False) -> Clusters:
    """Clusters from their labels. `subject` opens the messages, with the table and the column."""
    codes, levels = pd.factorize(values, sort=sort)
    if len(levels) < 2:
        raise DataError(f"{subject} has a single value. Use a finer one, or none.")
    if len(levels) < FEW_CLUSTERS:
        log.warn(
            InferenceWarning,
            f"{subject} has only {len(levels)} clusters, so clustered errors are likely too small.",
        )
    return Clusters(codes, len(levels))
