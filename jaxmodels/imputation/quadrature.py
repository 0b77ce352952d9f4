"""A cross-section that is not Gaussian, with each household's outcome integrated numerically.

Outcomes are written as `places`: so many SDs from the mean that the Gaussian working model gives
the household. Nodes at fixed places thus follow the parameters, and need no search at each step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jaxmodels.imputation.demand import curve_at
from jaxmodels.imputation.factor import Factor, Vector
from jaxmodels.imputation.households import (
    ByRow,
    Equation,
    Households,
    filter_households,
    latent_moments,
    linear_equation,
)
from jaxmodels.imputation.non_gaussian import Block, proxies_loglik

ByNode = Float[Array, "node household"]
ByHousehold = Float[Array, "household"]
SCORE_STEP, LAST_SCORE = 0.25, 5.0
SCORES = np.arange(-LAST_SCORE, LAST_SCORE + SCORE_STEP / 2, SCORE_STEP)


class Rule(NamedTuple):
    """Each household's nodes, by (node, household): ∫ f ≈ Σ exp(log_weights) · f(places)."""

    places: Any
    log_weights: Any


class ByQuadrature(NamedTuple):
    """A survey's rows and their proxies' blocks. It has no `rule` if all outcomes are known."""

    households: Households
    blocks: tuple[Block, ...]
    rule: Rule | None = None


class Proposer(NamedTuple):
    """A survey, and by (score, household) its places at the normal `SCORES` near the mode."""

    survey: ByQuadrature
    quantiles: Any


class Density(NamedTuple):
    """exp(`exponent`) · `factor`, which spares each node the logarithm of its Jacobians."""

    exponent: Any
    factor: Any

    @property
    def log(self) -> Array:
        return jnp.asarray(self.exponent + jnp.log(self.factor))


class Integrand(NamedTuple):
    """The density of a household's measures and its place, where c* = centre + width · place."""

    centre: ByHousehold
    width: ByHousehold
    at: Callable[[ByHousehold], Density]

    @classmethod
    def of(cls, factor: Factor, survey: ByQuadrature) -> "Integrand":
        households, exact = survey.households, survey.households.exact
        filtered = filter_households(_as_informative(factor, households), households)
        centre, width = latent_moments(filtered, households)
        linear = filtered.linear._replace(local=linear_equation(factor, households).local)
        jacobian = width if exact is None else jnp.where(exact, 1.0, width)

        def at(places: ByHousehold) -> Density:
            exponent, times = _density(factor, survey, linear, centre + width * places)
            if exact is not None:  # such a row has a spare place, which nothing depends on
                exponent -= exact * (places**2 + np.log(2 * np.pi)) / 2
            return Density(exponent[0], (times * jacobian)[0])

        return cls(centre[0], width[0], at)


def marginal_loglik(factor: Factor, survey: ByQuadrature) -> ByHousehold:
    """Each household's log-likelihood, up to a constant, and without its weight."""
    if survey.rule is None:
        linear = linear_equation(factor, survey.households)
        return _density(factor, survey, linear, survey.households.outcomes[0]).log[0]
    top, terms = _terms(Integrand.of(factor, survey), survey.rule)
    return top + jnp.log(_total(terms))


def conditional_moments(
    factor: Factor, survey: ByQuadrature
) -> tuple[ByHousehold, ByHousehold, ByHousehold]:
    """The same log-likelihood, and the mean and variance of each outcome given the measures."""
    assert survey.rule is not None
    integrand, places = Integrand.of(factor, survey), survey.rule.places
    top, terms = _terms(integrand, survey.rule)
    total, first, second = (_total(terms * places**power) for power in range(3))
    mean, variance = first / total, second / total - (first / total) ** 2
    moments = integrand.centre + integrand.width * mean, integrand.width**2 * variance
    return top + jnp.log(total), *moments


def log_densities(factor: Factor, survey: ByQuadrature, places: ByNode) -> ByNode:
    """Of the measures and the places. It is −∞ where a demand function is not defined."""
    logs = jax.vmap(Integrand.of(factor, survey).at)(places).log
    return jnp.where(logs < jnp.inf, logs, -jnp.inf)


