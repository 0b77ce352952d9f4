"""Random intercepts, which keep the rows of a household or a cluster alike."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmodels.normal import truncated_normal
from jaxmodels.spreads import chi

# The prior is uniform on the root of the intraclass correlation.
CORRELATIONS = ((np.arange(400) + 0.5) / 400) ** 2
EXACT_SIZES, SIZE_BINS = 32, 64
LATENT_SWEEPS = 6
RIDGE = 1e-3  # a faint prior, for a predictor that imputed values have made redundant


def draw_from_grid(key: PRNGKeyArray, grid: np.ndarray, loglik: Array) -> Array:
    weights = jnp.cumsum(jnp.exp(loglik - loglik.max()))
    return jnp.asarray(grid)[jnp.sum(weights < jax.random.uniform(key) * weights[-1])]


def draw_correlation(
    key: PRNGKeyArray, sizes: Array, sums: Array, squares: Array, is_standard: bool
) -> Float[Array, ""]:
    """The intraclass correlation of normal errors, given their `sums` by group and their `squares`.

    Intercepts are integrated out, as is the variance unless it `is_standard`, so this mixes fast.
    """
    between = sums**2 / sizes.clip(1)
    larger = EXACT_SIZES + 4 * jnp.log2(sizes.clip(1) / EXACT_SIZES)
    bins = jnp.where(sizes < EXACT_SIZES, sizes, larger).astype(int).clip(0, SIZE_BINS - 1)
    by_group = jnp.stack([1.0 * (sizes > 0), sizes, between], axis=1)
    groups, rows, between = jax.ops.segment_sum(by_group, bins, SIZE_BINS).T
    spread = 1 + (rows / groups.clip(1) - 1) * CORRELATIONS[:, None]
    determinant = jnp.log(spread) @ groups + (rows - groups).sum() * np.log1p(-CORRELATIONS)
    distance = (squares - between.sum()).clip(1e-12) / (1 - CORRELATIONS) + (1 / spread) @ between
    misfit = distance if is_standard else rows.sum() * jnp.log(distance)
    return draw_from_grid(key, CORRELATIONS, -(determinant + misfit) / 2)


def _shrinkage(correlation: Array, sizes: Array) -> Array:
    return correlation / (1 + (sizes - 1) * correlation)


def _draw_intercepts(key: PRNGKeyArray, sums: Array, shrinkage: Array, sd: Array) -> Array:
    return shrinkage * sums + sd * jnp.sqrt(shrinkage) * jax.random.normal(key, sums.shape)


def draw_predictions(
    key: PRNGKeyArray,
    design: Float[Array, "n p"],
    used: Float[Array, "p"],
    response: Float[Array, "n"],
    fitted: Bool[Array, "n"],
    group: Int[Array, "n"],
    groups: int,
    correlation: Array,
) -> tuple[Float[Array, "n"], Array, Array]:
    """Posterior draws of each row's mean, the residual SD and the next intraclass correlation.

    The design's first column is the intercept. With no `groups` this is an ordinary regression.
    """
    keys = jax.random.split(key, 4)
    both = jnp.where(fitted[:, None], jnp.column_stack([design, response]), 0.0)
    gram = both.T @ both
    if groups:
        totals = jax.ops.segment_sum(both, group, groups)
        shrinkage = _shrinkage(correlation, totals[:, 0])
        gram -= (totals.T * shrinkage) @ totals
    factor = jnp.linalg.cholesky(gram[:-1, :-1] + RIDGE * jnp.eye(len(used)))
    fit = solve_triangular(factor, gram[-1, :-1], lower=True)
    spare = (fitted.sum() - used.sum()).clip(2)
    sd = jnp.sqrt((gram[-1, -1] - fit @ fit).clip(1e-12)) / chi(keys[0], spare)
    drawn = fit + sd * used * jax.random.normal(keys[1], fit.shape)
    coefficients = solve_triangular(factor, drawn, lower=True, trans="T")
    mean = design @ coefficients
    if not groups:
        return mean, sd, correlation
    sums, squares = totals @ jnp.append(-coefficients, 1.0), fitted @ (both[:, -1] - mean) ** 2
    mean += _draw_intercepts(keys[2], sums, shrinkage, sd)[group]
    return mean, sd, draw_correlation(keys[3], totals[:, 0], sums, squares, False)


def draw_latent_intercepts(
    key: PRNGKeyArray,
    interval: Float[Array, "2 n"],
    fitted: Bool[Array, "n"],
    group: Int[Array, "n"],
    state: tuple[Array, Float[Array, "groups"]],
) -> tuple[Array, Float[Array, "groups"]]:
    """The next correlation and intercepts of a Gaussian copula, by data augmentation.

    A row's category says only that a uniform variable lies in its `interval`. That variable's
    normal score is an intercept plus noise, so the model of each row on its own stays as it was.
    """
    scores = ndtri(jnp.where(fitted, interval, np.array([[0.0], [1.0]])))
    lower, upper = scores[0].clip(max=8.0), scores[1].clip(-8.0)
    sizes = jax.ops.segment_sum(1.0 * fitted, group, len(state[1]))

    def sweep(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        keys = jax.random.split(jax.random.fold_in(key, turn), 3)
        sd, mean = jnp.sqrt(1 - state[0]), state[1][group]
        noise = truncated_normal(keys[0], (lower - mean) / sd, (upper - mean) / sd)
        latent = jnp.where(fitted, mean + sd * noise, 0.0)
        sums = jax.ops.segment_sum(latent, group, len(sizes))
        correlation = draw_correlation(keys[1], sizes, sums, latent @ latent, True)
        shrinkage = _shrinkage(correlation, sizes)
        return correlation, _draw_intercepts(keys[2], sums, shrinkage, jnp.sqrt(1 - correlation))

    return jax.lax.fori_loop(0, LATENT_SWEEPS, sweep, state)
