"""The collapsed and the joint log-posterior of the imputation, and what is kept of each draw."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxmodels.imputation.blocks import InBlocks, total_loglik
from jaxmodels.imputation.factor import (
    CrossProducts,
    Factor,
    MeasurePatterns,
    collapsed_loglik,
    reduced_form,
)
from jaxmodels.imputation.households import (
    ByRow,
    Filtered,
    Households,
    filter_households,
    latent_moments,
    latent_values,
)
from jaxmodels.imputation.models import NOISE_SD, Equations, Free, Model, logprior
from jaxmodels.imputation.non_gaussian import Departures, correction, integrate, sum_waves
from jaxmodels.imputation.quadrature import (
    ByQuadrature,
    Proposer,
    conditional_moments,
    draw_outcomes,
    log_densities,
)

SURVEYS = Equations._fields
Position = dict[str, Any]


class RowByRow(NamedTuple):
    """A survey whose cross-products do not suffice. A Gaussian model has no `departures`."""

    households: Households
    departures: Departures | None = None


class ImputationData(NamedTuple):
    """A model with its surveys. Given `patterns`, each draw keeps their reduced forms.

    A `tilt` is the gradient that quadrature misses at the mode, by the flat free parameters. Its
    error is then of second order, and does not grow with the rows.
    """

    model: Model
    donor: CrossProducts | RowByRow | InBlocks
    recipient: CrossProducts | RowByRow | InBlocks
    patterns: tuple[MeasurePatterns, MeasurePatterns] | None = None
    tilt: Any = None


class Draw(NamedTuple):
    """One draw of the globals, with what it says of each survey's latent values.

    That is their conditional (mean, variance) by pattern, or their sampled values, or None.
    """

    free: Any  # flat
    donor: Any
    recipient: Any


def collapsed_logposterior(position: Position, problem: ImputationData) -> Float[Array, ""]:
    """Of `position["globals"]`, with the latent values integrated out.

    This is exact for a Gaussian model, and numerical for any other.
    """
    return joint_logposterior({"globals": position["globals"], "latent": {}}, problem)


def joint_logposterior(position: Position, problem: ImputationData) -> Float[Array, ""]:
    """Of the globals and `position["latent"]`; a survey that it leaves out is integrated.

    A vector of latent values holds a cross-section's outcomes, as in the paper. A matrix holds the
    standard normals of `latent_values`, which suit any model and need one pass over the rows.
    """
    total = logprior(problem.model, position["globals"])
    if problem.tilt is not None:
        total += problem.tilt @ ravel_pytree(position["globals"])[0]
    for name, factor in zip(SURVEYS, problem.model.equations(position["globals"]), strict=True):
        survey = getattr(problem, name)
        if isinstance(survey, CrossProducts):
            total += collapsed_loglik(factor, survey)
        elif isinstance(survey, InBlocks):
            total += total_loglik(factor, survey)
        else:
            total += jnp.sum(household_terms(factor, survey, position["latent"].get(name)))
    return total


def household_terms(
    factor: Factor, survey: RowByRow, latent: Array | None
) -> Float[Array, "household"]:
    """Each household's log-density: of its measures and `latent`, or of the measures alone.

    Weights apply to the measures' likelihood. Raising the joint density to their power would
    also shrink the latent values' variances.
    """
    households, departures = survey
    filtered, weights = filter_households(factor, households), households.weights
    terms = filtered.loglik
    if departures is not None and (latent is None or weights is not None):
        log_ratio = integrate(factor, households, departures, filtered).log_ratio
        terms += log_ratio
    if weights is not None:
        terms *= weights
    if latent is None:
        return terms

    normals, log_jacobian = _as_normals(latent, filtered, households)
    terms += log_jacobian - sum_waves(normals**2) / 2
    if departures is not None:
        values = latent_values(filtered, households, normals)
        terms += sum_waves(correction(factor, households, departures.blocks, filtered, *values))
        if weights is not None:
            terms -= log_ratio
    return terms


def latent_conditional(position: Position, problem: ImputationData) -> tuple[Any, Any]:
    """The means and the SDs of `position["latent"]` given the globals, in the Gaussian model."""
    equations = problem.model.equations(position["globals"])
    means, sds = {}, {}
    for name, latent in position["latent"].items():
        households = getattr(problem, name).households
        means[name], sds[name] = jnp.zeros_like(latent), jnp.ones_like(latent)
        if latent.ndim == 1:
            filtered = filter_households(getattr(equations, name), households)
            means[name], sds[name] = _centre_and_scale(filtered, households)
    return means, sds


def keep_draw(position: Position, problem: ImputationData) -> Draw:
    equations = problem.model.equations(position["globals"])
    kept: dict[str, Any] = dict.fromkeys(SURVEYS)
    by_pattern = problem.patterns or (None, None)
    for name, factor, patterns in zip(SURVEYS, equations, by_pattern, strict=True):
        survey, latent = getattr(problem, name), position.get("latent", {}).get(name)
        if patterns is not None:
            form = reduced_form(factor, patterns)
            kept[name] = form.mean, form.variance
        elif latent is not None and survey.departures is not None:
            filtered = filter_households(factor, survey.households)
            normals, _ = _as_normals(latent, filtered, survey.households)
            kept[name] = latent_values(filtered, survey.households, normals)[0].astype(jnp.float32)
    return Draw(ravel_pytree(position["globals"])[0], **kept)


def draw_latent(
    survey: str, model: Model, free: Free, rows: Households | Proposer, normals: Array
) -> ByRow:
    """The outcomes given the globals, in a Gaussian model or in any cross-section."""
    factor = getattr(model.equations(free), survey)
    if isinstance(rows, Proposer):
        return draw_outcomes(factor, rows, normals)[None]
    return latent_values(filter_households(factor, rows), rows, normals)[0]


def densities_at(survey: str, model: Model, free: Free, rows: ByQuadrature, places: Array) -> Array:
    """A cross-section's log-densities, by (node, household)."""
    return log_densities(getattr(model.equations(free), survey), rows, places)


def average_moments(
    survey: str, model: Model, draws: Free, rows: Households | ByQuadrature
) -> tuple[ByRow, ByRow]:
    """The outcomes' mean and variance over draws of the globals, which have a leading axis."""
    households = rows.households if isinstance(rows, ByQuadrature) else rows

    def add(totals: tuple[ByRow, ByRow], free: Free) -> tuple[Any, None]:
        factor = getattr(model.equations(free), survey)
        if isinstance(rows, ByQuadrature):
            _, mean, variance = conditional_moments(factor, rows)
        else:
            mean, sd = latent_moments(filter_households(factor, rows), rows)
            variance = sd**2
        return (totals[0] + mean, totals[1] + mean**2 + variance), None

    zeros, count = jnp.zeros_like(households.proxies[0]), len(draws[NOISE_SD.key])
    total, squares = jax.lax.scan(add, (zeros, zeros), draws)[0]
    return total / count, squares / count - (total / count) ** 2


def _centre_and_scale(filtered: Filtered, households: Households) -> tuple[Array, Array]:
    mean, sd = latent_moments(filtered, households)
    # A row that is measured exactly has a spare latent value, which nothing depends on.
    return mean[0], (sd if households.exact is None else jnp.where(households.exact, 1.0, sd))[0]


def _as_normals(latent: Array, filtered: Filtered, households: Households) -> tuple[Array, Any]:
    """With the log of the Jacobian, by household."""
    if latent.ndim == 2:
        return latent, 0.0
    mean, sd = _centre_and_scale(filtered, households)
    return ((latent - mean) / sd)[None], -jnp.log(sd)
