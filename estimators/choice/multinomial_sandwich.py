"""A multinomial probit's draws, moved onto the sandwich covariance of a survey's design.

Draws are `coefficients`, shaped (draw, coefficient), and `roots` of Σ, shaped (draw, d, d).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from estimators.choice.multinomial_scores import ChoicePoint
from estimators.design import SurveyDesign, stretch, symmetric_root
from jaxmodels.choice.multinomial import Multinomial

CENTRING_ROUNDS = 4
PRIOR_DRAWS = 2000


def effective_weights(weights: np.ndarray) -> np.ndarray:
    """Weights that sum to Kish's (1965) effective sample size, as then do their squares.

    >>> effective_weights(np.array([1.0, 3.0]))
    array([0.4, 1.2])
    """
    return weights * weights.sum() / (weights @ weights)


class FreeCoordinates(NamedTuple):
    """Coordinates without bounds: the coefficients, then S in Σ = root·exp(S)·root'.

    S has trace zero, and the coefficients are on that scale. So no alternative is singled out, and
    the posterior is nearer normal than it is with the first variance fixed.
    """

    root: np.ndarray

    @classmethod
    def centred(cls, coefficients: np.ndarray, roots: np.ndarray) -> "FreeCoordinates":
        """Those in which the draws of S average zero."""
        found = cls(roots.mean(axis=0))
        for _ in range(CENTRING_ROUNDS):
            centre = found.free(coefficients, roots).mean(axis=0, keepdims=True)
            found = cls(found.natural(centre)[1][0])
        return found

    @property
    def axes(self) -> np.ndarray:
        """An orthonormal basis of the symmetric matrices of trace zero."""
        from scipy.linalg import helmert

        unit = np.eye(size := len(self.root))
        pairs = [np.outer(unit[a], unit[b]) / np.sqrt(2) for a in range(size) for b in range(a)]
        axes = [*map(np.diag, helmert(size)), *(pair + pair.T for pair in pairs)]
        return np.reshape(axes, (len(axes), size, size))

    def free(self, coefficients: np.ndarray, roots: np.ndarray) -> np.ndarray:
        vectors, values, _ = np.linalg.svd(np.linalg.inv(self.root) @ roots)
        logs = np.log(values)
        shape = np.tensordot((vectors * 2 * logs[:, None]) @ vectors.mT, self.axes.T)
        return np.hstack([coefficients / np.exp(logs.mean(axis=1, keepdims=True)), shape])

    def natural(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and roots of Σ, which are not triangular, with the first variance 1."""
        coefficients, shape = np.split(free, [free.shape[1] - len(self.axes)], axis=1)
        logs, vectors = np.linalg.eigh(np.tensordot(shape, self.axes, 1))
        roots = self.root @ (vectors * np.exp(logs / 2)[:, None]) @ vectors.mT
        scales = np.linalg.norm(roots[:, 0], axis=1, keepdims=True)
        return coefficients / scales, roots / scales[..., None]


class Sandwiched(NamedTuple):
    """The moved draws, and how far their centre lies from the weighted posterior's mode.

    That `gap` is the largest coordinate of a Newton step, in standard errors.
    """

    coefficients: np.ndarray
    roots: np.ndarray
    gap: float


def onto_sandwich(
    coefficients: np.ndarray,
    roots: np.ndarray,
    model: Multinomial,
    design: SurveyDesign,
    score: Callable[[ChoicePoint], tuple[np.ndarray, np.ndarray]],
) -> Sandwiched:
    """The draws with their centre and shape as they were, and the sandwich's covariance.

    `score` gives the weighted scores and the information. As in the probit, the prior counts as one
    more independent observation.
    """
    coordinates = FreeCoordinates.centred(coefficients, roots)
    free, root = coordinates.free(coefficients, roots), coordinates.root
    centre = free.mean(axis=0)
    point = ChoicePoint(
        centre[: coefficients.shape[1]], root @ root.T, root @ coordinates.axes @ root.T
    )
    scores, information = score(point)
    slope, precision = _prior_about(point, coordinates, model)
    bread, total = np.linalg.inv(information + precision), scores.sum(axis=0)
    # The scores are not taken at their root, so each row gives up its weight's share of their sum.
    scores = scores - np.outer(design.weights / design.weights.sum(), total)
    sandwich = bread @ (design.covariance(scores, fitted=1) + precision) @ bread

    spread = np.atleast_2d(np.cov(free.T))
    if len(free) <= 2 * len(centre):  # too few to give it, in chains that have failed anyway
        spread = bread
    inverse = np.linalg.inv(factor := symmetric_root(spread))
    moved = centre + (free - centre) @ stretch(factor, inverse @ sandwich @ inverse).T
    errors = np.sqrt(np.maximum(np.diag(sandwich), np.diag(bread)))
    gap = np.abs(bread @ (total + slope) / errors).max()
    return Sandwiched(*coordinates.natural(moved), float(gap))


def _prior_about(
    point: ChoicePoint, coordinates: FreeCoordinates, model: Multinomial
) -> tuple[np.ndarray, np.ndarray]:
    """The log prior's slope in the free coordinates, and a precision that matches its spread."""
    count, size = len(point.coefficients), len(point.covariance)
    rescaling = -point.moves[:, 0, 0] / 2  # of the log of the coefficients' scale
    jacobian = np.hstack([np.eye(count), np.outer(point.coefficients, rescaling)])
    slope = (model.prior.pull - model.prior.precision @ point.coefficients) @ jacobian
    precision = jacobian.T @ model.prior.precision @ jacobian

    inverse = np.linalg.inv(point.covariance)
    pull = np.tensordot(point.moves, inverse @ model.scale @ inverse) / np.sum(
        inverse * model.scale
    )
    slope[count:] += count * rescaling + model.df * size / 2 * pull
    precision[count:, count:] += np.eye(len(pull)) / _variance_of_shape(model.df, size)
    return slope, precision


def _variance_of_shape(df: float, size: int) -> float:
    """That of a coordinate of S under the inverse Wishart, whose curvature would understate it."""
    rng = np.random.default_rng(0)
    diagonal = np.sqrt(rng.chisquare(df - np.arange(size), (PRIOR_DRAWS, 1, size)))
    bartlett = np.tril(rng.normal(size=(PRIOR_DRAWS, size, size)), -1) + diagonal * np.eye(size)
    logs = 2 * np.log(np.linalg.svd(bartlett, compute_uv=False).clip(1e-16))
    return float(size * logs.var(axis=1).mean() / (size * (size + 1) / 2 - 1)) if size > 1 else 1.0
