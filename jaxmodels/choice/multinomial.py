"""The multinomial probit, in differences from a base alternative and with the first variance 1.

    utilities = X·β + ε,   ε ~ N(0, Σ),   Σ = Σ̃ / Σ̃₁₁,   Σ̃ ~ inverse Wishart(df, scale)

A chain's position holds the `coefficients` β, Σ's Cholesky factor `root`, the `utilities`, shaped
(alternative, chooser), and the `strength` of its overrelaxation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmodels.choice.overrelaxation import overrelax_chi, overrelax_normal, overrelax_truncated
from jaxmodels.choice.probit import NormalPrior
from jaxmodels.normal import open_uniform
from jaxmodels.spreads import chi

Position = dict[str, Array]

# Sweeps over which overrelaxation rises from nothing. Mirroring a poor start flings a chain away.
RISING_SWEEPS = 500


class Multinomial(NamedTuple):
    """X·β is (β @ `placement`) @ `features`; `chosen` is 0 for the base.

    `placement` is shaped (coefficient, alternative, feature), and `features` (feature, chooser).
    `gram` is the features' cross-product, under the choosers' `weights` if they have any.
    """

    features: Any
    placement: Any
    gram: Any
    chosen: Any
    prior: NormalPrior
    df: Any
    scale: Any
    weights: Any = None

    def loadings(self, coefficients: Array) -> Float[Array, "d features"]:
        return jnp.tensordot(coefficients, self.placement, 1)


def move_utilities(
    key: PRNGKeyArray, position: Position, precision: Array, model: Multinomial
) -> Float[Array, "d n"]:
    """Each alternative's utility given the others, above them all if chosen and below if not."""
    mean = model.loadings(position["coefficients"]) @ model.features
    uniforms, order = open_uniform(key, mean.shape), jnp.arange(len(mean))

    def update(place: Array, utilities: Array) -> Array:
        sd = jax.lax.rsqrt(precision[place, place])
        shift = sd**2 * (precision[place] @ (utilities - mean))
        centre = utilities[place] - shift
        # Its own place is lent to the base, whose utility is zero.
        best_other = jnp.where((order == place)[:, None], 0.0, utilities).max(axis=0)
        side = jnp.where(model.chosen == place + 1, sd, -sd)
        now, lower = shift / side, (best_other - centre) / side
        shock = overrelax_truncated(now, lower, uniforms[place], position["strength"])
        return utilities.at[place].set(centre + side * shock)

    return jax.lax.fori_loop(0, len(mean), update, position["utilities"])


def marginal_augmentation(key: PRNGKeyArray, position: Position, model: Multinomial) -> Position:
    """An overrelaxed Gibbs sweep in which the unidentified scale moves (Imai and van Dyk 2005).

    Whenever it moves, utilities and coefficients are rescaled together. The published algorithm
    rescales them at different steps, which changes the posterior (Jiao and van Dyk 2015).

    Weights enter only the parameters' steps, as in a stochastic EM algorithm, whose fixed point is
    the weighted likelihood's maximum. The spread about it is then no posterior's, though it is near
    one if Σw² = Σw: each chooser's utilities add noise w², where w copies would add w.
    """
    keys = jax.random.split(key, 6)
    size, rows = position["utilities"].shape
    prior, count, strength = model.prior, len(position["coefficients"]), position["strength"]
    normals = jax.random.normal(keys[0], (count + size**2,))
    precision = cho_solve((position["root"], True), jnp.eye(size))
    utilities = move_utilities(keys[1], position, precision, model)
    weighted, choosers = utilities, rows
    if model.weights is not None:
        weighted, choosers = utilities * model.weights, model.weights.sum()
    squares, products = weighted @ utilities.T, weighted @ model.features.T

    # The utilities' scale with β integrated out, and β's whitened distance from its mean.
    information = prior.precision + jnp.tensordot(
        precision @ model.placement @ model.gram, model.placement, ((1, 2), (1, 2))
    )
    factor = jnp.linalg.cholesky(information)
    score = jnp.tensordot(model.placement, precision @ products, 2)
    fit, pull = solve_triangular(factor, jnp.stack([score, prior.pull], 1), lower=True).T
    density = (
        size * jnp.array([choosers, model.df]),
        jnp.array([jnp.sum(precision * squares) - fit @ fit, 1.0]),
        jnp.array([fit @ pull, 0.0]),
    )
    fresh, prior_chi = chi(keys[2], *density)
    stretch = overrelax_chi(keys[3], jnp.ones(()), fresh, strength, *(part[0] for part in density))
    distance = position["coefficients"] @ factor - fit - pull
    distance = overrelax_normal(distance, normals[:count], strength)
    coefficients = solve_triangular(factor, stretch * fit + pull + distance, lower=True, trans="T")

    # A working scale from its prior, then Σ̃ given the utilities and β on that scale. In Bartlett's
    # decomposition its entries are independent; β's prior tilts the first, which sets the scale.
    working = jnp.sqrt(jnp.sum(model.scale * precision)) / prior_chi
    loadings, expanded = model.loadings(coefficients), working * coefficients
    cross = stretch * products @ loadings.T
    residual_squares = stretch**2 * squares - cross - cross.T + loadings @ model.gram @ loadings.T
    scale_root = jnp.linalg.cholesky(model.scale + working**2 * residual_squares)
    bartlett = solve_triangular(working * position["root"], scale_root, lower=True)
    first, unit = jnp.arange(size) == 0, expanded / scale_root[0, 0]
    density = (
        model.df + choosers - size + 1 + jnp.arange(size) + first * count,
        1 + first * (unit @ prior.precision @ unit),
        first * (unit @ prior.pull),
    )
    diagonal = overrelax_chi(
        keys[4], jnp.diag(bartlett), chi(keys[5], *density), strength, *density
    )
    below = jnp.tril(overrelax_normal(bartlett, normals[count:].reshape(size, size), strength), -1)
    root = solve_triangular(below + jnp.diag(diagonal), scale_root.T, lower=True, trans="T").T
    return {
        "coefficients": expanded / root[0, 0],
        "root": root / root[0, 0],
        "utilities": utilities * (stretch * working / root[0, 0]),
        "strength": jnp.minimum(strength + 1 / RISING_SWEEPS, 1.0),
    }


def keep_parameters(position: Position, model: Multinomial) -> tuple[Array, Array]:
    return position["coefficients"], position["root"]
