"""Weighted least squares, with what the sandwich needs."""

from typing import NamedTuple

from estimators.arrays import AnyArray, namespace


class LeastSquares(NamedTuple):
    """`bread` is the inverse of X'WX."""

    coefficients: AnyArray
    residuals: AnyArray
    bread: AnyArray

    def influence(self, design: AnyArray, weights: AnyArray, of: slice = slice(None)) -> AnyArray:
        """Each row's influence on the coefficients `of`, for a single response."""
        return (design @ self.bread[:, of]) * (weights * self.residuals)[:, None]


def least_squares(design: AnyArray, response: AnyArray, weights: AnyArray) -> LeastSquares:
    """Regress a vector, or each column of a matrix, on a design of full rank.

    A row of weight zero is left out. This solves the normal equations, so give it a
    well-conditioned design, such as an orthonormal basis.
    """
    xp = namespace(design, response, weights)
    weighted = design.T * weights
    bread = xp.linalg.inv(weighted @ design)
    coefficients = bread @ (weighted @ response)
    return LeastSquares(coefficients, response - design @ coefficients, bread)
