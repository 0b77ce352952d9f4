"""Finding the mode, and judging whether a normal approximation there is of any use."""

from typing import NamedTuple

import numpy as np

from samplers.curvature import Surface, covariance_root, positive_scales

MOST_DENSE = 1000
MOST_NEWTON_STEPS = 200
TOLERANCE = 1e-8  # on the squared distance to the mode, in posterior SDs
PROBES = 64


class Mode(NamedTuple):
    """The end of a search. `root` is a matrix root of the covariance there, or a vector of SDs."""

    position: np.ndarray
    root: np.ndarray
    found: bool

    def displace(self, normals: np.ndarray) -> np.ndarray:
        """The points that lie `normals` away, in the approximation's own units."""
        shift = normals @ self.root.T if self.root.ndim == 2 else normals * self.root
        return self.position + shift


def find_mode(surface: Surface, start: np.ndarray) -> Mode:
    return (_newton if surface.size <= MOST_DENSE else _truncated_newton)(surface, start)


def is_usable(surface: Surface, mode: Mode, rng: np.random.Generator) -> bool:
    """Whether the density near the mode resembles the normal that its curvature implies.

    The mode of a funnel exists, but lies in the neck, where the curvature describes nothing
    else. Skewness alone makes the errors grow as the root of the dimension; a funnel makes them
    grow faster. Probes outside the support say nothing either way.
    """
    if not mode.found:
        return False
    peak, errors = surface.value(mode.position), []
    for normal in rng.standard_normal((PROBES, surface.size)):
        point = mode.displace(normal)
        shift, expected_fall = point - mode.position, normal @ normal / 2
        if mode.root.ndim == 1:  # correlations that a diagonal misses are no fault of the mode
            expected_fall = shift @ surface.precision_times(mode.position, shift) / 2
        errors.append(peak - surface.value(point) - expected_fall)
    inside = np.array(errors)[np.isfinite(errors)]
    return len(inside) >= PROBES // 8 and bool(inside.std() < 1 + surface.size**0.5)


def _newton(surface: Surface, x: np.ndarray) -> Mode:
    """Newton's method with a line search. Negative curvature is flipped, so steps go uphill."""
    for _ in range(MOST_NEWTON_STEPS):
        value, gradient = surface.value_and_gradient(x)
        root = covariance_root(surface.precision_rows(x, surface.size))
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
        x = _polish(surface, x, root)
    return Mode(x, root, False)


def _polish(surface: Surface, x: np.ndarray, root: np.ndarray) -> np.ndarray:
    """More steps with the same curvature, each far cheaper than a new Hessian."""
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
    """For many dimensions: trust-region steps from Hessian-vector products alone."""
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
    root = positive_scales(surface.precision_diagonal(x, surface.size))
    remaining = root * surface.value_and_gradient(x)[1]
    return Mode(x, root, bool(remaining @ remaining < 1e-3))
