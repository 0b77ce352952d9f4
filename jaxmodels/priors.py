"""Priors on unbounded parameters: log-densities up to a constant, Jacobians included, and draws."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid
from jaxtyping import Array, Float

Shape = tuple[int, ...]


class Prior(Protocol):
    def logpdf(self, values: Array) -> Float[Array, ""]: ...

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray: ...


class NormalDensity(NamedTuple):
    sd: Any

    def logpdf(self, values: Array) -> Float[Array, ""]:
        return -jnp.sum((values / self.sd) ** 2) / 2

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.normal(0, self.sd, shape)


class InverseGamma(NamedTuple):
    """For the log of a standard deviation (not of a variance) that is inverse gamma."""

    shape: Any
    scale: Any

    def logpdf(self, values: Array) -> Float[Array, ""]:
        return -jnp.sum(self.shape * values + self.scale * jnp.exp(-values))

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return np.log(self.scale / rng.gamma(self.shape, size=shape))


class WeakScale:
    """For the log of a standardised variable's SD: Gamma(2, 1), wide and vanishing at zero."""

    def logpdf(self, values: Array) -> Float[Array, ""]:
        return weak_logpdf_of_log_sd(values)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return np.log(rng.gamma(2, size=shape))


class Uniform:
    """For the logit of a share that is uniform."""

    def logpdf(self, values: Array) -> Float[Array, ""]:
        return jnp.sum(log_sigmoid(values) + log_sigmoid(-values))

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.logistic(size=shape)


def weak_logpdf_of_log_sd(log_sd: Array) -> Float[Array, ""]:
    return jnp.sum(2 * log_sd - jnp.exp(log_sd))
