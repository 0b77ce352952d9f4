"""Minimum distance for any JAX moment function: weights, objective, errors and the test of fit."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from estimators.sandwich import Wald
from estimators.search import Objective, Quadratic

WEIGHTINGS = ("equal", "diagonal", "diagonal-of-inverse", "optimal")
INVERTING = ("diagonal-of-inverse", "optimal")
WIDTH = 4
SINGULAR = 1e-11  # the least share of a moment's variance that the others must leave unexplained
FLAT = 1e-12  # the least eigenvalue of a curvature with unit diagonal


class SingularWeightsError(ValueError):
    """The moments' covariance cannot be inverted."""


@partial(jax.jit, static_argnums=0)
def with_jacobians(function: Callable[..., Any], points: jax.Array, data: Any) -> Any:
    """The Jacobian and the value of `function(point, data)` at each point."""
    return jax.vmap(jax.jacfwd(lambda point: (function(point, data),) * 2, has_aux=True))(points)


class MomentModel:
    """A pure JAX `function(parameters, data)`, run `width` points at a time to compile once."""

    def __init__(self, function: Callable[..., Any], data: Any = None, width: int = WIDTH) -> None:
        self.function, self.data, self.width = function, jax.device_put(data), width

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The moments by (point, moment), and their Jacobians by (point, moment, parameter)."""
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


def inverse(covariance: np.ndarray) -> np.ndarray:
    from scipy.linalg import lapack

    root, failed = lapack.dpotrf(covariance, lower=True)
    if failed or not (np.diag(root) ** 2 > SINGULAR * np.diag(covariance)).all():
        raise SingularWeightsError
    lower = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
    return lower + np.tril(lower, -1).T


def weight_matrix(covariance: np.ndarray, weighting: str) -> np.ndarray:
    """The weights of one of `WEIGHTINGS`: a matrix, or the diagonal of a diagonal one."""
    if weighting == "equal":
        return np.ones(len(covariance))
    if weighting == "diagonal":
        if not (np.diag(covariance) > 0).all():
            raise SingularWeightsError
        return 1 / np.diag(covariance)
    precision = inverse(covariance)
    return precision if weighting == "optimal" else np.diag(precision).copy()


def weigh(weights: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return weights @ columns if weights.ndim == 2 else weights[:, None] * columns


def distance(model: MomentModel, targets: np.ndarray, weights: list[np.ndarray]) -> Objective:
    """r'Wr for each row of `targets`, with one W for all of them or one for each."""

    def evaluate(points: np.ndarray, problems: np.ndarray) -> Quadratic:
        implied, jacobians = model(points)
        columns = np.concatenate([jacobians, (implied - targets[problems])[..., None]], axis=2)
        with np.errstate(all="ignore"):  # the search rejects a point that overflows
            if len(weights) == 1:
                weighted = weigh(weights[0], columns)
            else:
                weighted = np.array(list(map(weigh, (weights[k] for k in problems), columns)))
            gram = columns.mT @ weighted
        return Quadratic(gram[:, -1, -1], 2 * gram[:, :-1, -1], 2 * gram[:, :-1, :-1])

    size = float(targets[0] @ weigh(weights[0], targets[0, :, None])[:, 0])
    return Objective(evaluate, 1e-10 * size or 1e-20)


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
