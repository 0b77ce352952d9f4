"""The default model and the paper's, as maps from free parameters to each survey's equations.

Both work on standardised variables. Each survey has a design of its own: the donor's holds the
controls, and the recipient's the controls followed by the regressors.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmodels.imputation.factor import Factor
from jaxmodels.priors import InverseGamma, normal_logpdf, weak_logpdf_of_log_sd

Free = dict[str, Array]


class Equations(NamedTuple):
    """The donor's measures are the proxies and then the outcome; the recipient's, the proxies."""

    donor: Factor
    recipient: Factor


class DefaultModel(NamedTuple):
    """The latent outcome has a regression of its own in each survey.

    With `gap` among the free parameters, the recipient's proxies get their own coefficients on
    the controls and its outcome takes the donor's; `recipient` then holds only the regressors'.
    """

    embedding: Any  # (recipient design, controls): the donor's design in the recipient's basis
    noise_ratio: Any
    outcome_error: Any  # an SD, or an InverseGamma prior on it
    coefficient_sd: Any = 10.0

    def equations(self, free: Free) -> Equations:
        n_proxy = len(free["slopes"])
        error_root = jnp.diag(jnp.exp(free["log_error_sd"]))
        if n_proxy > 1:
            error_root = error_root.at[np.tril_indices(n_proxy, -1)].set(free["error_mixing"])
        noise = error_root @ error_root.T
        direct, coefficients = self.embedding @ free["intercepts"], free["recipient"]
        if "gap" in free:
            n_control = len(free["gap"])
            direct += jnp.pad(free["gap"], ((0, len(coefficients)), (0, 0)))
            coefficients = self.embedding @ free["donor"] + jnp.pad(coefficients, (n_control, 0))
        donor_sd, recipient_sd = jnp.exp(free["log_latent_sd"])
        return Equations(
            _with_measured_outcome(
                Factor(free["intercepts"], free["slopes"], noise, free["donor"], donor_sd),
                _outcome_error_sd(self.outcome_error, free),
            ),
            Factor(direct, free["slopes"], self.noise_ratio**2 * noise, coefficients, recipient_sd),
        )

    def logprior(self, free: Free) -> Float[Array, ""]:
        coefficients = [free[name].ravel() for name in sorted(free) if not name.startswith("log_")]
        log_sds = jnp.concatenate([free["log_error_sd"], free["log_latent_sd"]])
        return (
            normal_logpdf(jnp.concatenate(coefficients), self.coefficient_sd)
            + weak_logpdf_of_log_sd(log_sds)
            + _outcome_error_logprior(self.outcome_error, free)
        )


class Units(NamedTuple):
    """standardised controls = controls @ inverse(to_basis); others are (value − centre) / scale."""

    to_basis: Any
    proxy_centre: Any
    proxy_scale: Any
    outcome_centre: Any
    outcome_scale: Any


class PaperModel(NamedTuple):
    """Equations 3 to 5 of Smith and Tonetti (2014), with the priors of their section 5.2.

    Every latent value in a survey has the same fixed prior. β, γ and σ_f are free in the data's
    own units, as in the paper; the other fields are standardised.
    """

    embedding: Any
    noise_ratio: Any
    outcome_error: Any
    coefficient_sd: Any
    proxy_error: InverseGamma
    latent_means: Any  # (donor, recipient)
    latent_sds: Any
    units: Units

    def equations(self, free: Free) -> Equations:
        units = self.units
        constant = jnp.eye(len(units.to_basis), 1)
        shift = free["slopes"] * units.outcome_centre - units.proxy_centre
        intercepts = (units.to_basis @ free["intercepts"] + constant * shift) / units.proxy_scale
        slopes = free["slopes"] * units.outcome_scale / units.proxy_scale
        noise = jnp.diag((jnp.exp(free["log_error_sd"]) / units.proxy_scale) ** 2)
        donor_mean = constant[:, 0] * self.latent_means[0]
        recipient_mean = self.embedding[:, 0] * self.latent_means[1]
        return Equations(
            _with_measured_outcome(
                Factor(intercepts, slopes, noise, donor_mean, self.latent_sds[0]),
                _outcome_error_sd(self.outcome_error, free),
            ),
            Factor(
                self.embedding @ intercepts,
                slopes,
                self.noise_ratio**2 * noise,
                recipient_mean,
                self.latent_sds[1],
            ),
        )

    def logprior(self, free: Free) -> Float[Array, ""]:
        return (
            normal_logpdf(free["intercepts"], self.coefficient_sd)
            + normal_logpdf(free["slopes"], self.coefficient_sd)
            + self.proxy_error.logpdf_of_log(free["log_error_sd"])
            + _outcome_error_logprior(self.outcome_error, free)
        )


Model = DefaultModel | PaperModel


def _with_measured_outcome(proxies: Factor, error_sd: Array) -> Factor:
    last = jnp.eye(len(proxies.loadings) + 1)[-1]
    return proxies._replace(
        direct=jnp.pad(proxies.direct, ((0, 0), (0, 1))),
        loadings=jnp.append(proxies.loadings, 1.0),
        noise=jnp.pad(proxies.noise, (0, 1)) + error_sd**2 * jnp.diag(last),
    )


def _outcome_error_sd(error: Any, free: Free) -> Array:
    return jnp.exp(free["log_outcome_error"]) if isinstance(error, InverseGamma) else error


def _outcome_error_logprior(error: Any, free: Free) -> Any:
    return error.logpdf_of_log(free["log_outcome_error"]) if isinstance(error, InverseGamma) else 0
