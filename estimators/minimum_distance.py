"""Minimum distance for any JAX moment function: weights, objective, errors and the test of fit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree

from estimators.arrays import AnyArray, namespace
from estimators.moments import Moments
from estimators.newton import Quadratic
from estimators.sandwich import Wald
from estimators.search import Box, Minima, Objective

Weighting = Literal["equal", "diagonal", "diagonal-of-inverse", "optimal"]
INVERTING = ("diagonal-of-inverse", "optimal")
MomentFunction = Callable[[jax.Array, PyTree], jax.Array]  # of the parameters and any data
WIDTH = 4
SINGULAR = 1e-11  # the least share of a moment's variance that the others must leave unexplained
FLAT = 1e-12  # the least eigenvalue of a curvature with unit diagonal


class SingularWeightsError(ValueError):
    """The moments' covariance cannot be inverted."""


def with_jacobian(
    function: MomentFunction, point: jax.Array, data: PyTree
) -> tuple[jax.Array, jax.Array]:
    """The Jacobian and the value of `function(point, data)`."""
    return jax.jacfwd(lambda point: (function(point, data),) * 2, has_aux=True)(point)


@partial(jax.jit, static_argnums=0)
def with_jacobians(
    function: MomentFunction, points: jax.Array, data: PyTree
) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(lambda point: with_jacobian(function, point, data))(points)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MomentModel:
    """A pure JAX `function(parameters, data)`. NumPy runs it `width` points at a time."""

    function: MomentFunction = field(metadata={"static": True})
    data: PyTree = None
    width: int = field(default=WIDTH, metadata={"static": True})

    def __call__(self, points: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The moments by (point, moment), and their Jacobians by (point, moment, parameter).

        In a compiled search there is one point, and no axis for it.
        """
        if namespace(points) is jnp:
            return with_jacobian(self.function, points, self.data)[::-1]
        padded = np.concatenate([points, points[-1:].repeat(-len(points) % self.width, axis=0)])
        parts = [
            with_jacobians(self.function, block, self.data)
            for block in padded.reshape(-1, self.width, points.shape[1])
        ]
        jacobians, values = (
            np.concatenate([np.asarray(block) for block in side])[: len(points)]
            for side in zip(*parts, strict=True)
        )
        return values, jacobians

    def at(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, jacobians = self(point[None])
        return values[0], jacobians[0]


def inverse(covariance: AnyArray) -> AnyArray:
    """The inverse of a covariance matrix. A singular one raises an error, or in JAX gives NaN."""
    if namespace(covariance) is jnp:
        root = jnp.linalg.cholesky(covariance)
        whiten = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)
        return _provided(_is_regular(root, covariance), whiten.T @ whiten)
    from scipy.linalg import lapack

    root, failed = lapack.dpotrf(covariance, lower=True)
    root = _provided(not failed and _is_regular(root, covariance), root)
    lower = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
    return lower + np.tril(lower, -1).T


def _is_regular(root: AnyArray, covariance: AnyArray) -> AnyArray:
    return (root.diagonal() ** 2 > SINGULAR * covariance.diagonal()).all()


def _provided(regular: AnyArray, array: AnyArray) -> AnyArray:
    if namespace(array) is jnp:
        return jnp.where(regular, array, jnp.nan)
    if not regular:
        raise SingularWeightsError
    return array


def weight_matrix(covariance: AnyArray, weighting: str) -> AnyArray:
    """The weights of a `Weighting`: a matrix, or the diagonal of a diagonal one."""
    if weighting == "equal":
        return np.ones(len(covariance))
    if weighting == "diagonal":
        return 1 / _provided((covariance.diagonal() > 0).all(), covariance.diagonal())
    precision = inverse(covariance)
    return precision if weighting == "optimal" else precision.diagonal().copy()


def weigh(weights: AnyArray, columns: AnyArray) -> AnyArray:
    return weights @ columns if weights.ndim == 2 else weights[:, None] * columns


def distance(model: MomentModel, targets: AnyArray, weights: list[AnyArray]) -> Objective:
    """r'Wr for each row of `targets`, with one W for all of them or, in NumPy, one for each."""
    size = targets[0] @ weigh(weights[0], targets[0, :, None])[:, 0]
    floor = namespace(size).where(size == 0, 1e-20, 1e-10 * size)
    return Objective(Partial(_distance, model, targets, weights), floor)


def _distance(
    model: MomentModel,
    targets: AnyArray,
    weights: list[AnyArray],
    points: AnyArray,
    problems: AnyArray,
) -> Quadratic:
    implied, jacobians = model(points)
    residuals = (implied - targets[problems])[..., None]
    columns = namespace(points).concatenate([jacobians, residuals], axis=-1)
    with np.errstate(all="ignore"):  # the search rejects a point that overflows
        if len(weights) == 1:
            weighted = weigh(weights[0], columns)
        else:
            weighted = np.array(list(map(weigh, (weights[k] for k in problems), columns)))
        gram = columns.mT @ weighted
    return Quadratic(gram[..., -1, -1], 2 * gram[..., :-1, -1], 2 * gram[..., :-1, :-1])


class Bread(NamedTuple):
    """A curvature's inverse on the directions that are not flat; `loose` marks the others."""

    inverse: np.ndarray
    loose: np.ndarray

    @classmethod
    def of(cls, curvature: np.ndarray) -> "Bread":
        sizes = np.sqrt(np.diag(curvature).clip(0))
        sizes[sizes == 0] = np.inf
        values, vectors = np.linalg.eigh(curvature / np.outer(sizes, sizes))
        firm = values > FLAT
        axes = vectors[:, firm] / sizes[:, None]
        return cls((axes / values[firm]) @ axes.T, (vectors[:, ~firm] ** 2).sum(axis=1) > 1e-6)

    def around(self, meat: np.ndarray) -> np.ndarray:
        """The sandwich, NaN for the parameters that the data leave loose."""
        covariance = self.inverse @ meat @ self.inverse
        return np.where(self.loose[:, None] | self.loose, np.nan, covariance)


def sandwich_covariance(
    jacobian: np.ndarray, weighted: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """(G'WG)⁻¹ G'WVWG (G'WG)⁻¹, given G, WG and V."""
    return Bread.of(jacobian.T @ weighted).around(weighted.T @ covariance @ weighted)


def sensitivity_to_moments(jacobian: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    """How the estimate moves with each moment, by (moment, parameter), given G and WG."""
    return weighted @ Bread.of(jacobian.T @ weighted).inverse


class DistanceEstimate(NamedTuple):
    """A fitted point and its covariance, which in a bootstrap is that of the `replicates`.

    `responses`, by (shift, parameter), are the moves that errors in imputed data would cause.
    Beside a sandwich is what it was made from: the `sensitivity` to each moment, by (moment,
    parameter), or if households were fitted one by one, their `influence`.
    """

    point: np.ndarray
    covariance: np.ndarray
    objective: float
    converged: bool
    responses: np.ndarray | None = None
    replicates: Minima | None = None
    sensitivity: np.ndarray | None = None
    influence: np.ndarray | None = None

    @classmethod
    def at(
        cls, minimum: Minima, errors: np.ndarray | Minima, responses: np.ndarray | None
    ) -> "DistanceEstimate":
        """`errors` is a sandwich covariance, or the minima of the bootstrap samples."""
        replicates = errors if isinstance(errors, Minima) else None
        if isinstance(errors, Minima):
            errors = np.atleast_2d(np.cov(errors.points.T))
        objective, converged = float(minimum.values), bool(minimum.converged)
        return cls(minimum.points, errors, objective, converged, responses, replicates)


def fit_distance(
    model: MomentModel,
    moments: Moments,
    box: Box,
    weighting: str,
    resampled: np.ndarray | None,
    shifts: np.ndarray | None = None,
) -> DistanceEstimate:
    """Bootstrap samples, and `shifts` of the moments, keep the weights of the whole sample."""
    weights = weight_matrix(moments.covariance, weighting)
    minima = box.search(lambda targets: distance(model, targets, [weights]), moments.means[None])
    best = minima.take((0, 0))
    jacobian = model.at(best.points)[1]
    weighted = weigh(weights, jacobian)
    sensitivity = sensitivity_to_moments(jacobian, weighted)
    responses = None if shifts is None else shifts @ sensitivity
    if resampled is None:
        covariance = sandwich_covariance(jacobian, weighted, moments.covariance)
        return DistanceEstimate.at(best, covariance, responses)._replace(sensitivity=sensitivity)
    starts = np.tile(best.points, (len(resampled), 1))
    return DistanceEstimate.at(
        best, box.descend(distance(model, resampled, [weights]), starts), responses
    )


def overidentification(
    residuals: np.ndarray, jacobian: np.ndarray, covariance: np.ndarray
) -> Wald | None:
    """The chi-squared test of fit, valid after any weighting (Newey 1985).

    It weighs the part of the residuals that no change of the parameters could remove, so under
    optimal weights it is the objective. None if there are no spare moments or V is singular.
    """
    try:
        precision = inverse(covariance)
    except SingularWeightsError:
        return None
    curvature = jacobian.T @ precision @ jacobian
    bread, pull = Bread.of(curvature).inverse, jacobian.T @ precision @ residuals
    spare = len(residuals) - round(np.trace(bread @ curvature))
    statistic = residuals @ precision @ residuals - pull @ bread @ pull
    return Wald(max(float(statistic), 0.0), spare) if spare > 0 else None
