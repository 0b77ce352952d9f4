"""Linear, logit and probit regression by weighted likelihood, in a sample and in its replicates.

Give it a `basis` from `estimators.basis`, and weights that average one. Rows lie along the last
axis of every array, so that a block of them serves all the replicates at once.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import jax
import numpy as np

from estimators.arrays import PARTS, AnyArray, Mapper, namespace, sum_in_batches
from estimators.choice.probit import FLAT, MOST_STEPS
from estimators.newton import Quadratic

Family = Literal["linear", "logit", "probit"]
BLOCK_CELLS = 2**16
TOLERANCE = 1e-9  # on the squared length of the last step, in standard errors
SINGULAR = 1e-12  # of the full sample's information, below which least squares has no solution
LOOSE = 1e-12  # of a term's variance in flat directions, above which it is undetermined


class RegressionRows(NamedTuple):
    """A regression's `basis` by (column, row), and each row's outcome and weight."""

    basis: AnyArray
    outcome: AnyArray
    weights: AnyArray


class RegressionFit(NamedTuple):
    """A fit in the basis. `loss` is minus the log-likelihood, or half the sum of squares.

    It `is_flat` if the likelihood hardly bends in some direction, as under separation.
    """

    family: Family
    coefficients: np.ndarray
    loss: float
    curvature: np.ndarray
    converged: bool
    is_flat: bool

    def influence(self, problem: RegressionRows) -> np.ndarray:
        """Each row's weighted influence on the coefficients, by (row, coefficient).

        A probit's bread is the expected information, as in R. Stata's is the observed one.
        """
        index, information = self.coefficients @ problem.basis, self.curvature
        slopes = row_losses(self.family, index, problem.outcome).gradient
        if self.family == "probit":
            expected = _mills(index)[1] * _mills(-index)[1]
            information = (problem.basis * (problem.weights * expected)) @ problem.basis.T
        return -(np.linalg.inv(information) @ (problem.basis * (problem.weights * slopes))).T


def row_losses(family: Family, index: AnyArray, outcome: AnyArray) -> Quadratic:
    """Each row's loss, and its first two derivatives in the index."""
    xp = namespace(index, outcome)
    if family == "linear":
        return Quadratic((index - outcome) ** 2 / 2, index - outcome, 1.0)
    sign = 2.0 * outcome - 1
    signed = sign * index
    if family == "probit":
        loglik, mills = _mills(signed)
        return Quadratic(-loglik, -sign * mills, mills * (mills + signed))
    odds = xp.exp(-xp.abs(signed))  # of the less likely outcome
    likelier = 1 / (1 + odds)
    rarer = odds * likelier
    loss = xp.log1p(odds) - xp.minimum(signed, 0)
    return Quadratic(loss, -sign * xp.where(signed > 0, rarer, likelier), rarer * likelier)


def _mills(index: AnyArray) -> tuple[AnyArray, AnyArray]:
    """log Φ, and its derivative."""
    from scipy import special

    xp = namespace(index)
    log_cdf = (special if xp is np else jax.scipy.special).log_ndtr(index)
    return log_cdf, xp.exp(-(index**2) / 2 - log_cdf) / math.sqrt(2 * math.pi)


def losses(
    family: Family, size: int, problem: RegressionRows, ratios: AnyArray, coefficients: AnyArray
) -> Quadratic:
    """The loss of each replicate, whose weights are `ratios` to the problem's: (replicate, row).

    `coefficients` has a row for each replicate, or one for all. The rows go `size` at a time.
    A negative ratio counts as zero, as in R's svyglm.
    """
    xp, width = namespace(ratios), len(problem.basis)
    left, right = np.triu_indices(width)
    by_products = width < 2 * len(ratios)  # whichever way makes the smaller array

    def block(basis: AnyArray, outcome: AnyArray, weights: AnyArray, own: AnyArray) -> Quadratic:
        each, own = row_losses(family, coefficients @ basis, outcome), xp.maximum(own, 0) * weights
        bends = own if family == "linear" else own * each.curvature
        if by_products:
            curvature = bends @ (basis[left] * basis[right]).T
        else:
            curvature = (bends[:, None] * basis) @ basis.T
        return Quadratic(xp.vecdot(own, each.value), (own * each.gradient) @ basis.T, curvature)

    total = sum_in_batches(block, size, *problem, ratios)
    places = np.zeros((width, width), int)
    places[left, right] = places[right, left] = np.arange(len(left))
    return total._replace(curvature=total.curvature[:, places]) if by_products else total


