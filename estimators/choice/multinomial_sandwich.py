"""A multinomial probit's draws, moved onto the sandwich covariance of a survey's design.

Draws are `coefficients`, shaped (draw, coefficient), and `roots` of Σ, shaped (draw, d, d).
"""

from typing import NamedTuple, Protocol

import numpy as np

from estimators.choice.multinomial_scores import ChoicePoint
from estimators.design import SurveyDesign, stretch, symmetric_root
from jaxmodels.choice.multinomial import Multinomial

CENTRING_ROUNDS = 4
PRIOR_DRAWS = 2000
MOST_STEPS = 50
FARTHEST = 4.0  # from the draws' centre, in any coordinate of log Σ
TOLERANCE = 1e-2  # on the squared distance to the mode, in posterior SDs
DIFFERENCE = 1e-5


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

    def roots(self, shapes: np.ndarray) -> np.ndarray:
        logs, vectors = np.linalg.eigh(np.tensordot(shapes, self.axes, 1))
        return self.root @ (vectors * np.exp(logs / 2)[:, None]) @ vectors.mT

    def natural(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and roots of Σ, which are not triangular, with the first variance 1."""
        coefficients, shape = np.split(free, [free.shape[1] - len(self.axes)], axis=1)
        roots = self.roots(shape)
        scales = np.linalg.norm(roots[:, 0], axis=1, keepdims=True)
        return coefficients / scales, roots / scales[..., None]


class Likelihood(Protocol):
    """The weighted log-likelihood and its slopes, side by side."""

    def terms(self, point: ChoicePoint) -> np.ndarray:
        """By chooser."""

    def totals(self, points: ChoicePoint) -> np.ndarray:
        """Summed over choosers, by point."""


class Place(NamedTuple):
    """A value of the parameters on any scale, as the origin of free coordinates."""

    coefficients: np.ndarray
    root: np.ndarray

    @property
    def point(self) -> ChoicePoint:
        moves = self.root @ FreeCoordinates(self.root).axes @ self.root.T
        return ChoicePoint(self.coefficients, self.root @ self.root.T, moves)

    def moved(self, step: np.ndarray) -> "Place":
        own, shape = np.split(step, [len(self.coefficients)])
        return Place(self.coefficients + own, FreeCoordinates(self.root).roots(shape[None])[0])


class Sandwiched(NamedTuple):
    """The moved draws, and how far their centre lies from the weighted posterior's mode.

    That `gap` is the most in any coordinate, in posterior SDs; it is infinite if no mode was found.
    """

    coefficients: np.ndarray
    roots: np.ndarray
    gap: float


def onto_sandwich(
    coefficients: np.ndarray,
    roots: np.ndarray,
    model: Multinomial,
    design: SurveyDesign,
    likelihood: Likelihood,
) -> Sandwiched:
    """The draws with their centre and shape as they were, and the sandwich's covariance.

    The sandwich is taken at the mode. As in the probit, the prior counts as one more independent
    observation.
    """
    coordinates = FreeCoordinates.centred(coefficients, roots)
    free = coordinates.free(coefficients, roots)
    centre = free.mean(axis=0)
    start = Place(centre[: coefficients.shape[1]], coordinates.root)
    mode, travelled = _find_mode(start, model, likelihood)
    scores, precision = likelihood.terms(mode.point)[:, 1:], _prior_precision(mode.point, model)
    curvature = _information(mode, likelihood) + precision
    if not np.linalg.eigvalsh(curvature)[0] > 0:
        curvature, travelled = _outer_products(scores, model) + precision, np.inf + travelled
    bread = np.linalg.inv(curvature)
    # The prior keeps the scores from summing to zero, and totals by stratum would pick that up.
    scores = scores - np.outer(design.weights / design.weights.sum(), scores.sum(axis=0))
    sandwich = bread @ (design.covariance(scores) + precision) @ bread

    spread = np.atleast_2d(np.cov(free.T))
    if len(free) <= 2 * len(centre):  # too few to give it, in chains that have failed anyway
        spread = bread
    inverse = np.linalg.inv(factor := symmetric_root(spread))
    moved = centre + (free - centre) @ stretch(factor, inverse @ sandwich @ inverse).T
    gap = np.abs(travelled / np.sqrt(np.diag(spread))).max()
    return Sandwiched(*coordinates.natural(moved), float(gap))


def _find_mode(
    start: Place, model: Multinomial, likelihood: Likelihood
) -> tuple[Place, np.ndarray]:
    """The mode and the step to it, by BFGS from the scores' outer products; or else the start."""

    def evaluate(place: Place) -> tuple[float, np.ndarray, np.ndarray]:
        terms, (height, slope) = likelihood.terms(place.point), _log_prior(place.point, model)
        return terms[:, 0].sum() + height, terms[:, 1:].sum(axis=0) + slope, terms[:, 1:]

    place, (height, slope, scores) = start, evaluate(start)
    curvature = _outer_products(scores, model) + _prior_precision(start.point, model)
    travelled = np.zeros(len(slope))
    for _ in range(MOST_STEPS):
        newton = np.linalg.solve(curvature, slope)
        if slope @ newton < TOLERANCE:
            return place, travelled
        for step in np.outer(0.5 ** np.arange(12), newton):
            if (np.abs(travelled + step)[len(start.coefficients) :] > FARTHEST).any():
                continue
            reached, new_slope, _ = evaluate(trial := place.moved(step))
            if reached > height:
                break
        else:
            break
        change, expected = slope - new_slope, curvature @ step
        if change @ step > 0:
            curvature += np.outer(change, change) / (change @ step)
            curvature -= np.outer(expected, expected) / (expected @ step)
        place, height, slope, travelled = trial, reached, new_slope, travelled + step
    return start, np.inf + travelled


def _outer_products(scores: np.ndarray, model: Multinomial) -> np.ndarray:
    """The information, if the model is right."""
    return scores.T @ (scores if model.weights is None else scores / model.weights[:, None])


def _information(place: Place, likelihood: Likelihood) -> np.ndarray:
    """The observed information. On real choices, the expected can double a sandwich's errors."""
    size = len(place.coefficients) + len(place.point.moves)
    steps = DIFFERENCE * np.eye(size + 1, size, -1)
    points = zip(*(place.moved(step).point for step in steps), strict=True)
    slopes = likelihood.totals(ChoicePoint(*map(np.array, points)))[:, 1:]
    changes = (slopes[0] - slopes[1:]) / DIFFERENCE
    return (changes + changes.T) / 2


def _identified(point: ChoicePoint) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients with the first variance 1, and their Jacobian in the free coordinates."""
    variance, count = point.covariance[0, 0], len(point.coefficients)
    by_move = np.outer(point.coefficients, -point.moves[:, 0, 0] / (2 * variance))
    return point.coefficients / variance**0.5, np.hstack([np.eye(count), by_move]) / variance**0.5


def _log_prior(point: ChoicePoint, model: Multinomial) -> tuple[float, np.ndarray]:
    """The log prior in the free coordinates, and its slope."""
    (coefficients, jacobian), prior = _identified(point), model.prior
    count, power = len(coefficients), model.df * len(point.covariance)
    inverse, variance = np.linalg.inv(point.covariance), point.covariance[0, 0]
    trace = np.sum(inverse * model.scale)
    height = coefficients @ (prior.pull - prior.precision @ coefficients / 2)
    height -= (count * np.log(variance) + power * np.log(trace)) / 2
    slope = (prior.pull - prior.precision @ coefficients) @ jacobian
    slope[count:] += power / 2 * np.tensordot(point.moves, inverse @ model.scale @ inverse) / trace
    slope[count:] -= count / 2 * point.moves[:, 0, 0] / variance
    return float(height), slope


def _prior_precision(point: ChoicePoint, model: Multinomial) -> np.ndarray:
    """That of a normal with about the prior's spread in the free coordinates."""
    jacobian, count = _identified(point)[1], len(point.coefficients)
    precision = jacobian.T @ model.prior.precision @ jacobian
    variance = _variance_of_shape(model.df, len(point.covariance))
    precision[count:, count:] += np.eye(len(point.moves)) / variance
    return precision


def _variance_of_shape(df: float, size: int) -> float:
    """That of a coordinate of S under the inverse Wishart, whose curvature would understate it."""
    rng = np.random.default_rng(0)
    diagonal = np.sqrt(rng.chisquare(df - np.arange(size), (PRIOR_DRAWS, 1, size)))
    bartlett = np.tril(rng.normal(size=(PRIOR_DRAWS, size, size)), -1) + diagonal * np.eye(size)
    logs = 2 * np.log(np.linalg.svd(bartlett, compute_uv=False).clip(1e-16))
    return float(size * logs.var(axis=1).mean() / (size * (size + 1) / 2 - 1)) if size > 1 else 1.0
