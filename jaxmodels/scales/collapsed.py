"""Likelihood 7.14 from its cross-products, and the posterior that a gradient kernel samples."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmodels.scales.system import (
    Cells,
    Position,
    Restriction,
    log_beta_kernel,
    purchase_probabilities,
)

MOST_UNROLLED = 3


class ScalesData(NamedTuple):
    """The data, with cells on the last axis so that loops over them vectorise.

    The precision of the buyers' spending, PΩ⁻¹P, is CAA'C' for C = `root` and a lower-triangular
    A. Without zeros, the entries of A would be independent and nearly normal (Bartlett).
    """

    types: Float[Any, "type cell"]
    products: Float[Any, "good+2 good+2 cell"]
    zeros: Float[Any, "most good cell"]  # one-hot for each cell's first zero, its second, ...
    buyers: Float[Any, "type good"]
    others: Float[Any, "type good"]
    root: Float[Any, "type good good"]
    restriction: Restriction | None

    @classmethod
    def of(cls, cells: Cells, root: np.ndarray, restriction: Restriction | None) -> "ScalesData":
        ranks = np.cumsum(1 - cells.bought, axis=1) * (1 - cells.bought)
        zeros = 1.0 * (np.arange(1, ranks.max() + 1)[:, None, None] == ranks.T)
        products = np.moveaxis(cells.products, 0, -1)
        return cls(cells.types.T, products, zeros, cells.buyers, cells.others, root, restriction)


def loglikelihood(position: Position, problem: ScalesData) -> Float[Array, ""]:
    """Equation 7.14, up to a constant, at `level`, `slope`, `log_odds` and the entries of A."""
    level, log_diagonal = position["level"], position["log_diagonal"]
    n_types, n_goods = level.shape
    purchase = purchase_probabilities(position, level.shape)
    eye = np.eye(n_goods)
    places = np.eye(n_goods**2)[np.tri(n_goods, k=-1, dtype=bool).ravel()]
    lower = (position["lower"] @ places).reshape(n_types, n_goods, n_goods)
    root = problem.root @ (lower + jnp.exp(log_diagonal)[:, None] * eye)

    precision = jnp.einsum("hik,hjk->ijh", root, root) @ problem.types
    precision, log_pivots = _marginalise(precision, problem.zeros)
    mean, slope = (level / purchase).T @ problem.types, (position["slope"] / purchase).T
    slope = slope @ problem.types
    sums = problem.products
    # The residuals' cross-products, in a form that is right only under a symmetric precision.
    by_mean = sums[0, 0] * mean + 2 * sums[0, 1] * slope - 2 * sums[0, 2:]
    by_slope = sums[1, 1] * slope - 2 * sums[1, 2:]
    squares = sums[2:, 2:] + mean[:, None] * by_mean + slope[:, None] * by_slope

    total = jnp.sum((problem.buyers + problem.others) * log_diagonal)
    total -= (jnp.sum(sums[0, 0] * log_pivots) + jnp.sum(precision * squares)) / 2
    if "log_odds" in position:
        total += log_beta_kernel(position["log_odds"], problem.buyers, problem.others)
    return total


def _marginalise(precision: Array, zeros: Array) -> tuple[Array, Array]:
    """Integrate out each cell's unbought goods one by one, so the cost follows their number."""

    def sweep(matrix: Array, chosen: Array) -> tuple[Array, Array]:
        column = jnp.sum(matrix * chosen, axis=1)
        pivot = 1 + jnp.sum(chosen * (column - 1), axis=0)
        return matrix - column[:, None] * (column / pivot), jnp.log(pivot)

    return jax.lax.scan(sweep, precision, zeros, unroll=len(zeros) <= MOST_UNROLLED)


def logposterior(position: Position, problem: ScalesData) -> Float[Array, ""]:
    """The chapter's priors: flat on θ, η and P, and Jeffreys's on each Ω.

    In place of `level` the position has the buyers' `mean`, which is nearly independent of P,
    or under a restriction `room`, which keeps subsistence positive.
    """
    log_diagonal = position["log_diagonal"]
    prior = -jnp.sum(log_diagonal * np.arange(log_diagonal.shape[1])[None])
    if "log_odds" in position:
        prior += log_beta_kernel(position["log_odds"], 1.0 + ("mean" in position), 1.0)
    if problem.restriction is not None:
        saved = 1 - position["slope"].sum()
        log_saved = jnp.where(saved > 0, jnp.log(jnp.where(saved > 0, saved, 1.0)), -jnp.inf)
        prior += len(log_diagonal) * log_saved + jnp.sum(jax.nn.log_sigmoid(position["room"]))
    return prior + loglikelihood({**position, **keep_draw(position, problem)}, problem)


def keep_draw(position: Position, problem: ScalesData) -> dict[str, Array]:
    """The likelihood's `level` and `slope`, and any `log_odds`."""
    kept = {name: position[name] for name in ("slope", "log_odds") if name in position}
    if (restriction := problem.restriction) is None:
        kept["level"] = position["mean"] * purchase_probabilities(position, problem.buyers.shape)
    else:
        needs = restriction.width * jax.nn.softplus(position["room"])
        kept["level"], kept["slope"] = restriction.likelihood_values(needs, position["slope"])
    return kept
