"""One survey as a factor model: measures that load on one latent outcome.

    outcome  c* = x'π + τ·z
    measures y  = A'x + λ·c* + e,   e ~ N(0, Ω)

The measures are the proxies and then any measures of the outcome. A row is the vector v = (x, y),
with zeros in unobserved cells. Rows of one pattern have the same measures observed and the same
traits, which shift λ, Ω and τ. This file integrates c* out pattern by pattern; `households` does it
row by row.

Axes of measures are Python lists of arrays over the rows or patterns. Broadcasting along a short
array axis would put a sum over that axis into the gradient, which XLA makes ten times slower.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmodels.imputation.shape import Shape

Vector = list[Any]
Triangle = list[list[Any]]  # of a symmetric matrix: row i holds the entries from i on


class Traits(NamedTuple):
    """What shifts the loadings, the log SDs of the noise, and log τ; None where nothing does.

    As data, each is (trait, rows...). As coefficients, they are (trait, proxy) but for `spread`.
    """

    slopes: Any = None
    noise: Any = None
    spread: Any = None


class Dynamics(NamedTuple):
    """In a panel z starts with variance one, and a household's errors share its tastes."""

    persistence: Float[Array, ""] | None  # by the year; None for a random walk
    step: Float[Array, ""] | None  # the SD of a random walk's yearly shock
    tastes: Float[Array, "measure taste"]


class Curve(NamedTuple):
    """The parameters of a demand function, and the units in which it works."""

    parameters: dict[str, Any]
    outcome_centre: Any
    outcome_scale: Any
    proxy_scale: Any


class Factor(NamedTuple):
    direct: Float[Array, "design measure"]
    loadings: Float[Array, "measure"]
    noise: Float[Array, "measure measure"]
    latent_coefficients: Float[Array, "design"]
    latent_sd: Float[Array, ""]
    shifts: Traits = Traits()
    dynamics: Dynamics | None = None
    curve: Curve | None = None
    tails: Float[Array, ""] | None = None  # the degrees of freedom of the proxies' noise
    shape: Shape | None = None


class MeasurePatterns(NamedTuple):
    """For each pattern of rows, the measures that it has and its traits."""

    observed: Any  # (pattern, measure), zero or one
    traits: Traits = Traits()


class CrossProducts(NamedTuple):
    """All that the collapsed likelihood needs: Σ w·vv' and Σ w for each pattern."""

    products: Any  # (pattern, design + measure, design + measure)
    weight: Any  # (pattern,)
    patterns: MeasurePatterns


class Rows(NamedTuple):
    """A survey's standardised rows. `values` holds the design, the proxies, then any outcomes."""

    values: np.ndarray  # (n, design + measure)
    pattern: np.ndarray  # (n,)
    observed: Any  # (pattern, measure), zero or one
    weights: np.ndarray  # (n,)
    traits: Traits = Traits()

    @property
    def patterns(self) -> MeasurePatterns:
        return MeasurePatterns(self.observed, self.traits)

    @property
    def n_design(self) -> int:
        return int(self.values.shape[1] - self.observed.shape[1])

    @property
    def design(self) -> np.ndarray:
        return self.values[:, : self.n_design]

    @property
    def measures(self) -> np.ndarray:
        """By (row, measure), zero where one is not observed."""
        return self.values[:, self.n_design :]

    @property
    def seen(self) -> np.ndarray:
        """By (row, measure), one where it is observed and else zero."""
        return self.observed[self.pattern]


class Local(NamedTuple):
    """λ, Ω, the multiple of each measure's noise in that Ω, and τ: by row, or by pattern."""

    loadings: Vector
    noise: Triangle
    noise_scale: Vector
    latent_sd: Array


class Conditioned(NamedTuple):
    """Standard normal `innovations` by measure, and what they say of a last variable."""

    innovations: list[Vector]
    log_determinant: Array
    surprise: Vector
    variance: Array


class ReducedForm(NamedTuple):
    """A row's likelihood and its latent value's conditional law, for each pattern.

    v @ innovations is standard normal, and c* given v is N(v @ mean, variance).
    """

    innovations: Float[Array, "pattern row measure"]
    log_determinant: Float[Array, "pattern"]
    mean: Float[Array, "pattern row"]
    variance: Float[Array, "pattern"]


