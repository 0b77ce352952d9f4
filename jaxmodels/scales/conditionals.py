"""The conditionals of the chapter's sampler with data augmentation (its section 7.5).

The position holds `level`, `slope`, `log_odds`, `precision` (Ω⁻¹) and `completed`, each type's
cross-products once latent spending has replaced the zeros.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmodels.scales.system import (
    Cells,
    Position,
    Restriction,
    log_beta_kernel,
    purchase_probabilities,
)


class ConjugatePrior(NamedTuple):
    """Normal priors on levels and slopes and an inverse Wishart on Ω. The defaults are flat."""

    level_mean: Any = 0.0
    level_precision: Any = 0.0
    slope_mean: Any = 0.0
    slope_precision: Any = 0.0
    freedom: Any = 0.0
    squares: Any = 0.0


class Augmented(NamedTuple):
    """The cells, with each one's households rotated into a few `rows` of equal cross-products.

    The other rotated rows are zero, so their latent values are pure noise, of which only the
    Wishart sum is needed. The draws have the same law as if made household by household.
    """

    cells: Cells
    rows: Float[Any, "cell row good+2"]
    is_row: Float[Any, "cell row"]
    prior: ConjugatePrior
    restriction: Restriction | None

    @property
    def noise_rows(self) -> Float[Array, "cell"]:
        return jnp.maximum(jnp.round(self.cells.counts - self.is_row.sum(axis=1)), 0)

    @property
    def remainder(self) -> Float[Array, "cell"]:
        """The part of a weighted count that no latent row stands for; zero without weights."""
        return self.cells.counts - self.is_row.sum(axis=1) - self.noise_rows


def draw_latent(key: PRNGKeyArray, position: Position, data: Augmented) -> dict[str, Array]:
    """Equation 7.22, whose matrix PΩ⁻¹P is the precision and not the covariance."""
    types, unbought = data.cells.types, 1 - data.cells.bought
    purchase = purchase_probabilities(position, position["level"].shape)
    precision = purchase[:, :, None] * position["precision"] * purchase[:, None]
    precision = jnp.tensordot(types, precision, 1)
    level, slope = types @ (position["level"] / purchase), types @ (position["slope"] / purchase)
    rows = data.rows.mT
    expected = level[..., None] * rows[:, :1] + slope[..., None] * rows[:, 1:2]
    pull = precision @ (data.cells.bought[..., None] * (rows[:, 2:] - expected))

    row_key, sum_key = jax.random.split(key)
    root = _root_of_block(precision, unbought)
    normals = jax.random.normal(row_key, expected.shape) * data.is_row[:, None]
    normals -= solve_triangular(root, unbought[..., None] * pull, lower=True)
    normals = jnp.concatenate([normals, _bartlett(sum_key, data.noise_rows, unbought)], axis=-1)
    errors = solve_triangular(root, normals, lower=True, trans="T")

    more_rows = ((0, 0), (0, 0), (0, unbought.shape[1]))
    latent = unbought[..., None] * (jnp.pad(expected, more_rows) + errors)
    whole = jnp.pad(rows, more_rows) + jnp.pad(latent, ((0, 0), (2, 0), (0, 0)))
    return {"completed": jnp.tensordot(types.T, whole @ whole.mT, 1)}


def draw_precision(key: PRNGKeyArray, position: Position, data: Augmented) -> dict[str, Array]:
    """Equation 7.23. With weights the Wishart is a proposal, accepted for the `remainder`."""
    draw_key, accept_key = jax.random.split(key)
    current, types = position["precision"], data.cells.types
    squares = _residual_squares(position) + data.prior.squares * jnp.eye(current.shape[-1])[None]
    freedom = data.cells.counts @ types + data.prior.freedom
    factor = _bartlett(draw_key, freedom, jnp.ones(current.shape[:2]))
    factor = solve_triangular(jnp.linalg.cholesky(squares), factor, lower=True, trans="T")
    proposed = factor @ factor.mT

    def log_weight(precision: Array) -> Array:
        root = _root_of_block(jnp.tensordot(types, precision, 1), 1 - data.cells.bought)
        return -(data.remainder * jnp.log(jnp.diagonal(root, 0, 1, 2)).sum(axis=1)) @ types

    gain = log_weight(proposed) - log_weight(current)
    rejected = jax.random.exponential(accept_key, gain.shape) < -gain
    return {"precision": jnp.where(rejected[:, None, None], current, proposed)}


def draw_levels(key: PRNGKeyArray, position: Position, data: Augmented) -> dict[str, Array]:
    """Equation 7.27."""
    sums, precision, prior = position["completed"], position["precision"], data.prior
    purchase = purchase_probabilities(position, position["level"].shape)
    rest = purchase * sums[:, 0, 2:] - sums[:, 0, 1:2] * position["slope"]
    level = _draw_normal(
        key,
        sums[:, :1, :1] * precision + prior.level_precision * jnp.eye(rest.shape[1]),
        jnp.einsum("hij,hj->hi", precision, rest) + prior.level_precision * prior.level_mean,
    )
    return {"level": _if_allowed(level, position["slope"], level, position["level"], data)}


def draw_slopes(key: PRNGKeyArray, position: Position, data: Augmented) -> dict[str, Array]:
    """Equation 7.31."""
    sums, precision, prior = position["completed"], position["precision"], data.prior
    purchase = purchase_probabilities(position, position["level"].shape)
    rest = purchase * sums[:, 1, 2:] - sums[:, 0, 1:2] * position["level"]
    slope = _draw_normal(
        key,
        jnp.tensordot(sums[:, 1, 1], precision, 1) + prior.slope_precision * jnp.eye(rest.shape[1]),
        jnp.einsum("hij,hj->i", precision, rest) + prior.slope_precision * prior.slope_mean,
    )
    return {"slope": _if_allowed(position["level"], slope, slope, position["slope"], data)}


def purchase_logdensity(position: Position, data: Augmented) -> Float[Array, ""]:
    """Equation 7.33, as a density of the log-odds, so that no proposal leaves (0, 1)."""
    cells, sums, precision = data.cells, position["completed"], position["precision"]
    purchase = jax.nn.sigmoid(position["log_odds"])
    uncounted = cells.types.T @ (data.remainder[:, None] * (1 - cells.bought))
    jacobians = cells.buyers + cells.others - uncounted
    fitted = (
        sums[:, 2:, :1] * position["level"][:, None] + sums[:, 2:, 1:2] * position["slope"]
    )  # Y'XB
    linear = jnp.sum(precision * fitted, axis=-1)
    quadratic = jnp.sum(precision * sums[:, 2:, 2:] * purchase[:, None], axis=-1)
    kernel = log_beta_kernel(position["log_odds"], jacobians + cells.buyers + 1, cells.others + 1)
    return kernel + jnp.sum(purchase * (linear - quadratic / 2))


def purchase_scale(position: Position, data: Augmented) -> Float[Array, "type*good"]:
    """Rough conditional SDs of the log-odds, from the curvature at the share of buyers."""
    buyers, others = data.cells.buyers + 1, data.cells.others + 1
    count = buyers + others
    share, rest = buyers / count, others / count
    curvature = jnp.diagonal(position["precision"] * position["completed"][:, 2:, 2:], 0, 1, 2)
    return jax.lax.rsqrt(count * share * rest + rest**2 * (count + share**2 * curvature)).ravel()


def keep_draw(position: Position, data: Augmented) -> dict[str, Array]:
    return {name: position[name] for name in ("level", "slope", "log_odds") if name in position}


def chi_square(key: PRNGKeyArray, freedom: Array) -> Array:
    """Marsaglia and Tsang's (2000) rejection sampler, for at least one degree of freedom.

    It redraws the whole array at once; on a CPU, JAX's own gamma loops over the entries.
    """
    d = freedom / 2 - 1 / 3

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, drawn = carry
        z, first, second = jax.random.normal(jax.random.fold_in(key, number), (3, *d.shape))
        cube = (1 + z * jax.lax.rsqrt(9 * d)) ** 3
        log_uniform = -(first**2 + second**2) / 2
        accepted = log_uniform < z**2 / 2 + d * (1 - cube + jnp.log(cube))
        return number + 1, jnp.where(accepted & (drawn < 0), 2 * d * cube, drawn)

    start = jnp.zeros((), int), jnp.where(d > 0, -1.0, jnp.nan)
    return jax.lax.while_loop(lambda carry: (carry[1] < 0).any(), attempt, start)[1]


def _residual_squares(position: Position) -> Float[Array, "type good good"]:
    level = position["level"]
    purchase = purchase_probabilities(position, level.shape)
    terms = [level[..., None], jnp.broadcast_to(position["slope"], level.shape)[..., None]]
    residual = jnp.concatenate([*terms, -purchase[..., None] * jnp.eye(level.shape[1])], axis=-1)
    return residual @ position["completed"] @ residual.mT


def _root_of_block(matrices: Array, members: Array) -> Array:
    """Cholesky factors of the members' blocks, with the identity elsewhere."""
    inside = members[:, :, None] * members[:, None] > 0
    return jnp.linalg.cholesky(jnp.where(inside, matrices, jnp.eye(members.shape[1])))


