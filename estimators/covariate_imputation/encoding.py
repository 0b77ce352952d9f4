"""Covariates as codes into small tables, from which a block of the design is made when needed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.arrays import AnyArray, namespace
from estimators.splines import FIVE_KNOTS, FOUR_KNOTS, spline_basis

# By the least number of distinct values that they need, the quantiles at which knots lie.
KNOTS = {30: FIVE_KNOTS, 8: FOUR_KNOTS}
MOST_TABLED = 4096  # distinct values, beyond which a spline is computed for each block
COMPONENTS, RIDGE = 8, 30.0
LEAST_ROWS, ROWS_BY_COLUMN = 1000, 20  # for interactions


class Encoding(NamedTuple):
    """A term's columns at each of its distinct `values`, which are (column, value).

    Given `knots`, there are also the wiggles of a natural cubic spline in the first column, to
    which `rotation` turns a constant, that column and the spline's basis.
    """

    values: AnyArray
    knots: AnyArray
    rotation: AnyArray

    @classmethod
    def of(cls, values: np.ndarray, counts: np.ndarray, is_curved: bool) -> "Encoding":
        """The wiggles are orthonormal, and orthogonal to a line, where values have these `counts`.

        >>> Encoding.of(np.linspace(-1, 1, 50)[None], np.ones(50), True).width
        4
        """
        straight, (seen, counts) = cls(values, np.zeros(0), np.zeros((0, 0))), _seen(values, counts)
        distinct = len(np.unique(seen))
        places = next((own for least, own in KNOTS.items() if distinct >= least), ())
        if not (is_curved and places):
            return straight
        knots = np.unique(np.quantile(seen, places, weights=counts, method="inverted_cdf"))
        if len(knots) < 3:
            return straight
        basis = spline_basis(seen, knots) * np.sqrt(counts / counts.sum())
        curved = cls(values, knots, np.linalg.inv(np.linalg.qr(basis.T, mode="r")).T[2:])
        if values.shape[1] > MOST_TABLED:
            return curved
        return straight._replace(values=curved.columns(np.arange(values.shape[1])))

    @property
    def width(self) -> int:
        return len(self.values) + len(self.rotation)

    def columns(self, codes: AnyArray) -> AnyArray:
        """By (column, row)."""
        xp = namespace(self.values, codes)
        own = xp.take(self.values, codes, axis=1, mode="clip")
        if not len(self.knots):
            return own
        return xp.concatenate([own, self.rotation @ spline_basis(own[0], self.knots)])


class Interactions(NamedTuple):
    """An index of the outcome, times itself and times the design's leading principal components.

    These few columns let slopes differ between poor and rich households. The `loadings` give those
    factors, which are held within their `bounds` in the donor. `moments` standardise the products.
    """

    loadings: AnyArray  # (factor, column), with the index first
    bounds: AnyArray  # (low and high, factor, 1)
    moments: AnyArray  # (mean and SD, factor, 1)

    @classmethod
    def of(
        cls, design: np.ndarray, values: np.ndarray, is_linear: np.ndarray
    ) -> "Interactions | None":
        """From a design that is (column, row); None if the index would fit much of the noise.

        The index is a ridge regression of the values' normal scores. The components are of the
        columns that are `is_linear`.
        """
        from scipy.special import ndtri

        (width, rows), centred = design.shape, design - design.mean(axis=1, keepdims=True)
        if rows < max(LEAST_ROWS, ROWS_BY_COLUMN * width) or is_linear.sum() < 2:
            return None
        _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
        scores, gram = ndtri((counts.cumsum() - counts / 2) / rows)[codes], centred @ centred.T
        index = np.linalg.solve(gram + RIDGE * np.eye(width), centred @ scores)
        sizes, axes = np.linalg.eigh(gram * np.outer(is_linear, is_linear))
        loadings = np.array([index, *axes.T[sizes > 1e-6 * sizes[-1]][::-1][:COMPONENTS]])
        factors = loadings @ design
        bounds = np.quantile(factors, [0.001, 0.999], axis=1, keepdims=True)
        products = (factors := factors.clip(*bounds)) * factors[0]
        used = products.std(axis=1) > 1e-9
        moments = np.array([products.mean(axis=1), products.std(axis=1)])[..., None]
        return cls(loadings[used], bounds[:, used], moments[:, used]) if used[0] else None

    def added_to(self, design: AnyArray) -> AnyArray:
        factors = (self.loadings @ design).clip(self.bounds[0], self.bounds[1])
        products = (factors * factors[0] - self.moments[0]) / self.moments[1]
        return namespace(design).concatenate([design, products])


def design_of(
    encodings: Sequence[Encoding],
    codes: Sequence[AnyArray],
    interactions: Interactions | None = None,
) -> AnyArray:
    """The design of rows with these codes in each term, by (column, row)."""
    blocks = [each.columns(own) for each, own in zip(encodings, codes, strict=True)]
    design = namespace(*blocks).concatenate(blocks)
    return design if interactions is None else interactions.added_to(design)


def totals_by_cell(
    encodings: Sequence[Encoding],
    codes: Sequence[np.ndarray],
    cells: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """The design's weighted sums in cells that are coded from 0, by (column, cell)."""
    count, totals = int(cells.max()) + 1, list[np.ndarray]()
    for encoding, own in zip(encodings, codes, strict=True):
        distinct = encoding.values.shape[1]
        if encoding.width > 1 and count * distinct <= len(cells):
            tally = np.bincount(cells * distinct + own, weights, count * distinct)
            totals.extend(encoding.columns(np.arange(distinct)) @ tally.reshape(count, -1).T)
        elif len(encoding.knots):
            totals.extend(np.bincount(cells, weights * each) for each in encoding.columns(own))
        else:
            totals.extend(np.bincount(cells, weights * each[own]) for each in encoding.values)
    return np.array(totals)


def _seen(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return values[0, counts > 0], counts[counts > 0]
