"""Minimising a batch of smooth problems within bounds, by damped Newton steps.

Starting points, grid points and bootstrap samples are all batches. SciPy's solvers take one
problem at a time, and only approach a bound, where a variance should be exactly zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MOST_STEPS = 400
TOLERANCE = 1e-12  # on the gain that a Newton step promises, relative to the objective
ROUNDING_TOLERANCE = 1e-7  # accepted instead, once no step makes any difference
LEAST_DAMPING, FIRST_DAMPING, MOST_DAMPING = 1e-11, 1e-5, 1e8


class Quadratic(NamedTuple):
    """Each problem's value, gradient and positive semi-definite curvature."""

    value: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


class Objective(NamedTuple):
    """`evaluate(points, problems)` serves the numbered problems. Values below `floor` are tiny."""

    evaluate: Callable[[np.ndarray, np.ndarray], Quadratic]
    floor: float


class Minima(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    converged: np.ndarray

    def take(self, rows: np.ndarray) -> "Minima":
        return Minima(*(field[rows] for field in self))


def minimise(
    objective: Objective,
    starts: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    most_steps: int = MOST_STEPS,
) -> Minima:
    """One minimum for each row of `starts`. Equal bounds hold a parameter fixed."""
    lower, upper = np.broadcast_to(lower, starts.shape), np.broadcast_to(upper, starts.shape)
    points, count = starts.clip(lower, upper), len(starts)
    at = Quadratic(*map(np.array, objective.evaluate(points, np.arange(count))))
    damping, converged = np.full(count, LEAST_DAMPING), np.zeros(count, dtype=bool)
    usable = _is_finite(at)
    live = np.flatnonzero(usable)
    for _ in range(most_steps):
        sizes = np.sqrt(np.einsum("bii->bi", at.curvature[live]).clip(0))
        sizes[sizes == 0] = 1.0
        gradient = at.gradient[live] / sizes
        curvature = at.curvature[live] / sizes[:, :, None] / sizes[:, None, :]
        below, above = (lower - points)[live] * sizes, (upper - points)[live] * sizes

        held = ((below == 0) & (gradient >= 0)) | ((above == 0) & (gradient <= 0))
        ridge = np.eye(starts.shape[1])
        newton = _step(gradient, curvature + LEAST_DAMPING * ridge, held, 0 * gradient)
        gain = -(gradient * newton).sum(axis=1) / (np.abs(at.value[live]) + objective.floor)
        stalled = damping[live] > MOST_DAMPING
        converged[live] = gain < np.where(stalled, ROUNDING_TOLERANCE, TOLERANCE)
        going = ~converged[live] & ~stalled
        if not going.any():
            break
        live, sizes, gradient, curvature, below, above, held = (
            part[going] for part in (live, sizes, gradient, curvature, below, above, held)
        )

        damped = curvature + damping[live, None, None] * ridge
        step = _bounded_step(gradient, damped, below, above, held)
        trial = np.where(step <= below, lower[live], points[live] + step / sizes)
        trial = np.where(step >= above, upper[live], trial).clip(lower[live], upper[live])
        found = objective.evaluate(trial, live)
        promised = -np.einsum("bi,bi->b", step, gradient + _times(curvature, step) / 2)
        achieved = np.where(_is_finite(found), at.value[live] - found.value, -np.inf)
        better = achieved > 0
        points[live[better]] = trial[better]
        for kept, new in zip(at, found, strict=True):
            kept[live[better]] = new[better]
        damping[live] = np.select(
            [~better | (achieved < promised / 4), achieved > promised / 2],
            [np.maximum(5 * damping[live], FIRST_DAMPING), damping[live] / 6],
            damping[live],
        ).clip(LEAST_DAMPING)
    return Minima(points, np.where(usable, at.value, np.inf), converged)


def _bounded_step(
    gradient: np.ndarray,
    curvature: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    held: np.ndarray,
) -> np.ndarray:
    """Newton steps that stop at each bound they meet and go on along it, so they never climb."""
    step, held = np.zeros_like(gradient), held | (below == above)
    for _ in range(gradient.shape[1] + 1):
        move = _step(gradient, curvature, held, step) - step
        bound = np.where(move < 0, below, above)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.where(held | (move == 0), np.inf, (bound - step) / move)
        length = room.min(axis=1, keepdims=True).clip(0, 1)
        met = room <= length
        step, held = np.where(met, bound, step + length * move * ~held), held | met
        if not met.any():
            break
    return step


def _step(
    gradient: np.ndarray, curvature: np.ndarray, held: np.ndarray, held_at: np.ndarray
) -> np.ndarray:
    system = np.where(held[:, :, None], np.eye(held.shape[1]), curvature)
    return np.linalg.solve(system, np.where(held, held_at, -gradient)[..., None])[..., 0]


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("bij,bj->bi", matrices, vectors)


def _is_finite(at: Quadratic) -> np.ndarray:
    return np.isfinite(at.value + at.gradient.sum(axis=1) + at.curvature.sum(axis=(1, 2)))
