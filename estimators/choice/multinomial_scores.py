"""The multinomial probit's scores and information by the GHK simulator, from NumPy or JAX arrays.

The derivatives are written out, so that a CPU has nothing to compile.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from estimators.arrays import AnyArray, in_batches, namespace
from jaxmodels.choice.ghk import margin_maps

POINTS = 64  # for each chooser and alternative
EDGE = 1e-300


class ChoicePoint(NamedTuple):
    """The parameters at which scores are taken, and the `moves` of Σ: (move, d, d)."""

    coefficients: AnyArray
    covariance: AnyArray
    moves: AnyArray


def simulation_points(size: int, choosers: int) -> tuple[np.ndarray, np.ndarray]:
    """A Sobol net, and each chooser's shift of it, so that errors do not add up over choosers."""
    from scipy.stats import qmc

    return qmc.Sobol(size, seed=0).random(POINTS), np.random.default_rng(0).random((choosers, size))


def scores_and_information(
    batch: int,
    point: ChoicePoint,
    placement: AnyArray,
    net: AnyArray,
    rows: tuple[AnyArray, AnyArray, AnyArray, AnyArray],
) -> tuple[AnyArray, AnyArray]:
    """Each chooser's weighted score, and the weighted expected information.

    `rows` has the choosers' features, choices, weights and shifts, which go `batch` at a time.
    Parameters are the coefficients, then the moves of Σ.
    """
    xp, size = namespace(*point, *rows), len(point.covariance)
    maps = margin_maps(size)
    roots = xp.linalg.cholesky(maps @ point.covariance @ maps.mT)
    whiten = (xp.linalg.inv(roots) @ maps)[:, None]
    lower = np.tri(size) - np.eye(size) / 2
    root_moves = roots[:, None] @ (lower * (whiten @ point.moves @ whiten.mT))

    def part(features: AnyArray, chosen: AnyArray, weights: AnyArray, shifts: AnyArray) -> Any:
        regressors = xp.tensordot(features, placement, (1, 2))  # (chooser, coefficient, d)
        means = xp.einsum("jkl,nl->njk", maps, point.coefficients @ regressors)
        shares = xp.abs(2 * ((net + shifts[:, None]) % 1) - 1).clip(EDGE)
        chances, by_mean, by_root = _orthant_slopes(means, roots, shares)
        scores = xp.concatenate(
            [
                xp.einsum("njk,jkl->njl", by_mean, maps) @ regressors.mT,
                xp.einsum("njkl,jmkl->njm", by_root, root_moves, optimize=True),
            ],
            axis=2,
        )
        scaled = (scores * xp.sqrt(weights[:, None] * chances)[..., None]).reshape(
            -1, scores.shape[2]
        )
        own = scores[xp.arange(len(chosen)), chosen]
        return own * weights[:, None], (scaled.T @ scaled)[None]

    scores, information = in_batches(part, batch, *rows)
    return scores[: len(rows[0])], information.sum(axis=0)


def _orthant_slopes(
    means: AnyArray, roots: AnyArray, shares: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The chance that all margins are positive, and its log's slopes in their means and root.

    `means` is (chooser, alternative, d), `roots` (alternative, d, d), `shares` (chooser, point, d).
    """
    import scipy.special

    xp, size = namespace(means, roots, shares), means.shape[2]
    special: Any = scipy.special if xp is np else jax.scipy.special
    shocks: list[AnyArray] = []
    steps, log_weights = [], xp.zeros((1, 1, shares.shape[1]))
    for place in range(size):
        earlier = sum(roots[:, place, [at]] * shock for at, shock in enumerate(shocks))
        index = (means[..., [place]] + earlier) / roots[:, place, [place]]
        log_chance = special.log_ndtr(index)
        log_weights = log_weights + log_chance
        mills = xp.exp(-(index**2) / 2 - log_chance) / math.sqrt(2 * math.pi)
        area = (shares[:, None, :, place] * xp.exp(log_chance)).clip(EDGE, 1 - 1e-16)
        shocks.append(-special.ndtri(area))
        fall = mills * area * xp.exp(shocks[-1] ** 2 / 2) * math.sqrt(2 * math.pi)
        steps.append((index, mills, fall))

    slopes: dict[int, AnyArray] = {}  # of a point's log weight, in each mean
    for place, (_, mills, fall) in reversed(list(enumerate(steps))):
        later = sum(roots[:, at, [place]] * slope for at, slope in slopes.items())
        slopes[place] = (mills - fall * later) / roots[:, place, [place]]

    importance = special.softmax(log_weights, axis=2)
    by_mean = xp.stack([importance * slopes[place] for place in range(size)], axis=2)
    own = xp.stack([(by_mean[:, :, at] * step[0]).sum(axis=2) for at, step in enumerate(steps)], 2)
    by_root = np.tri(size, k=-1) * (by_mean @ xp.stack(shocks, 3)) - np.eye(size) * own[..., None]
    return xp.exp(log_weights).mean(axis=2), by_mean.sum(axis=3), by_root