def localise(factor: Factor, traits: Traits) -> Local:
    def shift(coefficients: Array, values: Array) -> Array:
        return (coefficients @ values.reshape(len(values), -1)).reshape(values.shape[1:])

    loadings, latent_sd, shifts = list(factor.loadings), factor.latent_sd, factor.shifts
    scale: Vector = [1.0] * len(loadings)
    # Only the proxies have shifts, and they come first.
    for proxy, column in enumerate(() if traits.slopes is None else shifts.slopes.T):
        loadings[proxy] += shift(column, traits.slopes)
    for proxy, column in enumerate(() if traits.noise is None else shifts.noise.T):
        scale[proxy] = jnp.exp(shift(column, traits.noise))
    if traits.spread is not None:
        latent_sd *= jnp.exp(shift(shifts.spread, traits.spread))
    measures = range(len(loadings))
    noise = [[factor.noise[i, j] * (scale[i] * scale[j]) for j in measures[i:]] for i in measures]
    return Local(loadings, noise, scale, latent_sd)


def pad_ends(array: Array, *counts: int) -> Array:
    """Zeros at the ends of the leading axes."""
    return jnp.pad(array, [(0, count) for count in counts] + [(0, 0)] * (array.ndim - len(counts)))


def condition(
    covariance: Triangle, surprises: list[Vector], observed: Sequence[Any]
) -> Conditioned:
    """Condition on the measures, which are all the variables but the last.

    A surprise is a variable less its mean, as a linear form in some columns. Taking one measure
    at a time skips the unobserved, and needs no matrix library.
    """
    innovations, log_determinant = [], 0.0
    for seen in observed:
        ((variance, *cross), *covariance), (surprise, *surprises) = covariance, surprises
        root = seen * jax.lax.rsqrt(variance)
        innovations.append([root * column for column in surprise])
        log_determinant += seen * jnp.log(variance)
        gains = [root * entry for entry in cross]
        surprises = [
            [column - gain * new for column, new in zip(own, innovations[-1], strict=True)]
            for own, gain in zip(surprises, gains, strict=True)
        ]
        covariance = [
            [entry - gains[i] * gain for entry, gain in zip(row, gains[i:], strict=True)]
            for i, row in enumerate(covariance)
        ]
    return Conditioned(innovations, jnp.asarray(log_determinant), surprises[0], covariance[0][0])


def with_latent(loadings: Vector, noise: Triangle, variance: Any) -> Triangle:
    """The covariance of the measures, with the latent value as a last variable."""
    cross = [variance * loading for loading in loadings]
    rows = [
        [entry + cross[i] * loading for entry, loading in zip(row, loadings[i:], strict=True)]
        for i, row in enumerate(noise)
    ]
    return [*([*row, last] for row, last in zip(rows, cross, strict=True)), [variance]]


def reduced_form(factor: Factor, patterns: MeasurePatterns) -> ReducedForm:
    local, n_measure = localise(factor, patterns.traits), len(factor.loadings)
    prior_mean = pad_ends(factor.latent_coefficients, n_measure)[:, None]
    own = jnp.concatenate([-factor.direct, jnp.eye(n_measure)]).T[..., None]
    surprises = [[own[m] - loading * prior_mean] for m, loading in enumerate(local.loadings)]
    covariance = with_latent(local.loadings, local.noise, local.latent_sd**2)
    found = condition(covariance, [*surprises, [-prior_mean]], list(patterns.observed.T))
    innovations = jnp.stack([form for (form,) in found.innovations])
    return ReducedForm(innovations.T, found.log_determinant, -found.surprise[0].T, found.variance)


def collapsed_loglik(factor: Factor, survey: CrossProducts) -> Float[Array, ""]:
    """The log-likelihood with the latent values integrated out, at a cost free of the rows."""
    form = reduced_form(factor, survey.patterns)
    squares = jnp.sum(form.innovations * (survey.products @ form.innovations))
    return -(squares + jnp.sum(survey.weight * form.log_determinant)) / 2


def simulate(
    key: PRNGKeyArray, factor: Factor, design: Float[Array, "n design"]
) -> tuple[Float[Array, "n"], Float[Array, "n measure"]]:
    """Latent values and measures of the baseline model. A measure may be free of noise."""
    normals = jax.random.normal(key, (len(design), len(factor.loadings) + 1))
    latent = design @ factor.latent_coefficients + factor.latent_sd * normals[:, 0]
    variances, axes = jnp.linalg.eigh(factor.noise)
    errors = (normals[:, 1:] * jnp.sqrt(jnp.maximum(variances, 0.0))) @ axes.T
    return latent, design @ factor.direct + jnp.outer(latent, factor.loadings) + errors
