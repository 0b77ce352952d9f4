"""One survey as a factor model: measures that load on one latent outcome.

    outcome  c* = x'π + τ·u
    measures y  = A'x + λ·c* + e,   e ~ N(0, Ω)

The measures are the proxies and, in the donor, the measured outcome. A row is the vector
v = (x, y), with zeros in unobserved cells; its pattern says which measures were observed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray


class Factor(NamedTuple):
    direct: Float[Array, "design measure"]
    loadings: Float[Array, "measure"]
    noise: Float[Array, "measure measure"]
    latent_coefficients: Float[Array, "design"]
    latent_sd: Float[Array, ""]


class CrossProducts(NamedTuple):
    """All that the collapsed likelihood needs: Σ w·vv' and Σ w for each pattern."""

    products: Any  # (pattern, design + measure, design + measure)
    weight: Any  # (pattern,)
    observed: Any  # (pattern, measure), zero or one


class Rows(NamedTuple):
    values: Any  # (n, design + measure)
    pattern: Any  # (n,)
    observed: Any  # (pattern, measure), zero or one
    weights: Any  # (n,), or None if all are one


class ReducedForm(NamedTuple):
    """A row's likelihood and its latent value's conditional law, for each pattern.

    v @ innovations is standard normal, and c* given v is N(v @ mean, variance).
    """

    innovations: Float[Array, "pattern row measure"]
    log_determinant: Float[Array, "pattern"]
    mean: Float[Array, "pattern row"]
    variance: Float[Array, "pattern"]


def reduced_form(factor: Factor, observed: Float[Array, "pattern measure"]) -> ReducedForm:
    n_measure = len(factor.loadings)
    loadings = jnp.append(factor.loadings, 1.0)  # the latent value rides along as a last variable
    covariance = jnp.pad(factor.noise, (0, 1)) + factor.latent_sd**2 * jnp.outer(loadings, loadings)
    expected = jnp.pad(factor.direct, ((0, 0), (0, 1)))
    expected += jnp.outer(factor.latent_coefficients, loadings)
    surprises = jnp.concatenate([-expected, jnp.eye(n_measure, n_measure + 1)])

    def condition(observed: Float[Array, "measure"]) -> ReducedForm:
        # Conditioning on one measure at a time skips the unobserved and needs no matrix library.
        spread, surprise = covariance, surprises
        innovations, log_determinant = [], jnp.zeros(())
        for measure in range(n_measure):
            variance = spread[measure, measure]
            gain = observed[measure] * spread[measure] / variance
            innovations.append(observed[measure] * surprise[:, measure] / jnp.sqrt(variance))
            log_determinant += observed[measure] * jnp.log(variance)
            surprise = surprise - jnp.outer(surprise[:, measure], gain)
            spread = spread - jnp.outer(spread[measure], gain)
        return ReducedForm(
            jnp.stack(innovations, axis=1), log_determinant, -surprise[:, -1], spread[-1, -1]
        )

    return jax.vmap(condition)(observed)


def collapsed_loglik(factor: Factor, survey: CrossProducts) -> Float[Array, ""]:
    """The log-likelihood with the latent values integrated out, at a cost free of the rows."""
    form = reduced_form(factor, survey.observed)
    squares = jnp.sum(form.innovations * (survey.products @ form.innovations))
    return -(squares + jnp.sum(survey.weight * form.log_determinant)) / 2


def row_loglik(factor: Factor, rows: Rows) -> Float[Array, "n"]:
    """Each row's log-likelihood, unweighted, with its latent value integrated out."""
    form = reduced_form(factor, rows.observed)
    innovations = _of_own_pattern(jnp.einsum("prm,nr->pmn", form.innovations, rows.values), rows)
    log_determinant = _of_own_pattern(form.log_determinant[:, None], rows)
    return -(jnp.sum(innovations**2, axis=0) + log_determinant) / 2


def joint_loglik(factor: Factor, rows: Rows, latent: Float[Array, "n"] | None) -> Float[Array, ""]:
    """The log-density of the measures and the latent values; without them, of the measures.

    Weights apply to each row's marginal likelihood. Raising the joint density to their power
    would also shrink the latent values' variances.
    """
    if latent is None:
        by_row = row_loglik(factor, rows)
        return jnp.sum(by_row if rows.weights is None else rows.weights * by_row)

    n_design, n_measure = factor.direct.shape
    errors_only = factor._replace(latent_coefficients=jnp.zeros(n_design), latent_sd=jnp.zeros(()))
    form = reduced_form(errors_only, rows.observed)
    loadings = jnp.einsum("m,pmk->pk", factor.loadings, form.innovations[:, n_design:])
    # One pass over the rows serves both equations.
    columns = jnp.concatenate(
        [
            form.innovations.transpose(0, 2, 1).reshape(-1, n_design + n_measure),
            jnp.pad(factor.latent_coefficients, (0, n_measure))[None],
        ]
    )
    products = jnp.einsum("kr,nr->kn", columns, rows.values)
    errors = _of_own_pattern(products[:-1].reshape(*loadings.shape, -1), rows)
    errors -= _of_own_pattern(loadings[..., None], rows) * latent
    shocks = (latent - products[-1]) / factor.latent_sd
    counts = jnp.sum(rows.pattern == jnp.arange(len(rows.observed))[:, None], axis=1)
    log_determinant = counts @ form.log_determinant + 2 * len(latent) * jnp.log(factor.latent_sd)
    total = -(jnp.sum(errors**2) + jnp.sum(shocks**2) + log_determinant) / 2
    if rows.weights is not None:
        total += (rows.weights - 1) @ row_loglik(factor, rows)
    return total


def latent_moments(factor: Factor, rows: Rows) -> tuple[Float[Array, "n"], Float[Array, "n"]]:
    """Each latent value's exact conditional mean and SD."""
    form = reduced_form(factor, rows.observed)
    mean = _of_own_pattern(jnp.einsum("pr,nr->pn", form.mean, rows.values), rows)
    sd = _of_own_pattern(jnp.sqrt(form.variance)[:, None], rows)
    return mean, jnp.broadcast_to(sd, mean.shape)


def simulate(
    key: PRNGKeyArray, factor: Factor, design: Float[Array, "n design"]
) -> tuple[Float[Array, "n"], Float[Array, "n measure"]]:
    """Latent values and measures. A measure may be free of noise."""
    normals = jax.random.normal(key, (len(design), len(factor.loadings) + 1))
    latent = design @ factor.latent_coefficients + factor.latent_sd * normals[:, 0]
    variances, axes = jnp.linalg.eigh(factor.noise)
    errors = (normals[:, 1:] * jnp.sqrt(jnp.maximum(variances, 0.0))) @ axes.T
    return latent, design @ factor.direct + jnp.outer(latent, factor.loadings) + errors


def _of_own_pattern(by_pattern: Float[Array, "pattern ... n"], rows: Rows) -> Array:
    if len(by_pattern) == 1:
        return by_pattern[0]
    patterns = jnp.arange(len(by_pattern)).reshape((-1,) + (1,) * (by_pattern.ndim - 1))
    return jnp.sum(jnp.where(patterns == rows.pattern, by_pattern, 0.0), axis=0)
