"""The log-posterior of one equation, in coordinates that make it nearly standard normal.

    y = intercept + x'β + u_area + u_cluster + exp(log_spread + x'κ)·ε

Each coefficient and effect is written as its mean plus its SD times a free coordinate, where both
are those of a normal approximation to the likelihood, given the prior scales and all that comes
before it. So scales and effects move independently, whether the data say much or little. The
approximation only changes variables: the posterior is exact however poor it is.

Scales are signed, which makes zero an ordinary point. Their sizes have half-normal priors.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmodels.covariate_imputation.mixture import ErrorMixture, log_density_and_pull, mixture_of
from jaxmodels.normal import log_cdf

# Priors, for an outcome with an SD of one or for a probit's index.
INTERCEPT_SD = 3.0
LOG_SPREAD_MEAN, LOG_SPREAD_SD = -0.5, 1.0
COEFFICIENT_SCALE, SPREAD_SCALE, EFFECT_SCALE = 0.5, 0.1, 0.5  # of the learnt scales
WIDE_COEFFICIENT_SD, WIDE_SPREAD_SD = 3.0, 0.5  # without shrinkage


class Level(NamedTuple):
    """Areas or clusters: each row's group, and each group's weight in the pseudo-likelihood."""

    codes: Any
    weights: Any


class Block(NamedTuple):
    """The coefficients of the mean or of the log spread, rotated within their prior groups.

    Given earlier groups, and with later ones integrated out, the approximate log-likelihood of
    each b is (pull − Σ coupling @ earlier)·b − precision·b²/2. All but `columns`, which is
    (coefficient, row), have an entry for each group.
    """

    columns: Any
    precisions: tuple[Any, ...]
    pulls: tuple[Any, ...]
    couplings: tuple[Any, ...]


class Scales(NamedTuple):
    """The learnt scales, as units · sinh(free), and then any log spread, which is itself free.

    The free values are centre + root @ coordinates. The scales are those of the levels, and then
    with shrinkage those of the groups of β and of κ.
    """

    centre: Any
    root: Any
    units: Any
    prior_sds: Any


class Equation(NamedTuple):
    """An equation's data, with the normal approximation to their likelihood.

    A row's approximate log-likelihood is −information·(working − mean)²/(2·spread²). `levels` run
    from the finest. A probit has `signs`, ±1, and no `outcome`. `shape` is a likely one, whose
    mixture has `mean_error`, and whose information has the eigenvectors `shape_axes` and the
    eigenvalues `shape_information`. `core_share` is that of `intercept_gap`.
    """

    outcome: Any
    signs: Any
    weights: Any
    working: Any
    information: Any
    levels: tuple[Level, ...]
    mean: Block
    spread: Block
    scales: Scales
    shape: Any
    mean_error: Any
    core_share: Any
    shape_axes: Any
    shape_information: Any


class Effects(NamedTuple):
    """A level's effects over their scale: `centre` + `sd` × their coordinates."""

    scale: Array
    centre: Array
    sd: Array


class Point(NamedTuple):
    """A position in natural units. `log_prior` includes the Jacobian of the change."""

    intercept: Array
    coefficients: Array
    log_spread: Array
    spread_coefficients: Array
    scales: Array
    effects: list[Effects]
    means: Array
    log_spreads: Array
    log_prior: Array


def logposterior(position: dict[str, Array], equation: Equation) -> Float[Array, ""]:
    """The density of the entries `whitened` given the others, which are `finest` and `shape`.

    Without weights it is the joint posterior, but for the shape's prior.
    """
    point = locate(position, equation)
    terms = loglik(point, mixture_of(position["shape"]), equation)
    return equation.weights @ terms + point.log_prior


def loglik(point: Point, mixture: ErrorMixture, equation: Equation) -> Array:
    """Each row's log-likelihood."""
    if equation.outcome is None:
        return log_cdf(equation.signs * point.means)
    return _log_density(errors_at(point, mixture.mean, equation), mixture) - point.log_spreads


def errors_at(point: Point, mean_error: Array, equation: Equation) -> Array:
    """Each row's ε plus `mean_error`, which makes it a draw from the mixture.

    The model's intercept is the point's plus `intercept_gap`.
    """
    gaps = equation.outcome - point.means - intercept_gap(point, mean_error, equation)
    return gaps * jnp.exp(-point.log_spreads) + mean_error


def intercept_gap(point: Point, mean_error: Array, equation: Equation) -> Array:
    """How far the errors' mean lies above the place that the data fix best, whatever the shape.

    That is their core if they are far from normal, and otherwise nearer their mean.
    """
    change = equation.core_share * (mean_error - equation.mean_error)
    return jnp.exp(point.log_spread) * (equation.mean_error + change)


