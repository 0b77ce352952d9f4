"""Finding the mode, and judging whether a normal approximation there is of any use."""

from typing import NamedTuple

import numpy as np

from samplers.checkpoint import resumes_format_1
from samplers.curvature import Surface, covariance_root, positive_scales, triangular_root
from samplers.lbfgs import climb

MOST_DENSE = 1000  # dimensions up to which the root is always a matrix
MOST_COUPLED = 4000  # and up to which it is one if the coordinates are coupled
MOST_SYMMETRIC = 200  # and up to which it is symmetric, and not triangular
# For each dimension, minus the log-determinant of the precision scaled to a unit diagonal.
LEAST_COUPLING = 0.01
MOST_NEWTON_STEPS, MOST_APPROACH_STEPS = 200, 60
TOLERANCE = 1e-8  # on the squared distance to the mode, in posterior SDs
PROBES = 64


class Mode(NamedTuple):
    """The end of a search. `root` is a matrix root of the covariance there, or a vector of SDs."""

    position: np.ndarray
    root: np.ndarray
    found: bool

    @property
    def covariance(self) -> np.ndarray | None:
        """None unless the root is a matrix."""
        # Without the copy, BLAS wakes its threads at any size, and they spin beside the chains.
        return self.root @ self.root.T.copy() if self.root.ndim == 2 else None

    def displace(self, normals: np.ndarray) -> np.ndarray:
        """The points that lie `normals` away, in the approximation's own units."""
        shift = normals @ self.root.T if self.root.ndim == 2 else normals * self.root
        return self.position + shift

    def squared_distance(self, x: np.ndarray) -> float:
        """To a point, in the approximation's own units."""
        shift = x - self.position
        shift = np.linalg.solve(self.root, shift) if self.root.ndim == 2 else shift / self.root
        return float(shift @ shift)


def find_mode(surface: Surface, start: np.ndarray, *, dense: bool = False) -> Mode:
    """With `dense`, the root is a matrix whatever the dimension."""
    if surface.size <= MOST_DENSE:
        return _newton(surface, start)
    if resumes_format_1():
        return _truncated_newton(surface, start)
    root = _root_that_pays(surface, start, dense)
    if root.ndim == 1:
        start = np.asarray(climb(surface.density, start, root, surface.data))
        root = _root_that_pays(surface, start, dense)
    if root.ndim == 2 or dense:
        return _newton(surface, start, root if root.ndim == 2 else None)
    return _judged(surface, start, root)


def approach_mode(
    surface: Surface, start: np.ndarray, root: np.ndarray | None, reach: float
) -> Mode:
    """Climb toward the mode, moving no coordinate beyond `reach`, on one Hessian at most.

    The result's root is the one given, or else that at the start.
    """
    if surface.size > MOST_COUPLED:
        return find_mode(surface, start)
    root = root_at(surface, start) if root is None else root
    end = _quasi_newton(surface, start, root, reach, MOST_APPROACH_STEPS)
    return Mode(end, root, bool(abs(end - start).max() < reach / 2))


def root_at(surface: Surface, x: np.ndarray) -> np.ndarray:
    """A matrix root of the covariance that the curvature at `x` implies."""
    precision, root = surface.precision_rows(x, surface.size), None
    if surface.size > MOST_SYMMETRIC and not resumes_format_1():
        root = triangular_root(precision)
    return covariance_root(precision) if root is None else root


def is_usable(surface: Surface, mode: Mode, rng: np.random.Generator) -> bool:
    """Whether the density near the mode resembles the normal that its curvature implies.

    The mode of a funnel exists, but lies in the neck, where the curvature describes nothing
    else. Skewness alone makes the errors grow as the root of the dimension; a funnel makes them
    grow faster. Probes outside the support say nothing either way.
    """
    return mode.found and misfit(surface, mode, rng) < 1 + surface.size**0.5


def misfit(surface: Surface, mode: Mode, rng: np.random.Generator) -> float:
    """The SD of the normal approximation's error in the log-density, over draws from it."""
    normals = rng.standard_normal((PROBES, surface.size))
    points, squares = mode.displace(normals), np.sum(normals**2, axis=1)
    if mode.root.ndim == 1:  # correlations that a diagonal misses are no fault of the mode
        squares = surface.precision_along(mode.position, points - mode.position)
    errors = surface.values(points) + squares / 2
    inside = errors[np.isfinite(errors)]
    return float(inside.std()) if len(inside) >= PROBES // 8 else np.inf


