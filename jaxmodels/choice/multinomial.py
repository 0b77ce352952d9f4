"""The multinomial probit, in differences from a base alternative and with the first variance 1.

    utilities = X·β + ε,   ε ~ N(0, Σ),   Σ = Σ̃ / Σ̃₁₁,   Σ̃ ~ inverse Wishart(df, scale)

A chain's position holds the `coefficients` β, Σ's Cholesky factor `root`, and the `utilities`,
shaped (alternative, chooser).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmodels.choice.probit import NormalPrior
from jaxmodels.normal import exceeding, open_uniform
from jaxmodels.scales import chi, inverse_wishart_root

Position = dict[str, Array]


class Multinomial(NamedTuple):
    """X·β is (β @ `placement`) @ `features`; `chosen` is 0 for the base.

    `placement` is shaped (coefficient, alternative, feature), and `features` (feature, chooser).
    `gram` is the features' cross-product.
    """

    features: Any
    placement: Any
    gram: Any
    chosen: Any
    prior: NormalPrior
    df: Any
    scale: Any

    def loadings(self, coefficients: Array) -> Float[Array, "d features"]:
        return jnp.tensordot(coefficients, self.placement, 1)


def draw_utilities(
    key: PRNGKeyArray, utilities: Array, mean: Array, precision: Array, chosen: Array
) -> Float[Array, "d n"]:
    """Each alternative's utility given the others, above them all if chosen and below if not."""
    uniforms, order = open_uniform(key, utilities.shape), jnp.arange(len(utilities))

    def update(place: Array, utilities: Array) -> Array:
        sd = jax.lax.rsqrt(precision[place, place])
        centre = utilities[place] - sd**2 * (precision[place] @ (utilities - mean))
        # Its own place is lent to the base, whose utility is zero.
        best_other = jnp.where((order == place)[:, None], 0.0, utilities).max(axis=0)
        side = jnp.where(chosen == place + 1, sd, -sd)
        shock = exceeding(uniforms[place], (best_other - centre) / side)
        return utilities.at[place].set(centre + side * shock)

    return jax.lax.fori_loop(0, len(utilities), update, utilities)


def marginal_augmentation(key: PRNGKeyArray, position: Position, model: Multinomial) -> Position:
    """A Gibbs sweep in which the unidentified scale moves too (Imai and van Dyk 2005).

    Whenever it moves, utilities and coefficients are rescaled together. The published algorithm
    rescales them at different steps, which changes the posterior (Jiao and van Dyk 2015).
    """
    keys = jax.random.split(key, 4)
    size, choosers = position["utilities"].shape
    prior = model.prior
    precision = cho_solve((position["root"], True), jnp.eye(size))
    mean = model.loadings(position["coefficients"]) @ model.features
    utilities = draw_utilities(keys[0], position["utilities"], mean, precision, model.chosen)
    squares, products = utilities @ utilities.T, utilities @ model.features.T

    # The utilities' scale with β integrated out, then β.
    information = prior.precision + jnp.tensordot(
        precision @ model.placement @ model.gram, model.placement, ((1, 2), (1, 2))
    )
    factor = jnp.linalg.cholesky(information)
    score = jnp.tensordot(model.placement, precision @ products, 2)
    fit, pull = solve_triangular(factor, jnp.stack([score, prior.pull], 1), lower=True).T
    stretch, prior_chi = chi(
        keys[1],
        size * jnp.array([choosers, model.df]),
        jnp.array([jnp.sum(precision * squares) - fit @ fit, 1.0]),
        jnp.array([fit @ pull, 0.0]),
    )
    whitened = stretch * fit + pull + jax.random.normal(keys[2], fit.shape)
    coefficients = solve_triangular(factor, whitened, lower=True, trans="T")

    # A working scale from its prior, then Σ̃ given the utilities and β on that scale.
    working = jnp.sqrt(jnp.sum(model.scale * precision)) / prior_chi
    loadings = model.loadings(coefficients)
    cross = stretch * products @ loadings.T
    residual_squares = stretch**2 * squares - cross - cross.T + loadings @ model.gram @ loadings.T
    expanded = working * coefficients
    root = inverse_wishart_root(
        keys[3],
        model.df + choosers,
        jnp.linalg.cholesky(model.scale + working**2 * residual_squares),
        (len(expanded), expanded @ prior.precision @ expanded, expanded @ prior.pull),
    )
    return {
        "coefficients": expanded / root[0, 0],
        "root": root / root[0, 0],
        "utilities": utilities * (stretch * working / root[0, 0]),
    }


def keep_parameters(position: Position, model: Multinomial) -> tuple[Array, Array]:
    return position["coefficients"], position["root"]
