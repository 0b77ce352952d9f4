"""Data augmentation for x ~ N(Π'z, Σ), where z is complete and x has holes (Schafer 1997).

The prior is flat in Π, and |Σ|^(−(q + 1)/2).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, PRNGKeyArray

from jaxmodels.multiple_imputation.monitor import monitored
from jaxmodels.normal import truncated_normal
from jaxmodels.spreads import inverse_wishart_root

BOUNDING_SWEEPS = 25


class JointNormal(NamedTuple):
    """The rows with a hole, and `gram`, the cross-product of [z, x] over all other rows.

    `known` is z with an intercept first, and `values` is x, zero where `missing`. Each row has a
    `pattern`; a pattern's `holes` lists its columns, padded with q. `bounds` is shaped (2, q).
    """

    known: Any
    values: Any
    missing: Any
    pattern: Any
    holes: Any
    gram: Any
    bounds: Any


def fill(coefficients: Any, precision: Any, data: JointNormal, noise: Any) -> tuple[Any, Any]:
    """x with its holes drawn given the rest, and a root of each pattern's conditional covariance.

    `noise` has a standard normal for each row and place in `holes`; zeros give conditional means.
    It computes in NumPy or in JAX, as `precision` does.
    """
    xp, size = precision.__array_namespace__(), len(precision)
    holes, padding = data.holes, data.holes == size
    among_holes = xp.pad(precision, (0, 1))[holes[:, :, None], holes[:, None, :]]
    among_holes += padding[:, None] * xp.eye(holes.shape[1])
    roots = (
        _inverse_roots(among_holes)
        if xp is jnp
        else xp.linalg.inv(xp.linalg.cholesky(among_holes)).mT
    )

    mean = data.known @ coefficients
    pull = xp.where(data.missing, 0.0, mean - data.values) @ precision
    pull = xp.take_along_axis(xp.pad(pull, ((0, 0), (0, 1))), holes[data.pattern], axis=1)
    root = roots[data.pattern]
    shifts = (root * ((root * pull[:, :, None]).sum(axis=1) + noise)[:, None]).sum(axis=2)
    places = (xp.cumsum(data.missing, axis=1) - 1).clip(0)
    drawn = mean + xp.take_along_axis(shifts, places, axis=1)
    return xp.where(data.missing, drawn, data.values), roots


def _inverse_roots(matrices: Array) -> Array:
    """Each matrix's inverse Cholesky factor, transposed, by elimination in all of them at once.

    LAPACK would split the stack over XLA's threads and wait, which can deadlock parallel chains.
    """
    order = jnp.arange(matrices.shape[-1])

    def eliminate(place: Array, both: Array) -> Array:
        row = both[:, place]
        pivot = row[:, place, None]
        shares = jnp.where(order == place, 1 - jax.lax.rsqrt(pivot), (order > place) * row / pivot)
        return both - both[:, :, place, None] * shares[:, None]

    identities = jnp.broadcast_to(jnp.eye(len(order)), matrices.shape)
    both = jnp.concatenate([matrices, identities], axis=1)
    return jax.lax.fori_loop(0, len(order), eliminate, both)[:, len(order) :]


def completed_gram(filled: Any, data: JointNormal) -> Any:
    rows = filled.__array_namespace__().concatenate([data.known, filled], axis=1)
    return data.gram + rows.T @ rows


def augment(key: PRNGKeyArray, position: dict[str, Array], data: JointNormal) -> dict[str, Array]:
    """The posterior step given the position's `gram`, then the imputation step."""
    keys, gram = jax.random.split(key, 3), position["gram"]
    known, size = position["coefficients"].shape
    factor = jnp.linalg.cholesky(gram)
    root = inverse_wishart_root(keys[0], gram[0, 0] - known, factor[known:, known:])
    whitened = factor[known:, :known].T + jax.random.normal(keys[1], (known, size)) @ root.T
    coefficients = solve_triangular(factor[:known, :known], whitened, lower=True, trans="T")
    precision = cho_solve((root, True), jnp.eye(size))

    noise = jax.random.normal(keys[2], (len(data.pattern), data.holes.shape[1]))
    filled, _ = fill(coefficients, precision, data, noise)
    gram, drawn = completed_gram(filled, data), filled * data.missing
    sums = jnp.stack([data.missing.sum(axis=0), drawn.sum(axis=0), (drawn**2).sum(axis=0)], 1)
    return {
        "coefficients": coefficients,
        "precision": precision,
        "filled": filled,
        "gram": gram,
        "statistics": monitored(sums, gram, known + jnp.arange(size)),
    }


@jax.jit
def within_bounds(raw_key: Array, position: dict[str, Array], data: JointNormal) -> Array:
    """The holes redrawn from their joint normal truncated to the bounds, by Gibbs sweeps."""
    key = jax.random.wrap_key_data(raw_key, impl="threefry2x32")
    mean, precision = data.known @ position["coefficients"], position["precision"]

    def redraw(step: Array, filled: Array) -> Array:
        column = step % len(precision)
        sd = jax.lax.rsqrt(precision[column, column])
        centre = filled[:, column] - sd**2 * ((filled - mean) @ precision[column])
        limits = (data.bounds[:, column, None] - centre) / sd
        drawn = centre + sd * truncated_normal(jax.random.fold_in(key, step), *limits)
        return filled.at[:, column].set(
            jnp.where(data.missing[:, column], drawn, filled[:, column])
        )

    return jax.lax.fori_loop(0, BOUNDING_SWEEPS * len(precision), redraw, position["filled"])