def _bartlett(key: PRNGKeyArray, freedom: Array, members: Array) -> Array:
    """A such that AA' is a standard Wishart among the members, singular if `freedom` is short."""
    normal_key, chi_key = jax.random.split(key)
    size = members.shape[1]
    left = (freedom[:, None] - jnp.cumsum(members, axis=1) + 1) * members
    chi = jnp.sqrt(chi_square(chi_key, jnp.where(left > 0, left, 100.0)))
    normals = jnp.tril(jax.random.normal(normal_key, (len(members), size, size)), -1)
    return (normals + chi[:, None] * jnp.eye(size)) * members[..., None] * (left > 0)[:, None]


def _draw_normal(key: PRNGKeyArray, precision: Array, linear: Array) -> Array:
    root = jnp.linalg.cholesky(precision)
    whitened = solve_triangular(root, linear[..., None], lower=True)
    whitened += jax.random.normal(key, whitened.shape)
    return solve_triangular(root, whitened, lower=True, trans="T")[..., 0]


def _if_allowed(level: Array, slope: Array, new: Array, old: Array, data: Augmented) -> Array:
    """Under a restriction, the unrestricted draw is a Metropolis proposal."""
    if data.restriction is None:
        return new
    return jnp.where(data.restriction.allows(level, slope), new, old)
