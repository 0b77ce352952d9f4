"""The errors' law: a mixture of normals, with mean zero and a standard normal's mean |ε|.

Its free parameters, the `shape`, are each later component's log odds, centre and log width
against the first. The functions take an array namespace, so that set-up compiles nothing.
"""

import math
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

LEAST_WIDTH = 0.03  # so that no component can collapse on tied outcomes
BINS, REACH, CORE = 192, 6.0, 0.5  # the grid is CORE · sinh of even steps up to ±REACH
GRID = CORE * np.sinh(np.linspace(-REACH, REACH, BINS))


class Mixture(NamedTuple):
    """Arrays whose last axis is the component."""

    shares: Any
    centres: Any
    widths: Any


def shape_prior(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Means and SDs of the shape's normal prior, under which later components are rare and wide."""
    later = np.arange(1, size // 3 + 1) / max(size // 3, 1)
    means = np.concatenate([-1.5 * later, 0 * later, 0.6 * later])
    return means, np.repeat([1.0, 1.0, 0.6], size // 3)


def mixture_of(shape: Any, xp: ModuleType = jnp) -> Mixture:
    """The mixture of a shape, or of each along leading axes."""
    free = shape.reshape(*shape.shape[:-1], 3, shape.shape[-1] // 3)
    full = xp.concatenate([xp.zeros((*free.shape[:-1], 1)), free], axis=-1)
    odds, centres, widths = xp.exp(full[..., 0, :]), full[..., 1, :], xp.exp(full[..., 2, :])
    if not shape.shape[-1]:
        return Mixture(odds, centres, widths)
    shares = odds / odds.sum(axis=-1, keepdims=True)
    centres = centres - (shares * centres).sum(axis=-1, keepdims=True)
    # The mean |ε| depends little on rare components, so the spread and the shape mix apart.
    ratio = centres / widths
    signs = xp.tanh(0.7979 * ratio + 0.0357 * ratio**3)  # 2Φ − 1, nearly
    sizes = math.sqrt(math.pi / 2) * centres * signs + widths * xp.exp(-(ratio**2) / 2)
    size = (shares * sizes).sum(axis=-1, keepdims=True)
    return Mixture(shares, centres / size, xp.sqrt((widths / size) ** 2 + LEAST_WIDTH**2))


def log_density_and_pull(errors: Any, mixture: Mixture, xp: ModuleType = jnp) -> tuple[Any, Any]:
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
