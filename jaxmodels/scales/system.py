"""The model's parameters and data, and the restriction under which scales exist.

A household of type h buys good i with probability P_ih, and if it does, spends y where

    P_ih · y = level_ih + slope_i · (income − the type's mean income) + u,   u ~ N(0, Ω_h)
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Position = Mapping[str, Any]


class Cells(NamedTuple):
    """Households pooled by type and pattern of zeros. Only cells that occur are listed.

    `products` are the weighted cross-products of (1, centred income, spending on each good).
    """

    types: Float[Any, "cell type"]  # one-hot
    bought: Float[Any, "cell good"]
    products: Float[Any, "cell good+2 good+2"]

    @property
    def counts(self) -> Float[Any, "cell"]:
        return self.products[:, 0, 0]

    @property
    def buyers(self) -> Float[Any, "type good"]:
        return self.types.T @ (self.counts[:, None] * self.bought)

    @property
    def others(self) -> Float[Any, "type good"]:
        return self.types.T @ (self.counts[:, None] * (1 - self.bought))


class Stretch(NamedTuple):
    """A linear map of the levels and slopes about `centre`. Leading axes are kept."""

    centre: Any
    matrix: Any

    def __call__(self, level: Any, slope: Any) -> tuple[Any, Any]:
        cut = len(self.centre) - slope.shape[-1]
        flat = level.reshape(*slope.shape[:-1], cut)
        moved = (
            self.centre
            + (flat - self.centre[:cut]) @ self.matrix[:, :cut].T
            + (slope - self.centre[cut:]) @ self.matrix[:, cut:].T
        )
        return moved[..., :cut].reshape(level.shape), moved[..., cut:]


class Restriction(NamedTuple):
    """The prior that subsistence spending is positive and the slopes sum to less than one.

    It holds for the reported values, which are the likelihood's own after `stretch`.
    """

    mean_income: Float[Any, "type 1"]
    stretch: Stretch
    unstretch: Stretch
    width: Float[Any, "type good"]  # within this of zero, subsistence is sampled in logs

    def allows(self, level: Any, slope: Any) -> Any:
        level, slope = self.stretch(level, slope)
        needs = subsistence(level - self.mean_income * slope, slope)
        return (needs > 0).all() & (slope.sum() < 1)

    def likelihood_values(self, needs: Any, slope: Any) -> tuple[Any, Any]:
        """The likelihood's levels and slopes, given the reported subsistence and slopes."""
        level = needs + slope * (self.mean_income - needs.sum(axis=-1, keepdims=True))
        return self.unstretch(level, slope)


def subsistence(intercepts: Float[Any, "... type good"], slopes: Float[Any, "... good"]) -> Any:
    """a_ih = θ_ih + b_i · a_h, where a_h = Σθ / (1 − Σb) is the income at which nothing is saved.

    >>> import numpy as np
    >>> subsistence(np.array([[10.0, 20.0]]), np.array([0.25, 0.25])).tolist()
    [[25.0, 35.0]]
    """
    slopes = slopes[..., None, :]
    total = intercepts.sum(axis=-1, keepdims=True) / (1 - slopes.sum(axis=-1, keepdims=True))
    return intercepts + slopes * total


def purchase_probabilities(position: Position, shape: tuple[int, ...]) -> Array:
    """The model that takes zeros at face value has no `log_odds`, and always buys."""
    return jax.nn.sigmoid(position["log_odds"]) if "log_odds" in position else jnp.ones(shape)


def log_beta_kernel(log_odds: Array, successes: Any, failures: Any) -> Float[Array, ""]:
    """Σ log(P^successes · (1 − P)^failures)."""
    return jnp.sum((successes + failures) * jax.nn.log_sigmoid(log_odds) - failures * log_odds)
