"""The two forms of the imputation's log-posterior, and what is kept of each draw."""

from typing import Any, NamedTuple

import jax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxmodels.imputation.factor import (
    ReducedForm,
    collapsed_loglik,
    joint_loglik,
    latent_moments,
    reduced_form,
)
from jaxmodels.imputation.models import Equations, Free, Model


class Problem(NamedTuple):
    """A model with both surveys, as `CrossProducts` (collapsed) or as `Rows` (joint)."""

    model: Model
    donor: Any
    recipient: Any


class Draw(NamedTuple):
    """One draw of the globals, with the latent values' conditional (mean, variance) by pattern."""

    free: Float[Array, "parameter"]
    equations: Equations
    donor: tuple[Array, Array]
    recipient: tuple[Array, Array]


class Linearisation(NamedTuple):
    """Each survey's reduced form at a point, with derivatives along a last axis of parameters."""

    forms: tuple[ReducedForm, ReducedForm]
    slopes: tuple[ReducedForm, ReducedForm]
    prior_precision: Float[Array, "parameter parameter"]


def collapsed_logposterior(position: dict[str, Any], problem: Problem) -> Float[Array, ""]:
    """Of `position["globals"]`, with the latent values integrated out."""
    donor, recipient = problem.model.equations(position["globals"])
    return (
        problem.model.logprior(position["globals"])
        + collapsed_loglik(donor, problem.donor)
        + collapsed_loglik(recipient, problem.recipient)
    )


def joint_logposterior(position: dict[str, Any], problem: Problem) -> Float[Array, ""]:
    """Of the globals and `position["latent"]`. An exactly measured donor has no latent values."""
    donor, recipient = problem.model.equations(position["globals"])
    return (
        problem.model.logprior(position["globals"])
        + joint_loglik(donor, problem.donor, position["latent"].get("donor"))
        + joint_loglik(recipient, problem.recipient, position["latent"]["recipient"])
    )


def latent_conditional(position: dict[str, Any], problem: Problem) -> tuple[Any, Any]:
    """The means and the SDs of `position["latent"]`, given the globals."""
    equations = problem.model.equations(position["globals"])
    means, sds = {}, {}
    for survey in position["latent"]:
        rows = getattr(problem, survey)
        means[survey], sds[survey] = latent_moments(getattr(equations, survey), rows)
    return means, sds


def keep_draw(position: dict[str, Any], problem: Problem) -> Draw:
    equations = problem.model.equations(position["globals"])
    donor = reduced_form(equations.donor, problem.donor.observed)
    recipient = reduced_form(equations.recipient, problem.recipient.observed)
    return Draw(
        ravel_pytree(position["globals"])[0],
        equations,
        (donor.mean, donor.variance),
        (recipient.mean, recipient.variance),
    )


def linearise(model: Model, free: Free, observed: tuple[Array, Array]) -> Linearisation:
    flat, unflatten = ravel_pytree(free)

    def forms(flat: Array) -> tuple[ReducedForm, ReducedForm]:
        donor, recipient = model.equations(unflatten(flat))
        return reduced_form(donor, observed[0]), reduced_form(recipient, observed[1])

    prior_hessian = jax.hessian(lambda flat: model.logprior(unflatten(flat)))(flat)
    return Linearisation(forms(flat), jax.jacfwd(forms)(flat), -prior_hessian)