def _root_that_pays(surface: Surface, x: np.ndarray, dense: bool) -> np.ndarray:
    """A matrix where the curvature is positive and couples the coordinates; otherwise SDs."""
    if surface.size > MOST_COUPLED:
        return positive_scales(surface.precision_diagonal(x, surface.size))
    precision = surface.precision_rows(x, surface.size)
    scales, root = positive_scales(np.diag(precision)), triangular_root(precision)
    if root is None:
        return scales
    coupling = 2 * np.mean(np.log(np.diag(root) / scales))
    return root if dense or coupling > LEAST_COUPLING else scales


def _judged(surface: Surface, x: np.ndarray, scales: np.ndarray) -> Mode:
    remaining = scales * surface.value_and_gradient(x)[1]
    return Mode(x, scales, bool(remaining @ remaining < 1e-3))


def _newton(surface: Surface, x: np.ndarray, first_root: np.ndarray | None = None) -> Mode:
    """Newton's method with a line search. Negative curvature is flipped, so steps go uphill."""
    for number in range(MOST_NEWTON_STEPS):
        value, gradient = surface.value_and_gradient(x)
        root = root_at(surface, x) if number or first_root is None else first_root
        step = root @ (root.T @ gradient)
        gain = gradient @ step
        if gain < TOLERANCE:
            return Mode(x, root, True)
        for length in 0.5 ** np.arange(50):
            if surface.value(x + length * step) > value + 1e-4 * length * gain:
                x = x + length * step
                break
        else:  # rounding error hides any further gain, or the mode is at an edge
            return Mode(x, root, bool(gain < 1e-3))
        x = (_polish if resumes_format_1() else _quasi_newton)(surface, x, root)
    return Mode(x, root, False)


def _quasi_newton(
    surface: Surface, x: np.ndarray, root: np.ndarray, reach: float = np.inf, steps: int = 0
) -> np.ndarray:
    """BFGS steps that revise the last curvature, for as long as they cost less than a new one."""
    value, gradient = surface.value_and_gradient(x)
    slope, secants, length = gradient @ root, list[tuple[np.ndarray, np.ndarray]](), 1.0
    start = x
    for _ in range(steps or min(surface.size // 2, MOST_NEWTON_STEPS)):
        step = _bfgs_step(slope, secants)
        gain = slope @ step
        if gain < TOLERANCE / 10 or length < 0.01:
            break
        trial = x + root @ (length * step)
        if abs(trial - start).max() > reach:
            length /= 2
            continue
        reached, gradient = surface.value_and_gradient(trial)
        if not (np.inf > reached > value + 1e-4 * length * gain and np.isfinite(gradient).all()):
            length /= 4
            continue
        step, fall = length * step, slope - gradient @ root
        if step @ fall > 0:
            secants.append((step, fall))
        x, value, slope, length = trial, reached, slope - fall, 1.0
    return x


def _bfgs_step(slope: np.ndarray, secants: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The two-loop recursion, from a unit curvature and past (step, fall in the slope)."""
    shares = []
    for step, fall in reversed(secants):
        shares.append(step @ slope / (step @ fall))
        slope = slope - shares[-1] * fall
    for (step, fall), share in zip(secants, reversed(shares), strict=True):
        slope = slope + (share - fall @ slope / (step @ fall)) * step
    return slope


def _polish(surface: Surface, x: np.ndarray, root: np.ndarray) -> np.ndarray:
    """More steps with the same curvature, as format-1 checkpoints took them."""
    value, gradient = surface.value_and_gradient(x)
    for _ in range(surface.size // 4):
        step = root @ (root.T @ gradient)
        gain = gradient @ step
        next_value, gradient = surface.value_and_gradient(x + step)
        improved = np.inf > next_value > value + gain / 4 and np.isfinite(gradient).all()
        if gain < TOLERANCE / 10 or not improved:
            break
        x, value = x + step, next_value
    return x


def _truncated_newton(surface: Surface, start: np.ndarray) -> Mode:
    """The search in many dimensions that format-1 checkpoints began with."""
    from scipy.optimize import minimize

    scales = positive_scales(surface.precision_diagonal(start, surface.size))

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = surface.value_and_gradient(start + scales * z)
        return (-value if np.isfinite(value) else np.inf), -scales * np.nan_to_num(gradient)

    def curvature(z: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return scales * surface.precision_times(start + scales * z, scales * direction)

    options = {"gtol": 1e-5, "maxiter": MOST_NEWTON_STEPS, "max_trust_radius": 1e12}
    best = minimize(loss, 0 * start, jac=True, hessp=curvature, method="trust-ncg", options=options)
    x = start + scales * best.x
    return _judged(surface, x, positive_scales(surface.precision_diagonal(x, surface.size)))
