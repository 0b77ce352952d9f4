"""How likelihoods and imputed values move with the free parameters, for the sandwich."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxmodels.imputation.factor import Factor, MeasurePatterns, ReducedForm, reduced_form
from jaxmodels.imputation.households import (
    ByRow,
    Households,
    filter_households,
    latent_moments,
    linear_equation,
)
from jaxmodels.imputation.models import Free, Model, logprior
from jaxmodels.imputation.non_gaussian import integrate
from jaxmodels.imputation.posterior import RowByRow
from jaxmodels.imputation.quadrature import ByQuadrature, conditional_moments, marginal_loglik

ByHouseholds = RowByRow | ByQuadrature


class Linearisation(NamedTuple):
    """Each survey's reduced form at a point, with derivatives along a last axis of parameters."""

    forms: tuple[ReducedForm, ReducedForm]
    slopes: tuple[ReducedForm, ReducedForm]
    prior_precision: Float[Array, "parameter parameter"]


class RowEffects(NamedTuple):
    """Derivatives along a first axis of parameters. Log-likelihoods are unweighted."""

    donor_loglik: Any
    recipient_loglik: Any
    mean: Any
    sd: Any


def linearise(
    model: Model, free: Free, patterns: tuple[MeasurePatterns, MeasurePatterns]
) -> Linearisation:
    (flat, unflatten), (in_donor, in_recipient) = ravel_pytree(free), patterns

    def forms(flat: Array) -> tuple[ReducedForm, ReducedForm]:
        donor, recipient = model.equations(unflatten(flat))
        return reduced_form(donor, in_donor), reduced_form(recipient, in_recipient)

    return Linearisation(forms(flat), jax.jacfwd(forms)(flat), prior_precision(model, free))


def prior_precision(model: Model, free: Free) -> Float[Array, "parameter parameter"]:
    flat, unflatten = ravel_pytree(free)
    return -jax.hessian(lambda flat: logprior(model, unflatten(flat)))(flat)


def row_effects(
    model: Model, free: Free, donor: ByHouseholds, recipient: ByHouseholds
) -> RowEffects:
    def summaries(free: Free) -> RowEffects:
        equations = model.equations(free)
        return RowEffects(
            _summarise(equations.donor, donor)[0], *_summarise(equations.recipient, recipient)
        )

    return _by_parameter(summaries, free)


def inverted_proxy(model: Model, free: Free, recipient: Households) -> tuple[ByRow, Array]:
    """Each row's least-squares estimate of its outcome, with no prior; and its derivatives.

    Unlike a posterior mean, it is the outcome plus an error unrelated to the outcome.
    """

    def invert(free: Free) -> ByRow:
        factor = model.equations(free).recipient
        if factor.dynamics is not None:
            tastes = factor.dynamics.tastes
            factor = factor._replace(noise=factor.noise + tastes @ tastes.T, dynamics=None)
        prior_mean, _, local = linear_equation(factor, recipient)
        mean, sd = latent_moments(filter_households(factor, recipient), recipient)
        return prior_mean + (mean - prior_mean) / (1 - (sd / local.latent_sd) ** 2)

    return invert(free), _by_parameter(invert, free)


def _summarise(factor: Factor, survey: ByHouseholds) -> tuple[Array, ByRow, ByRow]:
    if isinstance(survey, ByQuadrature):
        if survey.rule is None:
            known = survey.households.outcomes[0]
            return marginal_loglik(factor, survey), known, jnp.zeros_like(known)
        loglik, mean, variance = conditional_moments(factor, survey)
        return loglik, mean[None], jnp.sqrt(variance + 1e-20)[None]
    filtered = filter_households(factor, survey.households)
    if survey.departures is None:
        return filtered.loglik, *latent_moments(filtered, survey.households)
    log_ratio, mean, variance = integrate(factor, survey.households, survey.departures, filtered)
    return filtered.loglik + log_ratio, mean, jnp.sqrt(variance + 1e-20)


def _by_parameter(function: Any, free: Free) -> Any:
    """One derivative at a time, so that working memory is that of one."""
    flat, unflatten = ravel_pytree(free)

    def along(direction: Array) -> Any:
        return jax.jvp(lambda flat: function(unflatten(flat)), (flat,), (direction,))[1]

    return jax.lax.map(along, jnp.eye(len(flat)))
