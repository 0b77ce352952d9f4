"""The multinomial probit's likelihood and scores by the GHK simulator, from NumPy or JAX arrays.

The derivatives are written out, so that a CPU has nothing to compile.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from estimators.arrays import AnyArray, in_batches, namespace
from jaxmodels.choice.ghk import margin_maps

EDGE = 1e-300
ROOT_TWO_PI = math.sqrt(2 * math.pi)


class ChoicePoint(NamedTuple):
    """The parameters at which scores are taken, and the `moves` of Σ: (move, d, d)."""

    coefficients: AnyArray
    covariance: AnyArray
    moves: AnyArray


class Choosers(NamedTuple):
    """By chooser: the features, the choice, the weight, and a shift of the simulator's points.

    With the same points for all, the simulator's errors would add up.
    """

    features: AnyArray
    chosen: AnyArray
    weights: AnyArray
    shifts: AnyArray


def weighted_terms(
    batch: int, point: ChoicePoint, placement: AnyArray, net: AnyArray, choosers: Choosers
) -> AnyArray:
    """Each chooser's weighted log-likelihood, then its slopes in the coefficients and the moves.

    `net` holds evenly spread points in the unit cube. The choosers go `batch` at a time.
    """
    xp, size = namespace(*point, *choosers), len(point.covariance)
    maps = xp.asarray(margin_maps(size))
    roots = xp.linalg.cholesky(maps @ point.covariance @ maps.mT)
    whitening, lower = xp.linalg.inv(roots) @ maps, np.tri(size) - np.eye(size) / 2

    def part(features: AnyArray, chosen: AnyArray, weights: AnyArray, shifts: AnyArray) -> Any:
        regressors = maps[chosen] @ xp.tensordot(features, placement, (1, 2)).mT
        shares = xp.abs(2 * ((net.T + shifts[..., None]) % 1) - 1)
        root, whiten = roots[chosen], whitening[chosen]
        loglik, by_mean, by_root = _orthant(regressors @ point.coefficients, root, shares)
        by_covariance = whiten.mT @ (lower * (root.mT @ by_root)) @ whiten
        by_move = xp.tensordot(by_covariance, point.moves, ((1, 2), (1, 2)))
        terms = [loglik, (by_mean[:, None] @ regressors)[:, 0], by_move]
        return xp.column_stack(terms) * weights[:, None]

    return in_batches(part, batch, *choosers)[: len(choosers.chosen)]


def weighted_totals(
    batch: int, points: ChoicePoint, placement: AnyArray, net: AnyArray, choosers: Choosers
) -> AnyArray:
    """The sums of `weighted_terms` at each of several points."""

    def total(*one: AnyArray) -> AnyArray:
        point = ChoicePoint(*(part[0] for part in one))
        return weighted_terms(batch, point, placement, net, choosers).sum(axis=0)[None]

    return in_batches(total, 1, *points)


def _orthant(
    means: AnyArray, roots: AnyArray, shares: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The log chance that all margins are positive, and its slopes in their means and root.

    `means` is (chooser, d), `roots` (chooser, d, d), and `shares` (chooser, d, point).
    """
    import scipy.special

    xp, size = namespace(means, roots, shares), means.shape[1]
    special: Any = scipy.special if xp is np else jax.scipy.special
    shocks: list[AnyArray] = []
    steps, log_weights = [], xp.zeros_like(shares[:, 0])
    for place in range(size):
        earlier = sum(roots[:, place, at, None] * shock for at, shock in enumerate(shocks))
        index = (means[:, place, None] + earlier) / roots[:, place, place, None]
        log_chance = special.log_ndtr(index)
        log_weights = log_weights + log_chance
        mills = xp.exp(-(index**2) / 2 - log_chance) / ROOT_TWO_PI
        area = (shares[:, place] * xp.exp(log_chance)).clip(EDGE, 1 - 1e-16)
        shocks.append(-special.ndtri(area))
        fall = mills * area * xp.exp(shocks[-1] ** 2 / 2) * ROOT_TWO_PI  # of the shock, by index
        steps.append((index, mills, fall))

    slopes: dict[int, AnyArray] = {}  # of a point's log weight, in each mean
    for place, (_, mills, fall) in reversed(list(enumerate(steps))):
        later = sum(roots[:, at, place, None] * slope for at, slope in slopes.items())
        slopes[place] = (mills - fall * later) / roots[:, place, place, None]

    highest = log_weights.max(axis=1, keepdims=True)
    importance = xp.exp(log_weights - highest)
    total = importance.sum(axis=1, keepdims=True)
    by_mean = xp.stack([slopes[place] for place in range(size)], 1) * (importance / total)[:, None]
    own = xp.stack([(by_mean[:, at] * step[0]).sum(axis=1) for at, step in enumerate(steps)], 1)
    by_root = np.tri(size, k=-1) * (by_mean @ xp.stack(shocks, 2)) - np.eye(size) * own[..., None]
    return highest + xp.log(total / shares.shape[2]), by_mean.sum(axis=2), by_root
