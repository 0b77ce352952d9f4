"""A survey's design, which turns influence into a covariance and supplies replicate weights."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from estimators.arrays import AnyArray, namespace, sum_by_group
from estimators.replicates import Replicates
from estimators.sandwich import Clusters, sandwich
from estimators.strata import Strata

Selection = np.ndarray | slice  # of rows: a mask, positions or a slice


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SurveyDesign:
    """How a survey's rows were sampled. A row of weight zero lies outside the analysis.

    With `strata` there are always `clusters`, if only of one row each. With `replicates` there are
    neither. `weights` times any `mean_weight` are those of the file.
    """

    weights: AnyArray
    clusters: Clusters | None = None
    strata: Strata | None = None
    replicates: Replicates | None = None
    mean_weight: float | None = None
    given_df: float | None = field(default=None, metadata={"static": True})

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
    def units_at_least(self) -> int:
        """`units_in_use`; or of replicates, which name no units, their rank, which is no more."""
        return self._rank if self.replicates else self.units_in_use

    @cached_property
    def _rank(self) -> int:
        assert self.replicates is not None
        return self.replicates.rank(self.weights)

    @property
    def effective_units(self) -> float:
        """The size of a plain sample whose covariances would rest on as many degrees of freedom."""
        return self.units if self.is_plain or (df := self.df) is None else df + 1

    @property
    def is_simple(self) -> bool:
        """Whether rows were sampled one by one, and weigh the same."""
        return self.is_plain and self.clusters is None and bool(np.ptp(self.weights) == 0)

    @property
    def is_plain(self) -> bool:
        """Whether it has neither strata nor replicates."""
        return self.strata is None and self.replicates is None

    @property
    def df(self) -> float | None:
        """The degrees of freedom of Student's t; None, for the normal, with weights alone.

        As in R's survey, they are the clusters in use less their strata, or the replicates' rank
        less one. They also bound how many estimates can be tested together.
        """
        if self.given_df is not None:
            return self.given_df
        if self.replicates is not None:
            return max(self._rank - 1.0, 1.0)
        if self.strata is None:
            return None if self.clusters is None else self.units_in_use - 1.0
        used = self.strata.codes[np.bincount(self.unit_codes, self.weights, self.units) != 0]
        return max(float(len(used) - np.count_nonzero(np.bincount(used))), 1.0)

    def covariance(self, influence: AnyArray, fitted: int | None = None) -> AnyArray:
        """The covariance of estimates, from each row's weighted influence: (row, estimate).

        Given the number of coefficients `fitted`, a plain design has Stata's small-sample factor.
        """
        if self.is_plain:
            return sandwich(influence, self.clusters, fitted)
        return sandwich(self.deviations(influence))

    def deviations(self, influence: AnyArray) -> AnyArray:
        """The matrix D, by (unit or replicate, estimate), for which D'D is that covariance."""
        if self.replicates is not None:
            return self.replicates.deviations(self.replicates.totals(influence), influence.sum(0))
        if self.clusters is None:
            return influence
        totals = sum_by_group(influence, self.clusters.codes, self.clusters.count)
        return totals if self.strata is None else self.strata.deviations(totals)

    def take(self, rows: Selection) -> "SurveyDesign":
        """The design of some rows, whose clusters keep their numbers."""
        clusters = self.clusters and Clusters(self.clusters.codes[rows], self.clusters.count)
        replicates = self.replicates and self.replicates.take(rows)
        return replace(self, weights=self.weights[rows], clusters=clusters, replicates=replicates)

    def compacted(self) -> "SurveyDesign":
        """A plain design without the clusters that have no rows, and the rest numbered in turn."""
        if self.clusters is None or self.strata is not None:
            return self
        _, firsts, codes = np.unique(self.clusters.codes, return_index=True, return_inverse=True)
        return replace(self, clusters=Clusters(firsts.argsort().argsort()[codes], len(firsts)))

    def separated(self, source: np.ndarray) -> "SurveyDesign":
        """The design of several surveys in one table, given each row's `source`.

        Each survey's weights average one, and no cluster or replicate spans two. Any strata must
        already be each survey's own.
        """
        means, clusters = np.bincount(source, self.weights) / np.bincount(source), self.clusters
        if clusters is not None and self.strata is None:
            levels, codes = np.unique(source * clusters.count + clusters.codes, return_inverse=True)
            clusters = Clusters(codes, len(levels))
        replicates = self.replicates and self.replicates.separated(source)
        weights = self.weights / means[source]
        return replace(self, weights=weights, clusters=clusters, replicates=replicates)

    def with_weights(self, weights: AnyArray) -> "SurveyDesign":
        return replace(self, weights=weights)

    def exponential_replicate(self, key: jax.Array) -> "SurveyDesign":
        """A bootstrap sample in which each unit draws an exponential weight (Rubin 1981).

        The variance is that of resampling to first order, and no rare category is lost. Strata are
        resampled, since a stratum of two clusters has its variance only if one of them is lost.
        """
        if self.strata is not None:
            uniforms = jax.random.uniform(key, (1, self.units))
            return self.with_weights(self.resampled_weights(uniforms)[0])
        return self.with_weights(self._scaled(jax.random.exponential(key, (self.units,))))

    def picks(self, rng: np.random.Generator, samples: int) -> np.ndarray:
        """The random numbers from which `resampled_weights` makes so many samples."""
        if self.strata is not None:
            return rng.random((samples, self.units))
        return rng.integers(self.units, size=(samples, self.units), dtype=np.int32)

    def resampled_weights(self, picks: AnyArray) -> AnyArray:
        """The weights of bootstrap samples, by (sample, row), given their `picks`."""
        if self.strata is not None:
            return self._scaled(self.strata.bootstrap(picks.T).T)
        if namespace(picks) is jnp:
            return self._scaled(jax.vmap(lambda row: jnp.bincount(row, length=self.units))(picks))
        return self._scaled(np.array([np.bincount(row, minlength=self.units) for row in picks]))

    def _scaled(self, by_unit: AnyArray) -> AnyArray:
        if self.replicates is not None:
            raise ValueError("Replicate weights do not say which units a bootstrap should redraw.")
        by_row = by_unit if self.clusters is None else by_unit[..., self.clusters.codes]
        return self.weights * by_row


def fewest(*degrees: float | None) -> float | None:
    """The fewest of some degrees of freedom, among which None is the normal's."""
    return min((df for df in degrees if df is not None), default=None)


def degrees_of_freedom(*designs: SurveyDesign) -> float | None:
    """Those of an estimate from several surveys: the fewest that any has."""
    return fewest(*(design.df for design in designs))


def df_unless_plain(*designs: SurveyDesign | None) -> float | None:
    """Their `degrees_of_freedom`, for tests that under plain designs are the large-sample ones."""
    given = [design for design in designs if design is not None]
    return None if all(design.is_plain for design in given) else degrees_of_freedom(*given)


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
