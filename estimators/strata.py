"""Strata of sampled units: their part in a variance, and in a bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import jax
import numpy as np

from estimators.arrays import AnyArray, namespace, sum_by_group
from estimators.sandwich import Clusters

LonelyPsu = Literal["fail", "certainty", "remove", "adjust", "average"]
CENSUS = 1e-7  # a stratum with less than this share unsampled has no variance
ROUNDING = 1e-13  # of a sum of squares, below which what is left after centring is no variance
CrossProducts = Callable[[np.ndarray, Clusters], np.ndarray]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Strata:
    """Each sampled unit's stratum. Units are in order of stratum, and include those without rows.

    By stratum: `sizes` count its units, `factors` multiply their squared deviations, and
    `centring` turns their sum into the point from which those are taken.
    """

    codes: AnyArray
    sizes: AnyArray
    factors: AnyArray
    centring: AnyArray

    @classmethod
    def of(
        cls,
        codes: np.ndarray,
        fractions: np.ndarray | float = 0.0,
        lonely_psu: LonelyPsu = "fail",
        in_use: np.ndarray | slice = slice(None),
    ) -> "Strata":
        """From the `fractions` sampled of each stratum, with R's rules for those of one unit.

        Such a stratum adds nothing, unless it is to "adjust" and deviate from zero, or to add the
        "average" of the other strata `in_use`.

        >>> Strata.of(np.array([0, 0, 1, 1, 1]), np.array([0.5, 0.0])).factors
        array([1. , 1.5])
        """
        sizes = np.bincount(codes)
        unsampled = np.broadcast_to(1.0 - fractions, sizes.shape)
        factors = np.where(unsampled < CENSUS, 0.0, unsampled * sizes / (sizes - 1).clip(1))
        lonely = (sizes == 1) & (factors > 0)
        if lonely_psu == "adjust":
            return cls(codes, sizes, factors, ~lonely / sizes)
        if lonely_psu == "average":
            factors = factors / np.mean(~lonely[in_use])
        return cls(codes, sizes, factors * ~lonely, 1 / sizes)

    def with_loose_units(self, count: int) -> "Strata":
        """With more units, whose stratum is unknown, and which so deviate from zero."""
        if not count:
            return self
        return Strata(
            np.append(self.codes, len(self.sizes) + np.arange(count)),
            np.append(self.sizes, np.ones(count, int)),
            np.append(self.factors, np.ones(count)),
            np.append(self.centring, np.zeros(count)),
        )

    def deviations(self, totals: AnyArray) -> AnyArray:
        """Units' totals, (unit, estimate), centred and scaled so that squares sum to a variance."""
        centres = _centres(totals, self.codes, self.centring)
        return (totals - centres[self.codes]) * (self.factors**0.5)[self.codes, None]

    def variances(self, units: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """The sums of squares of `deviations`, given the totals of the only `units` that have any.

        The time is in proportion to those units, and not to the survey.
        """
        used, stratum = np.unique(self.codes[units], return_inverse=True)
        centres, factors = _centres(totals, stratum, self.centring[used]), self.factors[used]
        absent = self.sizes[used] - np.bincount(stratum)
        return factors[stratum] @ (totals - centres[stratum]) ** 2 + (factors * absent) @ centres**2

    def covariance(self, units: np.ndarray, cross_products: CrossProducts) -> np.ndarray:
        """That of `deviations`, given each row's unit, where the totals are too many to hold.

        `cross_products(scales, sets)` are those of the totals, in sets of rows, of the influence
        times each row's scale. Squares about a centre are those about zero, less the centre's.
        """
        stratum = self.codes[units]
        of_units = cross_products(self.factors[stratum] ** 0.5, Clusters(units, len(self.codes)))
        scales = (self.factors * self.centring)[stratum] ** 0.5
        covariance = of_units - cross_products(scales, Clusters(stratum, len(self.sizes)))
        varies = ~(covariance.diagonal() <= ROUNDING * of_units.diagonal())
        return covariance * np.outer(varies, varies)

    def bootstrap(self, uniforms: AnyArray) -> AnyArray:
        """What multiplies each unit's weight in bootstrap samples, given `uniforms` (unit, sample).

        A stratum redraws one unit fewer than it has, and is rescaled (Rao, Wu and Yue 1992).
        """
        xp, count = namespace(uniforms, self.codes), len(self.codes)
        sizes, ends = self.sizes[self.codes, None], xp.cumsum(self.sizes)[self.codes, None]
        picks = ends - 1 - (uniforms * sizes).astype(int)
        picks = xp.where(xp.arange(1, count + 1)[:, None] < ends, picks, count)
        cells = picks * uniforms.shape[1] + xp.arange(uniforms.shape[1])
        ones = xp.ones((cells.size, 1))
        times = sum_by_group(ones, cells.ravel(), (count + 1) * uniforms.shape[1])
        times = times.reshape(count + 1, -1)[:count]
        redrawn = xp.maximum(sizes - 1, 1)
        change = xp.where(
            sizes > 1,
            (times * sizes / redrawn - 1) * (redrawn / sizes) ** 0.5,
            xp.where(uniforms < 0.5, -1.0, 1.0),
        )
        return 1 + change * (self.factors**0.5)[self.codes, None]


def _centres(totals: AnyArray, stratum: AnyArray, centring: AnyArray) -> AnyArray:
    return sum_by_group(totals, stratum, len(centring)) * centring[:, None]
