"""Choice probabilities of the multinomial probit, by the Geweke–Hajivassiliou–Keane simulator."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmodels.normal import exceeding, log_cdf


def margin_maps(size: int) -> np.ndarray:
    """For each choice, base first, the matrix from utilities to its margins over the others."""
    levels = np.vstack([np.zeros(size), np.eye(size)])
    return np.stack([levels[chosen] - np.delete(levels, chosen, 0) for chosen in range(size + 1)])


def all_positive(
    mean: Float[Array, "d n"], root: Float[Array, "d d"], shares: Float[Array, "d"]
) -> Float[Array, "n"]:
    """A weight whose mean over uniform `shares` is the probability that every margin is positive.

    Each margin in turn is held positive, and the chance of that given the earlier ones is counted.
    """

    def hold(centres: Array, place: Array) -> tuple[Array, Array]:
        index = centres[place] / root[place, place]
        shock = exceeding(jnp.broadcast_to(shares[place], index.shape), -index)
        return centres + jnp.outer(root[:, place], shock), log_cdf(index)

    return jnp.exp(jax.lax.scan(hold, mean, jnp.arange(len(mean)))[1].sum(axis=0))


@jax.jit
def choice_probabilities(
    features: Float[Array, "features n"],
    loadings: Float[Array, "draws d features"],
    roots: Float[Array, "draws d d"],
    shares: Float[Array, "draws d"],
) -> Float[Array, "alternatives n"]:
    """The weights averaged over posterior draws, each with its own shares."""
    maps = margin_maps(roots.shape[-1])

    def add(total: Array, draw: tuple[Array, Array, Array]) -> tuple[Array, None]:
        loading, root, share = draw

        def weight(to_margins: Array) -> Array:
            spread = to_margins @ root
            mean = to_margins @ loading @ features
            return all_positive(mean, jnp.linalg.cholesky(spread @ spread.T), share)

        return total + jax.lax.map(weight, maps), None

    start = jnp.zeros((len(maps), features.shape[1]))
    total, _ = jax.lax.scan(add, start, (loadings, roots, shares))
    return total / total.sum(axis=0)
