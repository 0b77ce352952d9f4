"""Moving a normal approximation from the mode to where the posterior's mass lies.

With k coefficients fitted to n rows, the mode of their error's log SD is k/√(2n) posterior SDs too
low. Proposals around such a mode are seldom accepted, however normal the posterior is.
"""

import numpy as np

from samplers.checkpoint import resumes_format_1
from samplers.curvature import Surface
from samplers.mode import PROBES, Mode, root_at

LEAST_SIZE = 200
MOST_ROUNDS, MOST_STEPS = 4, 6
NEAR = 1.0  # the squared distance, in posterior SDs, that is not worth a new Hessian


def recentred(surface: Surface, mode: Mode, rng: np.random.Generator) -> Mode:
    """The approximation over whose draws the gradient averages zero, as the posterior's does."""
    if surface.size < LEAST_SIZE or mode.root.ndim == 1 or not mode.found or resumes_format_1():
        return mode
    half = rng.standard_normal((PROBES // 2, surface.size))
    normals = np.concatenate([half, -half])  # pairs cancel all of a normal's own gradient
    bound = None  # not worth finding for a mode that is central already
    for _ in range(MOST_ROUNDS):
        move = _climb_average(surface, mode, normals)
        if move @ move < NEAR:
            break
        centre = mode.displace(move)
        moved = Mode(centre, root_at(surface, centre), True)
        bound = _elbo(surface, mode, normals) if bound is None else bound
        # Away from the mode the curvature can vanish in some direction, and describe nothing.
        if not (reached := _elbo(surface, moved, normals)) > bound:
            return mode._replace(position=centre)
        mode, bound = moved, reached
    return mode


def _elbo(surface: Surface, mode: Mode, normals: np.ndarray) -> float:
    """The evidence lower bound, but for a constant. It is higher for a better approximation."""
    return surface.values(mode.displace(normals)).mean() + np.linalg.slogdet(mode.root)[1]


def _climb_average(surface: Surface, mode: Mode, normals: np.ndarray) -> np.ndarray:
    """The whitened move that raises the average log-density of the points `normals` away."""

    def average(move: np.ndarray) -> tuple[float, np.ndarray]:
        values, gradients = surface.values_and_gradients(mode.displace(move + normals))
        if not np.isfinite(values).all():
            return -np.inf, 0 * move
        return values.mean(), gradients.mean(axis=0) @ mode.root

    move = np.zeros(surface.size)
    height, step = average(move)
    for _ in range(MOST_STEPS):
        if step @ step < NEAR / 10:
            break
        reached, slope = average(move + step)
        if reached > height:
            move, height, step = move + step, reached, slope
        else:
            step = step / 2
    return move
