"""Models that are not Gaussian given the globals: censoring, Student-t noise, demand functions.

Each is written as a Gaussian working model times a correction. The working model leaves out
censored and outlying proxies, and takes a demand function's tangent. The correction is the log
ratio of the proxies' true density to the working one, so the product is exact whatever is left out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr
from jaxtyping import Array, Float

from jaxmodels.imputation.demand import curve_at
from jaxmodels.imputation.factor import Factor, Triangle, Vector, condition
from jaxmodels.imputation.households import (
    ByRow,
    Equation,
    Filtered,
    Households,
    dot,
    latent_values,
    taste_loadings,
)

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
NOTHING = -1e300  # the log of an empty sum, finite so that its derivatives are


class Block(NamedTuple):
    """Proxies whose noise is correlated. At most one of them is censored in a row."""

    seen: Vector  # by proxy, one where it is observed and not censored
    side: Vector | None = None  # by proxy, 1 if censored above, −1 if below
    censored: Any = None  # the flat positions of rows with a censored proxy; larger ones pad


class Departures(NamedTuple):
    """The proxies, in order, as blocks; and a rule for averaging over a household's normals."""

    blocks: tuple[Block, ...]
    nodes: Any  # (node, wave + taste, household)
    log_weights: Any  # (node,)


class Integrated(NamedTuple):
    """The log of the correction's mean by household, and the latent values' moments."""

    log_ratio: Float[Array, "household"]
    mean: ByRow
    variance: ByRow


def correction(
    factor: Factor,
    survey: Households,
    blocks: tuple[Block, ...],
    filtered: Filtered,
    outcome: ByRow,
    tastes: Vector,
) -> ByRow:
    proxies, local = survey.proxies, filtered.linear.local
    if factor.dynamics is not None:
        lasting = taste_loadings(factor.dynamics, local)
        proxies = [proxy - dot(lasting[place], tastes) for place, proxy in enumerate(proxies)]

    def errors_of(equation: Equation) -> Vector:
        direct, loadings = equation.direct, equation.local.loadings
        return [proxy - direct[p] - loadings[p] * outcome for p, proxy in enumerate(proxies)]

    errors, count = errors_of(filtered.linear), len(proxies)
    if survey.engel is not None:
        curves = curve_at(factor.curve, survey.engel, outcome)
        errors = [error - curve for error, curve in zip(errors, curves, strict=True)]
    working = Block(survey.observed[:count])
    total = -proxies_loglik(errors_of(filtered.working), local.noise, (working,), None)
    return proxies_loglik(errors, local.noise, blocks, factor.tails, total)


def proxies_loglik(
    errors: Vector,
    noise: Triangle,
    blocks: tuple[Block, ...],
    tails: Array | None,
    total: ByRow | None = None,
) -> ByRow:
    """The sum of each block's `block_loglik`, and of any `total` so far."""
    first = 0
    for block in blocks:
        stop = first + len(block.seen)
        covariance = [noise[proxy][: stop - proxy] for proxy in range(first, stop)]
        loglik = block_loglik(errors[first:stop], covariance, block, tails)
        total, first = loglik if total is None else total + loglik, stop
    assert total is not None
    return total


def integrate(
    factor: Factor, survey: Households, departures: Departures, filtered: Filtered
) -> Integrated:
    """By the rule of `departures`, which is quadrature or, in a panel, importance sampling."""

    def add(so_far: Integrated, node: tuple[Array, Array]) -> tuple[Integrated, None]:
        outcome, tastes = latent_values(filtered, survey, node[0])
        ratio = correction(factor, survey, departures.blocks, filtered, outcome, tastes)
        ratio = node[1] + sum_waves(ratio)
        log_ratio = jnp.logaddexp(so_far.log_ratio, ratio)
        share, change = jnp.exp(ratio - log_ratio), outcome - so_far.mean
        variance = (1 - share) * (so_far.variance + share * change**2)
        return Integrated(log_ratio, so_far.mean + share * change, variance), None

    zero = jnp.zeros_like(filtered.forms[0])
    return jax.lax.scan(add, Integrated(zero[0] + NOTHING, zero, zero), departures[1:])[0]


def sum_waves(values: ByRow) -> Float[Array, "household"]:
    return values[0] if len(values) == 1 else jnp.ones(len(values)) @ values


def block_loglik(errors: Vector, covariance: Triangle, block: Block, tails: Array | None) -> ByRow:
    """The errors' log-density, less 2π's constant. A censored one's is its tail's probability.

    With `tails` they are multivariate Student-t, with `covariance` still their covariance.
    """
    # The last variable is the censored proxy, signed so that it lies above its limit.
    side, proxies = block.side or [0.0] * len(errors), range(len(errors))
    cross = [dot([covariance[min(i, j)][abs(i - j)] for j in proxies], side) for i in proxies]
    spread = [[*row, last] for row, last in zip(covariance, cross, strict=True)]
    surprises = [[error] for error in [*errors, dot(errors, side)]]
    found = condition([*spread, [dot(cross, side)]], surprises, block.seen)
    squares, count = sum(innovation**2 for (innovation,) in found.innovations), sum(block.seen)

    if tails is None:
        loglik = -(squares + found.log_determinant) / 2
    else:
        counts = jnp.arange(len(errors) + 1)
        constants = gammaln((tails + counts) / 2) - gammaln(tails / 2)
        constants -= counts / 2 * jnp.log(tails / 2 - 1)
        loglik = sum(jnp.where(count == k, constants[k], 0.0) for k in range(len(counts)))
        loglik -= (found.log_determinant + (tails + count) * jnp.log1p(squares / (tails - 2))) / 2
    if block.side is None:
        return loglik

    def where_censored(values: Any) -> Array:
        return jnp.broadcast_to(values, loglik.shape).ravel()[block.censored % loglik.size]

    variance = where_censored(found.variance)  # zero in a row that only pads
    margin = -where_censored(found.surprise[0]) * jax.lax.rsqrt(variance + (variance == 0))
    if tails is None:
        tail = log_ndtr(margin)
    else:
        freedom = tails + where_censored(count)
        margin *= jnp.sqrt(freedom / (tails - 2 + where_censored(squares)))
        tail = student_logcdf(margin, freedom)
    return loglik.ravel().at[block.censored].add(tail, mode="drop").reshape(loglik.shape)


def student_logcdf(x: Float[Array, "n"], freedom: Float[Array, "n"]) -> Float[Array, "n"]:
    """By quadrature, since JAX cannot differentiate betainc by its parameters.

    With ν degrees of freedom a tail is a constant times ∫ (2t)^(ν−1) / (1 + t²)^ν dt, from zero.
    """
    end = jnp.sqrt(freedom) / (jnp.abs(x) + jnp.sqrt(x**2 + freedom))
    at_end = jnp.log1p(end**2)

    def add(total: Array, rule: Any) -> tuple[Array, None]:
        node, weight = rule
        fall = at_end - jnp.log1p((end * node) ** 2)  # relative to the integrand's largest value
        return total + weight * jnp.exp((freedom - 1) * jnp.log(node) + freedom * fall), None

    total = jax.lax.scan(add, jnp.zeros_like(end), ((_NODES + 1) / 2, _WEIGHTS / 2))[0]
    constant = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - np.log(np.pi) / 2
    tail = constant + freedom * (jnp.log(2 * end) - at_end) + jnp.log(total)
    return jnp.where(x < 0, tail, jnp.log1p(-jnp.exp(tail)))