def locate(position: dict[str, Array], equation: Equation) -> Point:
    """Turn the coordinates into the model's parameters.

    `whitened` holds those of the scales, β, κ, the intercept and the coarser of two levels, and
    `finest` those of the finest level.
    """
    known, levels = equation.scales, equation.levels
    sizes = [len(known.centre), len(equation.mean.columns), len(equation.spread.columns), 1]
    of_scales, of_mean, of_spread, of_intercept, of_areas = _split(position["whitened"], sizes)

    free = known.centre + known.root @ of_scales
    scales = known.units * jnp.sinh(free[: len(known.units)])
    log_prior = jnp.sum(
        jnp.log(jnp.cosh(free[: len(scales)])) - (scales / known.prior_sds) ** 2 / 2
    )
    log_spread, gain = jnp.zeros(()), jnp.ones(())
    if equation.outcome is not None:
        log_spread, gain = free[-1], jnp.exp(2 * (known.centre[-1] - free[-1]))
        log_prior -= ((log_spread - LOG_SPREAD_MEAN) / LOG_SPREAD_SD) ** 2 / 2

    groups = len(equation.mean.pulls), len(equation.spread.pulls)
    sds = scales[len(levels) :]
    if not len(sds):
        sds = jnp.array([WIDE_COEFFICIENT_SD] * groups[0] + [WIDE_SPREAD_SD] * groups[1])
    beta, of_beta = _coefficients(of_mean, equation.mean, sds[: groups[0]], gain)
    kappa, of_kappa = _coefficients(of_spread, equation.spread, sds[groups[0] :], jnp.ones(()))
    log_prior += of_beta + of_kappa
    log_spreads = log_spread + _index(kappa, equation.spread)
    left = equation.working - _index(beta, equation.mean)

    # Upwards, each level is integrated out of the rows' precisions; downwards, each is placed.
    precision, below = equation.information * jnp.exp(-2 * log_spreads), []
    for index, level in enumerate(levels):
        unknown = 1 / (1 + scales[index] ** 2 * total(precision, level))
        below.append((precision, unknown))
        precision = precision * by_row(unknown, level)
    variance = 1 / (precision.sum() + INTERCEPT_SD**-2)
    intercept = variance * (precision @ left) + jnp.sqrt(variance) * of_intercept[0]
    log_prior += (jnp.log(variance) - (intercept / INTERCEPT_SD) ** 2) / 2
    left, effects = left - intercept, list[Effects]()
    for index, level in reversed(list(enumerate(levels))):
        (precision, unknown), scale = below[index], scales[index]
        own = Effects(scale, scale * unknown * total(precision * left, level), jnp.sqrt(unknown))
        coordinates = of_areas / jnp.sqrt(level.weights) if index else position["finest"]
        standard = own.centre + own.sd * coordinates
        # Weighting the Jacobian too raises the group's marginal likelihood to its weight.
        log_prior += level.weights @ (jnp.log(unknown) - standard**2) / 2
        left = left - by_row(scale * standard, level)
        effects.insert(0, own)
    means = equation.working - left
    return Point(intercept, beta, log_spread, kappa, scales, effects, means, log_spreads, log_prior)


def total(values: Array, level: Level) -> Array:
    """Each group's sum of weighted values, over the group's own weight."""
    sums = jnp.zeros(len(level.weights)).at[level.codes].add(values, mode="promise_in_bounds")
    return sums / level.weights


def by_row(values: Array, level: Level) -> Array:
    return values.at[level.codes].get(mode="promise_in_bounds")


def _coefficients(coordinates: Array, block: Block, sds: Array, gain: Array) -> tuple[Array, Array]:
    """A block's coefficients and their log prior, with the likelihood's precision times `gain`."""
    found, log_prior = jnp.zeros(0), jnp.zeros(())
    for group, own in enumerate(_split(coordinates, [len(pull) for pull in block.pulls])[:-1]):
        sd, pull = sds[group], block.pulls[group] - block.couplings[group] @ found
        unknown = 1 / (1 + sd**2 * gain * block.precisions[group])
        standard = sd * unknown * gain * pull + jnp.sqrt(unknown) * own
        log_prior += jnp.sum(jnp.log(unknown) - standard**2) / 2
        found = jnp.concatenate([found, sd * standard])
    return found, log_prior


def _index(coefficients: Array, block: Block) -> Array:
    cast = coefficients.astype(block.columns.dtype)
    return jnp.matmul(cast, block.columns, precision="highest").astype(float)


def _split(vector: Array, sizes: list[int]) -> list[Array]:
    """Parts of these sizes, and then the rest."""
    return jnp.split(vector, [sum(sizes[: end + 1]) for end in range(len(sizes))])


@jax.custom_jvp
def _log_density(errors: Array, mixture: ErrorMixture) -> Array:
    """Differentiable in the errors alone, by a closed form that saves most of the work."""
    return log_density_and_pull(errors, mixture)[0]


@_log_density.defjvp
def _log_density_jvp(
    primals: tuple[Array, ErrorMixture], tangents: tuple[Array, ErrorMixture]
) -> Any:
    value, pull = log_density_and_pull(*primals)
    return value, -pull * tangents[0]
