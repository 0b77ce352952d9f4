"""The errors' law: a mixture of normals, whose core is centred and scaled as a standard normal's.

With density f, the core is the density proportional to f². Its mean and height depend little on
the tails, so the intercept and the spread mix apart from the mixture's free parameters. These, the
`shape`, are each later component's log odds, centre and log width against the first.

The functions take an array namespace, so that set-up compiles nothing.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

LEAST_WIDTH = 0.02  # in SDs of the errors, so that no component can collapse on tied outcomes
BINS, REACH, CORE = 192, 6.0, 0.5  # the grid is CORE · sinh of even steps up to ±REACH
GRID = CORE * np.sinh(np.linspace(-REACH, REACH, BINS))


class ErrorMixture(NamedTuple):
    """Arrays whose last axis is the component."""

    shares: Any
    centres: Any
    widths: Any

    @property
    def mean(self) -> Any:
        return (self.shares * self.centres).sum(axis=-1)


def shape_prior(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Means and SDs of the shape's normal prior, under which later components are rare and wide."""
    later = np.arange(1, size // 3 + 1) / max(size // 3, 1)
    means = np.concatenate([-1.5 * later, 0 * later, 0.6 * later])
    return means, np.repeat([1.0, 1.0, 0.6], size // 3)


def mixture_of(shape: Any, xp: ModuleType = jnp) -> ErrorMixture:
    """The mixture of a shape, or of each along leading axes."""
    free = shape.reshape(*shape.shape[:-1], 3, shape.shape[-1] // 3)
    full = xp.concatenate([xp.zeros((*free.shape[:-1], 1)), free], axis=-1)
    odds, centres, widths = xp.exp(full[..., 0, :]), full[..., 1, :], xp.exp(full[..., 2, :])
    if not shape.shape[-1]:
        return ErrorMixture(odds, centres, widths)
    shares = odds / odds.sum(axis=-1, keepdims=True)
    centres = centres - (shares * centres).sum(axis=-1, keepdims=True)
    variance = (shares * (centres**2 + widths**2)).sum(axis=-1, keepdims=True)
    variances = widths**2 + LEAST_WIDTH**2 * variance
    # f² is a mixture too, over pairs of components.
    joint = variances[..., None] + variances[..., None, :]
    gaps = centres[..., None] - centres[..., None, :]
    masses = shares[..., None] * shares[..., None, :] * xp.exp(-(gaps**2) / (2 * joint))
    masses = masses * xp.sqrt(2 / joint)
    height = masses.sum(axis=(-2, -1))[..., None]
    middles = centres[..., None] - gaps * variances[..., None] / joint
    middle = (masses * middles).sum(axis=(-2, -1))[..., None] / height
    return ErrorMixture(shares, (centres - middle) * height, xp.sqrt(variances) * height)


def log_density_and_pull(
    errors: Any, mixture: ErrorMixture, xp: ModuleType = jnp
) -> tuple[Any, Any]:
    """One mixture's log-density but for a constant, and minus its slope."""
    heights, inverses = xp.log(mixture.shares / mixture.widths), 1 / mixture.widths
    gaps = [(errors - mixture.centres[k]) * inverses[k] for k in range(len(inverses))]
    logs = [heights[k] - gap**2 / 2 for k, gap in enumerate(gaps)]
    if len(logs) == 1:
        return logs[0], gaps[0] * inverses[0]
    top = logs[0]
    for log in logs[1:]:
        top = xp.maximum(top, log)
    terms = [xp.exp(log - top) for log in logs]
    total = sum(terms)
    pull = sum(term * gaps[k] * inverses[k] for k, term in enumerate(terms))
    return top + xp.log(total), pull / total


def place_on_grid(errors: Any, xp: ModuleType = jnp) -> tuple[Any, Any]:
    """The point of `GRID` below each error, and the share of it that goes to the point above."""
    place = xp.clip((xp.arcsinh(errors / CORE) / REACH + 1) * (BINS - 1) / 2, 0, BINS - 1.001)
    below = xp.floor(place)
    return below.astype(int), place - below
