"""The recipient's table, kept so that later analyses can use any of its columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from estimators.sandwich import Clusters
from surveyjax.data.design import DesignColumn, describe_design
from surveyjax.data.sample import Sample
from surveyjax.log import Log


@dataclass(frozen=True, eq=False)
class Recipient:
    """`fitted` marks the rows that were imputed. The rest are the options given to `impute`."""

    frame: pd.DataFrame
    fitted: np.ndarray
    codes: dict[str, list[Any]]
    weights: str | None
    cluster: str | None
    nonpositive: str

    def analyse(self, weights: DesignColumn, cluster: DesignColumn, log: Log) -> "Analysis":
        sample = Sample(self.frame, "recipient", log, self.codes)
        sample.kept = self.fitted.copy()
        weights = self.weights if weights is None else weights or None
        cluster = self.cluster if cluster is None else cluster or None
        sample.drop_by_design(weights, cluster)
        return Analysis(sample, self.fitted, weights, cluster)


@dataclass(frozen=True, eq=False)
class Analysis:
    """A sample of the imputed rows, which an analysis narrows further."""

    sample: Sample
    fitted: np.ndarray
    weight_column: str | None
    cluster_column: str | None

    @property
    def rows(self) -> np.ndarray:
        """The kept rows, as a mask over the imputed ones."""
        return self.sample.kept[self.fitted]

    def weights(self) -> np.ndarray:
        return self.sample.weights(self.weight_column)

    def clusters(self) -> tuple[Clusters | None, int | None]:
        """Clusters of all imputed rows, since all shaped the model; and the kept rows' count."""
        kept = self.sample.clusters(self.cluster_column)
        if kept is None or self.cluster_column is None:
            return None, None
        codes, levels = pd.factorize(self.sample.column(self.cluster_column)[self.fitted])
        alone = codes < 0
        codes = np.where(alone, len(levels) + np.cumsum(alone) - 1, codes)
        return Clusters(codes, len(levels) + int(alone.sum())), kept.count

    def describe(self) -> str:
        return describe_design(len(self.sample), self.weight_column, self.cluster_column)
