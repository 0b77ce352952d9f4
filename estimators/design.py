"""A survey's design, which turns influence into a covariance and supplies replicate weights."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from estimators.arrays import AnyArray, namespace
from estimators.sandwich import Clusters, sandwich

Selection = np.ndarray | slice  # of rows: a mask, positions or a slice


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SurveyDesign:
    """How a survey's rows were sampled. A row of weight zero lies outside the analysis."""

    weights: AnyArray
    clusters: Clusters | None = None

    @property
    def units(self) -> int:
        """How many independent units were sampled: clusters, or else rows."""
        return len(self.weights) if self.clusters is None else self.clusters.count

    @property
    def unit_codes(self) -> AnyArray:
        """Each row's unit, from 0 to `units` − 1."""
        return np.arange(len(self.weights)) if self.clusters is None else self.clusters.codes

    @property
    def units_in_use(self) -> int:
        """How many of the units have any weight."""
        return int(np.count_nonzero(np.bincount(self.unit_codes, self.weights)))

    @property
    def is_simple(self) -> bool:
        """Whether rows were sampled one by one, and weigh the same."""
        return self.clusters is None and bool(np.ptp(self.weights) == 0)

    @property
    def df(self) -> float | None:
        """The degrees of freedom of Student's t; None, for the normal, without clusters."""
        return None if self.clusters is None else self.units_in_use - 1.0

    def covariance(self, influence: AnyArray, fitted: int | None = None) -> AnyArray:
        """The covariance of estimates, from each row's weighted influence: (row, estimate).

        Given the number of coefficients `fitted`, it has Stata's small-sample factor.
        """
        return sandwich(influence, self.clusters, fitted)

    def take(self, rows: Selection) -> "SurveyDesign":
        """The design of some rows, whose clusters keep their numbers."""
        clusters = self.clusters and Clusters(self.clusters.codes[rows], self.clusters.count)
        return SurveyDesign(self.weights[rows], clusters)

    def compacted(self) -> "SurveyDesign":
        """The design without the clusters that have no rows. The rest are numbered as they come."""
        if self.clusters is None:
            return self
        _, firsts, codes = np.unique(self.clusters.codes, return_index=True, return_inverse=True)
        return replace(self, clusters=Clusters(firsts.argsort().argsort()[codes], len(firsts)))

    def separated(self, source: np.ndarray) -> "SurveyDesign":
        """The design of several surveys in one table, given each row's `source`.

        Each survey's weights average one, and no cluster spans two.
        """
        means, clusters = np.bincount(source, self.weights) / np.bincount(source), self.clusters
        if clusters is not None:
            levels, codes = np.unique(source * clusters.count + clusters.codes, return_inverse=True)
            clusters = Clusters(codes, len(levels))
        return SurveyDesign(self.weights / means[source], clusters)

    def with_weights(self, weights: AnyArray) -> "SurveyDesign":
        return replace(self, weights=weights)

    def exponential_replicate(self, key: jax.Array) -> "SurveyDesign":
        """A bootstrap sample in which each unit draws an exponential weight (Rubin 1981).

        The variance is that of resampling to first order, and no rare category is lost.
        """
        return self.with_weights(self._scaled(jax.random.exponential(key, (self.units,))))

    def resampled_weights(self, picks: AnyArray) -> AnyArray:
        """The weights of bootstrap samples, by (sample, row), given the units that each picks."""
        if namespace(picks) is jnp:
            return self._scaled(jax.vmap(lambda row: jnp.bincount(row, length=self.units))(picks))
        return self._scaled(np.array([np.bincount(row, minlength=self.units) for row in picks]))

    def _scaled(self, by_unit: AnyArray) -> AnyArray:
        by_row = by_unit if self.clusters is None else by_unit[..., self.clusters.codes]
        return self.weights * by_row


def degrees_of_freedom(*designs: SurveyDesign) -> float | None:
    """Those of an estimate from several surveys: the fewest that any has."""
    return min((df for design in designs if (df := design.df) is not None), default=None)


def stretch(root: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """The linear map that gives a posterior's draws the spread of the sandwich.

    A weighted likelihood treats weights as counts and rows as independent, and this undoes that
    (Ribatet, Cooley and Davison 2012; Williams and Savitsky 2021). The posterior's covariance is
    root·root', and the sandwich is root·ratios·root'.

    >>> stretch(2 * np.eye(1), 9 * np.eye(1))
    array([[3.]])
    """
    return root @ symmetric_root(ratios) @ np.linalg.inv(root)


def symmetric_root(matrix: np.ndarray) -> np.ndarray:
    """The root of a symmetric matrix whose eigenvalues are not negative, but for rounding."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T
