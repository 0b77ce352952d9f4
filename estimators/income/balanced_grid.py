"""The quasidifference grid search on a balanced panel, with one matrix inverse for all of it.

The moments of quasidifferences are a linear map A(ρ) of those of levels, so their covariance is
AVA', and inverting that at every grid point is nearly all the work of a plain loop. But

    (AVA')⁻¹ = B'[P − PK(K'PK)⁻¹K'P]B,        P = V⁻¹,

where B is any right inverse of A, and K spans what A removes: products of the path 1, ρ, ρ², …
with any other path. B is a recursive filter and K has one column for each period.

This serves the model with white noise, constant variances and yearly waves.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.routes import equal_batches

# Every set of the three variances that can be positive.
SUPPORTS = np.array(list(np.ndindex(2, 2, 2)), dtype=bool)
GRID_BATCH = 10  # points vmapped together; the whole grid's work would not stay in the cache


class Profile(NamedTuple):
    """At each grid point, the least distance and (var_fixed, var_persistent, var_transitory)."""

    objective: Float[Array, "grid"]
    variances: Float[Array, "grid 3"]


@partial(jax.jit, static_argnums=3)
def profiles(
    levels: Float[Array, "t t"],
    precision: Float[Array, "m m"] | None,
    grid: Float[Array, "grid"],
    weightings: tuple[str, ...],
) -> dict[str, Profile]:
    """The profile under each of `equal`, `diagonal-of-inverse` and `optimal` that is asked for.

    `precision` is the inverse covariance of the upper triangle of `levels`, row by row.
    """
    periods = len(levels)
    first, second = np.triu_indices(periods - 1)
    form = None if precision is None else _LevelsForm.of(precision, periods)

    def at(rho: Array) -> dict[str, Profile]:
        difference = jnp.eye(periods - 1, periods, 1) - rho * jnp.eye(periods - 1, periods)
        observed = difference @ levels @ difference.T
        # The fixed effect's column lacks its factor (1 − ρ)², which would ruin the conditioning.
        fixed = jnp.ones_like(observed) * (rho != 1)
        matrices = jnp.stack([fixed, jnp.eye(periods - 1), difference @ difference.T, observed])
        columns = matrices[:, first, second]
        grams = {"equal": columns @ columns.T}
        if form is not None:
            diagonal, grams["optimal"] = form.of_quasidifferences(rho, matrices)
            grams["diagonal-of-inverse"] = (columns * diagonal[first, second]) @ columns.T
        objective, solution = jax.vmap(_non_negative)(jnp.stack([grams[w] for w in weightings]))
        solution /= jnp.array([jnp.where(rho == 1, 1.0, (1 - rho) ** 2), 1.0, 1.0])
        return {name: Profile(objective[k], solution[k]) for k, name in enumerate(weightings)}

    # Whole batches, since a remainder would be compiled a second time.
    places = equal_batches(len(grid), -(-len(grid) // -(-len(grid) // GRID_BATCH)))
    by_batch = jax.lax.map(jax.vmap(at), grid[places])
    return jax.tree.map(lambda field: jax.lax.collapse(field, 0, 2)[: len(grid)], by_batch)


@partial(jax.jit, static_argnums=3)
def profiles_of_samples(
    levels: Float[Array, "samples t t"],
    precision: Float[Array, "m m"] | None,
    grid: Float[Array, "*samples grid"],
    weightings: tuple[str, ...],
) -> dict[str, Profile]:
    """Each sample's `profiles`. On a grid that they share, each point's weights are found once."""
    axes = 0, None, 0 if grid.ndim == 2 else None, None
    return jax.vmap(profiles.__wrapped__, axes)(levels, precision, grid, weightings)  # type: ignore[attr-defined]


class _LevelsForm(NamedTuple):
    """P as a quadratic form in symmetric matrices: Σ X[i,j]·tensor[i,j,k,l]·X[k,l].

    `by_distance[side, a, b, e]` sums the entries with |i − k| + |j − l| = e whose pairs (i, k)
    and (j, l) begin (side 0) or end (side 1) at a and b.
    """

    precision: Array
    tensor: Array
    by_distance: Array

    @classmethod
    def of(cls, precision: Array, periods: int) -> "_LevelsForm":
        place, halves = np.zeros((periods, periods), dtype=int), _halves(periods)
        place[np.triu_indices(periods)] = np.arange(len(precision))
        place = np.maximum(place, place.T)
        tensor = precision[place][:, :, place] * halves[:, :, None, None] * halves
        i, k = np.triu_indices(periods)
        orders = 1 / halves[i, k]  # a pair of distinct periods stands for both of its orders
        pairs = tensor[i[:, None], i, k[:, None], k] + tensor[i[:, None], k, k[:, None], i]
        pairs *= jnp.outer(orders, orders) / 2
        empty, distance = (
            jnp.zeros((periods, periods, 2 * periods - 1)),
            jnp.add(*np.ix_(k - i, k - i)),
        )
        sides = [empty.at[end[:, None], end, distance].add(pairs) for end in (i, k)]
        return cls(precision, tensor, jnp.stack(sides))

    def of_quasidifferences(self, rho: Array, matrices: Array) -> tuple[Array, Array]:
        """The diagonal of (AVA')⁻¹ laid out as a matrix, and its Gram matrix of `matrices`."""
        periods = len(self.tensor)
        # The filter runs backward in time when ρ > 1, so that its weights never grow.
        forward, log_rho = rho <= 1, jnp.log(rho)
        lags = np.arange(periods)[:, None] - np.arange(1, periods)
        undo = jnp.where(forward == (lags >= 0), jnp.exp(lags * log_rho), 0.0)
        path = jnp.exp((np.arange(periods) - jnp.where(forward, 0, periods - 1)) * log_rho)

        fading = jnp.exp(-np.arange(2 * periods - 1) * abs(log_rho))
        begins, ends = self.by_distance @ fading
        direct = (undo**2).T @ jnp.where(forward, begins, ends) @ undo**2

        removed = (path @ self.tensor.reshape(periods, -1)).reshape(periods, periods, periods)
        root = jnp.linalg.cholesky(removed @ path)
        whiten = jax.scipy.linalg.solve_triangular(root, jnp.eye(periods), lower=True)
        removed = jnp.tensordot(whiten, removed, 1) @ undo
        removed = removed.mT @ undo
        diagonal = (direct - (removed**2).sum(axis=0)) / _halves(periods - 1) ** 2

        first, second = np.triu_indices(periods)
        in_levels = (undo @ matrices @ undo.T)[:, first, second]
        lost = matrices.reshape(len(matrices), -1) @ removed.reshape(periods, -1).T
        return diagonal, in_levels @ self.precision @ in_levels.T - lost @ lost.T


def _halves(size: int) -> np.ndarray:
    return (1 + np.eye(size)) / 2


def _non_negative(gram: Float[Array, "4 4"]) -> tuple[Array, Array]:
    """Least squares of the last column on the other three, by trying every support."""
    systems = jnp.where(SUPPORTS[:, :, None] & SUPPORTS[:, None, :], gram[:3, :3], jnp.eye(3))
    pulls = SUPPORTS * gram[:3, 3]
    cofactors = jnp.cross(jnp.roll(systems, -1, axis=1), jnp.roll(systems, -2, axis=1))
    determinants = (cofactors[:, 0] * systems[:, 0]).sum(axis=1, keepdims=True)
    solutions = (cofactors * pulls[:, None, :]).sum(axis=2) / determinants
    feasible = ((solutions >= 0) & (determinants > 0)).all(axis=1)
    distances = jnp.where(feasible, gram[3, 3] - (solutions * pulls).sum(axis=1), jnp.inf)
    return distances.min(), solutions[distances.argmin()]
