"""Gaussian quasi-likelihood of a covariance model, from moments or from households with gaps.

Both objectives are the mean over households of (log|Σ| + y'Σ⁻¹y) / 2. The estimate needs only
the covariances to be right, and the sandwich allows for shocks that are not normal.
"""

from collections.abc import Iterable
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree

from estimators.arrays import AnyArray, namespace
from estimators.minimum_distance import Bread, MomentFunction, MomentModel, with_jacobian
from estimators.moments import symmetric
from estimators.newton import Quadratic
from estimators.patterns import Patterns, members_by_code
from estimators.routes import Route
from estimators.search import Objective

LEAST_CHUNK, MOST_CHUNK, CHUNKS_PER_CALL = 16, 128, 512


def discrepancy(model: MomentModel, kept: np.ndarray, samples: np.ndarray) -> Objective:
    """The objective for each row of `samples`, whose `kept` moments are an upper triangle."""
    return Objective(Partial(_discrepancy, model, kept, samples[:, kept]), 1.0)


def _discrepancy(
    model: MomentModel, kept: AnyArray, samples: AnyArray, points: AnyArray, problems: AnyArray
) -> Quadratic:
    implied, jacobians = model(points)
    whiten = _whitener(symmetric(implied[..., kept]))
    each = whiten[..., None, :, :]
    slopes = each @ symmetric(jacobians.mT[..., kept]) @ each.mT
    slopes = slopes.reshape(*points.shape, -1)
    ratio = whiten @ symmetric(samples[problems]) @ whiten.mT
    excess = (np.eye(ratio.shape[-1]) - ratio).reshape(*points.shape[:-1], -1, 1)
    logs = namespace(points).log(whiten.diagonal(axis1=-2, axis2=-1))
    value = ratio.trace(axis1=-2, axis2=-1) / 2 - logs.sum(axis=-1)
    return Quadratic(value, (slopes @ excess)[..., 0] / 2, slopes @ slopes.mT / 2)


def implied_weighting(implied: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """WG for the weights that make minimum distance solve the likelihood's equations."""
    precision = np.linalg.inv(symmetric(implied))
    first, second = np.triu_indices(len(precision))
    weighted = (precision @ symmetric(jacobian.T) @ precision)[:, first, second]
    return (weighted * np.where(first == second, 0.5, 1.0)).T


def stacked_influence(
    stages: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray]:
    """Influences on parameters that are fitted in turn, and a mask of those left loose.

    A stage is a mask of the parameters that it fits, its scores, and its curvature.
    """
    influence = loose = np.zeros(0)
    for free, scores, curvature in stages:
        if not influence.size:
            influence, loose = np.zeros_like(scores), np.zeros_like(free)
        bread = Bread.of(curvature[np.ix_(free, free)])
        influence[:, free] = (scores - influence @ curvature)[:, free] @ bread.inverse
        loose[free] = bread.loose
    return influence, loose


def _whitener(covariances: AnyArray) -> AnyArray:
    """Inverse Cholesky factors; NaN where a matrix is not positive."""
    if namespace(covariances) is jnp:
        root = jax.lax.linalg.cholesky(covariances, symmetrize_input=False)
        return jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)
    from scipy.linalg import lapack

    whiten = np.full_like(covariances, np.nan)
    for place, covariance in enumerate(covariances):
        root, failed = lapack.dpotrf(covariance, lower=True)
        if not failed:
            whiten[place] = lapack.dtrtri(root, lower=True)[0]
    return whiten


class Chunks(NamedTuple):
    """Households in chunks of one cohort each. Gaps are data, and not part of the program."""

    values: AnyArray  # (chunk, household, series), zero in gaps
    seen: AnyArray  # as `values`, or with one household if all of a chunk have the same gaps
    weights: AnyArray
    cohort: AnyArray


