"""The one sandwich, which estimators reach through `estimators.design.SurveyDesign`.

An estimator supplies its influence: for each row, that row's contribution to the estimation
error, which is the bread times its weighted moment. Stages are stacked by adding their influences
within a survey; independent surveys add their covariances.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from estimators.arrays import AnyArray, namespace, sum_by_group


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Clusters:
    """Each row's cluster, coded from 0 to `count` − 1."""

    codes: AnyArray
    count: int = field(metadata={"static": True})

    def __post_init__(self) -> None:
        # JAX would drop or clamp a stray code without a word.
        codes = self.codes
        if isinstance(codes, np.ndarray) and ((codes < 0) | (codes >= self.count)).any():
            raise ValueError(f"Cluster codes must lie between 0 and {self.count - 1}.")


class Contrast(NamedTuple):
    """Estimates and their covariance."""

    values: AnyArray
    covariance: AnyArray


class Wald(NamedTuple):
    """A chi-squared statistic."""

    statistic: AnyArray
    df: int

    def figures(self, design_df: float | None = None) -> dict[str, float]:
        """The test as a row of a table: `chi2`, `df` and `p`.

        Given the degrees of freedom of its covariance, `p` is Hotelling's, as in Stata's `svy`.
        """
        from scipy.special import chdtrc, fdtrc

        statistic, df = max(float(self.statistic), 0.0), int(self.df)
        p = chdtrc(df, statistic)
        if design_df is not None:
            left = max(design_df - df + 1, 1)
            p = fdtrc(df, left, statistic * left / (design_df * df))
        return {"chi2": statistic, "df": df, "p": float(p)}


def sandwich(
    influence: AnyArray, clusters: Clusters | None = None, fitted: int | None = None
) -> AnyArray:
    """The covariance implied by an influence matrix of shape (rows, estimates).

    Given the number of coefficients `fitted`, it has Stata's small-sample factor.
    """
    rows = len(influence)
    if clusters is not None:
        influence = sum_by_group(influence, clusters.codes, clusters.count)
    groups = len(influence)
    factor = 1.0 if fitted is None else groups / (groups - 1) * (rows - 1) / max(rows - fitted, 1)
    return factor * (influence.T @ influence)


def wald(estimates: AnyArray, covariance: AnyArray) -> Wald:
    """The chi-squared statistic for the hypothesis that all the estimates are zero."""
    xp = namespace(estimates, covariance)
    return Wald(estimates @ xp.linalg.solve(covariance, estimates), len(estimates))


def independent_estimates(estimates: np.ndarray, covariance: np.ndarray) -> list[int] | None:
    """Those that are not the same combination of earlier ones in every sample.

    None if the covariance is singular for another cause, such as too few clusters.

    >>> independent_estimates(np.array([1.0, -1]), np.array([[1.0, -1], [-1, 1]]))
    [0]
    """
    sds = np.sqrt(covariance.diagonal())
    sds = np.where(sds > 0, sds, 1.0)
    values, left, kept = estimates / sds, covariance / np.outer(sds, sds), []
    rounding = 1e-9 * (1 + np.abs(values).max())
    for place in range(len(values)):
        if left[place, place] > 1e-12:
            slopes = left[:, place] / left[place, place]
            values, left = values - slopes * values[place], left - np.outer(slopes, left[place])
            kept.append(place)
        elif abs(values[place]) > rounding:
            return None
    return kept or None