def draw_outcomes(
    factor: Factor, proposer: Proposer, normals: Float[Array, "proposal+1 household"]
) -> ByHousehold:
    """One draw from each household's conditional law, whatever its skewness or its modes.

    Independent proposals come from its law under parameters near these, and Metropolis steps
    between them remove the difference: each step shrinks it by about its own size.
    """
    survey, quantiles = proposer
    integrand, scores = Integrand.of(factor, survey), normals[1:]
    steps = (scores + LAST_SCORE) / SCORE_STEP
    cell = jnp.clip(jnp.floor(steps), 0, len(SCORES) - 2).astype(int)
    low, high = (jnp.take_along_axis(quantiles, cell + end, 0, mode="clip") for end in (0, 1))
    places = low + (high - low) * (steps - cell)
    exponent, times = jax.vmap(integrand.at)(places)
    ratios = exponent + scores**2 / 2 + jnp.log(times * (high - low))
    ratios = jnp.where(ratios < jnp.inf, ratios, -jnp.inf)

    def step(state: tuple[Array, ...], proposal: tuple[Array, Array]) -> tuple[Any, None]:
        (place, ratio, uniform), (new_place, new_ratio) = state, proposal
        chance = jnp.where(new_ratio >= ratio, 1.0, jnp.exp(new_ratio - ratio))
        moves = uniform <= chance
        # Whichever way it fell, its position within that part is uniform again.
        uniform = jnp.where(moves, uniform / chance, (uniform - chance) / (1 - chance))
        place, ratio = jnp.where(moves, new_place, place), jnp.where(moves, new_ratio, ratio)
        return (place, ratio, uniform), None

    first = places[0], ratios[0], ndtr(normals[0])
    (place, *_), _ = jax.lax.scan(step, first, (places[1:], ratios[1:]))
    return jnp.asarray(integrand.centre + integrand.width * place)


def _terms(integrand: Integrand, rule: Rule) -> tuple[ByHousehold, ByNode]:
    """The terms of each household's sum, over the exponential of a number that bounds them."""
    exponent, times = jax.vmap(integrand.at)(rule.places)
    exponent += rule.log_weights
    top = jax.lax.stop_gradient(exponent).max(axis=0)
    return top, jnp.exp(exponent - top) * times


def _total(terms: ByNode) -> ByHousehold:
    return jnp.ones(len(terms)) @ terms


def _density(factor: Factor, survey: ByQuadrature, linear: Equation, outcome: ByRow) -> Density:
    """Of the outcome and all its measures, less 2π's constants."""
    households, (prior_mean, direct, local), shape = survey.households, linear, factor.shape
    z, times = (outcome - prior_mean) * (1 / local.latent_sd), 1 / local.latent_sd
    if shape is not None:
        z, slope = shape.outcome.to_normal(z)
        times *= slope
    exponent, n_proxy = -(z**2) / 2, len(households.proxies)

    for place, measure in enumerate(households.outcomes, n_proxy):
        variance = local.noise[place][0]
        counts, variance = households.observed[place] * (variance > 0), variance + (variance == 0)
        squares = (measure - direct[place] - outcome) ** 2 * (1 / variance)
        exponent -= counts * (squares + jnp.log(variance)) / 2

    parts = zip(households.proxies, direct, local.loadings, strict=False)
    errors: Vector = [proxy - own - loading * outcome for proxy, own, loading in parts]
    if households.engel is not None:
        curves = curve_at(factor.curve, households.engel, outcome)
        errors = [error - curve for error, curve in zip(errors, curves, strict=True)]
    if shape is not None:
        # Each error becomes the normal one of its rank, and those have the noise's covariance.
        seen = [each for block in survey.blocks for each in block.seen]
        for proxy, law in enumerate(shape.proxies):
            sd, fall = (
                jnp.sqrt(local.noise[proxy][0]),
                jnp.exp(-shape.noise_slopes[proxy] * outcome),
            )
            z, slope = law.to_normal(errors[proxy] * fall * (1 / sd))
            errors[proxy] = sd * z
            times *= jnp.where(seen[proxy] > 0, slope * fall, 1.0)
    exponent += proxies_loglik(errors, local.noise, survey.blocks, factor.tails)
    return Density(exponent, times)


def _as_informative(factor: Factor, households: Households) -> Factor:
    """With normal noise that tells as much of the outcome as any Student-t noise does.

    That noise's own variance grows without bound as its degrees of freedom near two.
    """
    if (freedom := factor.tails) is None:
        return factor
    ratio = (freedom - 2) * (freedom + 3) / (freedom * (freedom + 1))
    of_proxies = np.arange(len(factor.noise)) < len(households.proxies)
    return factor._replace(noise=factor.noise * jnp.where(of_proxies, ratio, 1.0))
