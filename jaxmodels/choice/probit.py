"""The binary probit: P(y = 1) = Φ(x'β)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmodels.normal import log_cdf, truncated_normal


class NormalPrior(NamedTuple):
    """A normal prior by its precision, and that times its mean. Zeros make it flat."""

    precision: Any
    pull: Any

    def logpdf(self, coefficients: Array) -> Float[Array, ""]:
        return coefficients @ (self.pull - self.precision @ coefficients / 2)


class Probit(NamedTuple):
    """`signed` has a column for each row of the data: x where y = 1, and −x where y = 0.

    `weights` may be None. `root` is a matrix root of (X'X + the prior's precision)⁻¹.
    """

    signed: Any
    weights: Any
    prior: NormalPrior
    root: Any


def logposterior(position: dict[str, Array], model: Probit) -> Float[Array, ""]:
    coefficients = position["coefficients"]
    terms = log_cdf(coefficients @ model.signed)
    loglik = jnp.sum(terms if model.weights is None else model.weights * terms)
    return loglik + model.prior.logpdf(coefficients)


def albert_chib(key: PRNGKeyArray, position: dict[str, Array], model: Probit) -> dict[str, Array]:
    """Latent utilities given β, then β given them (Albert and Chib 1993)."""
    utility_key, coefficient_key = jax.random.split(key)
    index = position["coefficients"] @ model.signed
    utilities = index + truncated_normal(utility_key, -index)
    centre = (model.signed @ utilities + model.prior.pull) @ model.root
    noise = jax.random.normal(coefficient_key, centre.shape)
    return {"coefficients": model.root @ (centre + noise)}