@partial(jax.jit, static_argnums=0)
def score_chunks(
    function: MomentFunction, point: AnyArray, data: PyTree, chunks: Chunks
) -> tuple[jax.Array, ...]:
    """The objective's weighted sum, each household's gradient, and the average information."""
    slopes, covariances = with_jacobian(function, point, data)
    identity = jnp.eye(covariances.shape[1])

    def score(chunk: Chunks) -> tuple[jax.Array, ...]:
        values, seen = chunk.values, chunk.seen
        both, slope = seen[:, :, None] & seen[:, None, :], slopes[chunk.cohort]
        masked = jnp.where(both, covariances[chunk.cohort], identity)
        root = jax.lax.linalg.cholesky(masked, symmetrize_input=False)
        whiten = jax.scipy.linalg.solve_triangular(root, identity * seen[:, None, :], lower=True)
        precision = whiten.mT @ whiten
        solved = jnp.einsum("...ij,...j->...i", _shared(precision), values)
        value = jnp.log(jnp.diagonal(root, axis1=1, axis2=2)) + values * solved / 2
        moved = jnp.tensordot(solved, slope, 1)
        gradients = jnp.tensordot(precision, slope, 2) - (solved[:, :, None] * moved).sum(axis=1)
        white = jnp.einsum("...ij,...jp->...ip", _shared(whiten), moved)
        white = (white * jnp.sqrt(chunk.weights)[:, None, None]).reshape(-1, len(point))
        weighted = chunk.weights[:, None] * gradients / 2
        return chunk.weights @ value.sum(axis=1), weighted, white.T @ white / 2

    value, gradients, information = jax.lax.map(score, chunks)
    return value.sum(), gradients, information.sum(axis=0)


def _shared(matrices: jax.Array) -> jax.Array:
    """One matrix for all households is not broadcast, so that they take one product."""
    return matrices[0] if len(matrices) == 1 else matrices


def _over_households(
    model: MomentModel,
    chunks: Chunks,
    rows: jax.Array,
    samples: jax.Array,
    point: jax.Array,
    problem: jax.Array,
) -> Quadratic:
    """The compiled objective under one sample's weights, which `rows` puts in the chunks' order."""
    weights = samples[problem]
    chunks = chunks._replace(weights=weights[rows] * (rows >= 0) / weights.sum())
    value, gradients, information = score_chunks(model.function, point, model.data, chunks)
    return Quadratic(value, gradients.sum(axis=(0, 1)), information)


class HouseholdLikelihood:
    """The exact likelihood of an unbalanced panel; `model` gives each cohort's covariance."""

    def __init__(self, model: MomentModel, values: np.ndarray, cohort: np.ndarray) -> None:
        self.model, self.values, self.cohort = model, values, cohort
        # Where gaps follow a design, as in a rotating panel, a chunk shares one factorisation.
        gaps = Patterns.of(np.isnan(values), within=cohort)
        windows = (cohort.max() + 1) * values.shape[1]
        self.same_gaps = len(gaps.counts) <= min(windows, len(values) // LEAST_CHUNK)
        groups = gaps.codes if self.same_gaps else cohort
        sizes = np.bincount(groups)
        size = int(np.clip(2 ** np.ceil(np.log2(sizes.mean() / 4)), LEAST_CHUNK, MOST_CHUNK))
        members = members_by_code(groups, len(sizes))
        rows = np.concatenate([np.append(m, np.full(-len(m) % size, -1)) for m in members])
        # The padding depends on the counts alone, so that another sample compiles nothing.
        needed = len(values) // size + len(sizes)
        calls = -(-needed // CHUNKS_PER_CALL)
        padding = np.full(calls * -(-needed // calls) * size - len(rows), -1)
        self.rows = np.append(rows, padding).astype(int).reshape(calls, -1, size)
        self.cohorts = cohort[self.rows[..., 0]]

    def objective(self, route: Route, samples: AnyArray) -> Objective:
        """The objective for each row of `samples`, which holds the households' weights."""
        if route.compiled:
            return Objective(Partial(_over_households, self.model, *self._on_device, samples), 1.0)

        def evaluate(points: np.ndarray, problems: np.ndarray) -> Quadratic:
            scored = map(self.score, points, (samples[k] for k in problems))
            sums = [(value, each.sum(axis=0), information) for value, each, information in scored]
            return Quadratic(*map(np.array, zip(*sums, strict=True)))

        return Objective(evaluate, 1.0)

    def score(self, point: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The objective, each household's part of its gradient, and its curvature."""
        shares, value = weights / weights.sum(), 0.0
        gradients, information = np.zeros((len(weights), len(point))), np.zeros((len(point),) * 2)
        for rows, cohort in zip(self.rows, self.cohorts, strict=True):
            real = rows >= 0
            chunks = Chunks(*self._values(rows), shares[rows] * real, cohort)
            scored = score_chunks(self.model.function, point, self.model.data, chunks)
            part, each, curvature = jax.device_get(scored)
            gradients[rows[real]] = each[real]
            value += part
            information += curvature
        return value, gradients, information

    def _values(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self.values[rows]
        seen = (rows[..., None] >= 0) & ~np.isnan(values)
        return np.where(seen, values, 0.0), seen[:, :1] if self.same_gaps else seen

    @cached_property
    def _on_device(self) -> tuple[Chunks, jax.Array]:
        rows = np.concatenate(self.rows)
        return jax.device_put((Chunks(*self._values(rows), None, self.cohorts.ravel()), rows))
