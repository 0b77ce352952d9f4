"""New measures for a survey's households, from the whole model."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmodels.imputation.demand import curve_at
from jaxmodels.imputation.factor import Factor
from jaxmodels.imputation.households import Households, linear_equation, transitions


def replicate(
    key: PRNGKeyArray, factor: Factor, survey: Households, independent: bool
) -> Float[Array, "measure wave household"]:
    """Uncensored and without holes. `independent` proxies do not share Student-t's scale."""
    keys, n_proxy = jax.random.split(key, 4), len(survey.proxies)
    prior_mean, direct, local = linear_equation(factor, survey)
    z = jax.random.normal(keys[0], prior_mean.shape)
    variances, axes = jnp.linalg.eigh(factor.noise)
    normals = jax.random.normal(keys[1], (len(direct), *z.shape))
    errors = jnp.tensordot(axes * jnp.sqrt(variances.clip(0)), normals, 1)
    if (laws := factor.shape) is not None:
        z, sds = laws.outcome.from_normal(z), jnp.sqrt(jnp.diag(factor.noise))
        for proxy, law in enumerate(laws.proxies):
            rise = jnp.exp(laws.noise_slopes[proxy] * (prior_mean + local.latent_sd * z))
            shaped = rise * sds[proxy] * law.from_normal(errors[proxy] / sds[proxy])
            errors = errors.at[proxy].set(shaped)
    if factor.tails is not None:
        shape = (n_proxy if independent else 1, *z.shape)
        squares = jax.random.chisquare(keys[2], factor.tails, shape)
        errors = errors.at[:n_proxy].multiply(jnp.sqrt((factor.tails - 2) / squares))
    if factor.dynamics is not None:

        def step(now: Array, wave: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            decay, shock, normal = wave
            return decay * now + jnp.sqrt(shock) * normal, now

        waves = (*transitions(factor.dynamics, survey.gaps), jnp.roll(z, -1, axis=0))
        z = jax.lax.scan(step, z[0], waves)[1]
        tastes = jax.random.normal(keys[3], (n_proxy, z.shape[1]))
        errors += (factor.dynamics.tastes @ tastes)[:, None]

    outcome = prior_mean + local.latent_sd * z
    parts = zip(direct, local.loadings, local.noise_scale, errors, strict=True)
    measures = jnp.stack([own + slope * outcome + scale * e for own, slope, scale, e in parts])
    if survey.engel is None:
        return measures
    return measures.at[:n_proxy].add(jnp.stack(curve_at(factor.curve, survey.engel, outcome)))
