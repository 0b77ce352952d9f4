"""Priors, as log-densities up to a constant. Those on an SD are for its log, Jacobian included."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


class InverseGamma(NamedTuple):
    """An inverse-gamma prior on a standard deviation (not on a variance)."""

    shape: Any
    scale: Any

    def logpdf_of_log(self, log_sd: Array) -> Float[Array, ""]:
        return -jnp.sum(self.shape * log_sd + self.scale * jnp.exp(-log_sd))


def normal_logpdf(values: Array, sd: Any) -> Float[Array, ""]:
    return -jnp.sum((values / sd) ** 2) / 2


def weak_logpdf_of_log_sd(log_sd: Array) -> Float[Array, ""]:
    """Gamma(2, 1) on the SD of a standardised variable: wide, and vanishing at zero."""
    return jnp.sum(2 * log_sd - jnp.exp(log_sd))