def losses_in_parts(
    mapper: Mapper,
    family: Family,
    size: int,
    problem: RegressionRows,
    ratios: np.ndarray,
    coefficients: np.ndarray,
) -> Quadratic:
    """The same in NumPy, with the rows in parts that `mapper` may spread over threads."""

    def part(basis: AnyArray, outcome: AnyArray, weights: AnyArray, own: AnyArray) -> Quadratic:
        return losses(family, size, RegressionRows(basis, outcome, weights), own, coefficients)

    parts = mapper(part, *(np.array_split(array, PARTS, axis=-1) for array in (*problem, ratios)))
    return Quadratic(*map(sum, zip(*parts, strict=True)))


def numbers_per_row(width: int, replicates: int) -> int:
    """The size of the largest array that `losses` makes for each row."""
    return max(replicates, width * min(replicates, (width + 1) // 2))


def fit_regression(family: Family, problem: RegressionRows) -> RegressionFit:
    """Maximise the weighted likelihood, in NumPy."""
    width, rows = problem.basis.shape
    size = max(BLOCK_CELLS // width, 1024)
    evaluate = partial(losses, family, size, problem, np.ones((1, rows)))
    found, converged = _newton(evaluate, np.zeros((1, width)), is_exact=family == "linear")
    loss, _, (curvature,) = evaluate(found)
    is_flat = bool(np.linalg.eigvalsh(curvature)[0] < FLAT * rows)
    return RegressionFit(family, found[0], float(loss[0]), curvature, bool(converged[0]), is_flat)


def refit(
    full: RegressionFit, evaluate: Callable[[np.ndarray], Quadratic], from_basis: np.ndarray
) -> np.ndarray:
    """The terms' coefficients in every replicate, given its `losses` as a function of the basis'.

    Where a replicate is collinear or separated, those that it does not determine are NaN.
    """
    is_linear, last = full.family == "linear", list[Quadratic]()

    def remembered(coefficients: np.ndarray) -> Quadratic:
        last[:] = [jax.device_get(evaluate(coefficients))]
        return last[0]

    found, converged = _newton(remembered, full.coefficients[None], is_exact=is_linear)
    whiten = np.linalg.inv(np.linalg.cholesky(full.curvature))
    bends, directions = np.linalg.eigh(whiten @ last[0].curvature @ whiten.T)
    is_flat = bends <= (SINGULAR if is_linear else FLAT)
    shares = (from_basis @ whiten.T @ directions) ** 2  # (replicate, term, direction)
    is_known = np.vecdot(shares, is_flat[:, None]) <= LOOSE * shares.sum(axis=-1)
    return np.where(converged[:, None] & is_known, found @ from_basis.T, np.nan)


def _newton(
    evaluate: Callable[[np.ndarray], Quadratic], trial: np.ndarray, is_exact: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Several minima at once, and which were reached. A step that raises a loss is halved."""
    point, height, step = trial, np.array(np.inf), 0 * trial
    for _ in range(MOST_STEPS):
        value, gradient, curvature = evaluate(trial)
        is_lower = value <= height + 1e-12 * np.abs(height)
        newton = -(np.linalg.pinv(curvature, hermitian=True) @ gradient[..., None])[..., 0]
        point, height = np.where(is_lower[:, None], trial, point), np.where(is_lower, value, height)
        step = np.where(is_lower[:, None], newton, step / 2)
        trial, converged = point + step, is_lower & (-np.vecdot(gradient, newton) < TOLERANCE)
        if is_exact or converged.all():
            break
    return trial, converged | is_exact


def explained_share(fit: RegressionFit, problem: RegressionRows) -> float:
    """R², or McFadden's for a logit or a probit. Without a constant, against an index of zero."""
    from scipy.special import entr

    outcome, weights = problem.outcome, problem.weights
    means = problem.basis @ weights / weights.sum()  # of unit length if the basis spans a constant
    has_constant = means @ means > 1 - 1e-9
    if fit.family == "linear":
        centre = np.average(outcome, weights=weights) if has_constant else 0.0
        return float(1 - 2 * fit.loss / (weights @ (outcome - centre) ** 2))
    share = np.average(outcome, weights=weights) if has_constant else 0.5
    return float(1 - fit.loss / (weights.sum() * (entr(share) + entr(1 - share))))
