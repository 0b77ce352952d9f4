"""The life-cycle economy of Chiparawasha and Hryshko (section 5.4), by endogenous grid points.

With CRRA utility and no borrowing the problem scales with income. So cash, savings and
consumption are measured in units of exp(profile + α + z), and the fixed effect is not a state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

CASH_POINTS, CASH_SCALE, MOST_CASH = 240, 0.4, 100.0


class Economy(NamedTuple):
    """By age: `growth` of the log profile, `survival` to it, and whether income is still risky."""

    beta: Float[Array, ""]
    risk_aversion: Float[Array, ""]
    interest: Float[Array, ""]
    rho: Float[Array, ""]
    sd_persistent: Float[Array, ""]
    sd_transitory: Float[Array, ""]
    growth: Float[Array, "ages"]
    survival: Float[Array, "ages"]
    working: Float[Array, "ages"]
    z_grid: Float[Array, "z"]


class Quadrature(NamedTuple):
    """Nodes for the two standard normal shocks, and their joint weights."""

    persistent: Float[Array, "nodes"]
    transitory: Float[Array, "nodes"]
    weights: Float[Array, "nodes"]


class Lives(NamedTuple):
    """By (age, household): the log of the unit, and in that unit cash, income and consumption."""

    log_unit: Array
    z: Array
    cash: Array
    income: Array
    consumption: Array


def cash_grid() -> Float[Array, "cash"]:
    return CASH_SCALE * jnp.expm1(jnp.linspace(0, jnp.log1p(MOST_CASH / CASH_SCALE), CASH_POINTS))


def consume(policy: Float[Array, "z cash"], economy: Economy, z: Array, cash: Array) -> Array:
    """`policy` is what would be consumed were borrowing allowed; the minimum restores the kink."""
    z_grid, grid = economy.z_grid, cash_grid()
    row = (z - z_grid[0]) / (z_grid[1] - z_grid[0])
    low = jnp.clip(jnp.floor(row), 0, len(z_grid) - 2).astype(int)
    column = jnp.log1p(cash / CASH_SCALE) / jnp.log1p(MOST_CASH / CASH_SCALE) * (CASH_POINTS - 1)
    left = jnp.clip(jnp.floor(column), 0, CASH_POINTS - 2).astype(int)
    across = (cash - grid[left]) / (grid[left + 1] - grid[left])
    below, above = (
        (1 - across) * policy[at, left] + across * policy[at, left + 1] for at in (low, low + 1)
    )
    return jnp.minimum(cash, below + jnp.clip(row - low, 0, 1) * (above - below))


def grow_older(
    economy: Economy, age: Array, z: Array, savings: Array, persistent: Array, transitory: Array
) -> tuple[Array, Array, Array, Array]:
    """z, the unit's log growth, income and cash on reaching `age`, given standard normal shocks."""
    working = economy.working[age]
    new_z = z + working * ((economy.rho - 1) * z + economy.sd_persistent * persistent)
    growth = economy.growth[age] + new_z - z
    income = jnp.exp(working * economy.sd_transitory * transitory)
    return new_z, growth, income, (1 + economy.interest) * savings * jnp.exp(-growth) + income


def euler_consumption(
    policy: Array, economy: Economy, nodes: Quadrature, age: Array, z: Array, savings: Array
) -> Array:
    """Consumption a year before `age` that meets the Euler equation, given the policy at `age`."""
    shocks = nodes.persistent, nodes.transitory
    new_z, growth, _, cash = grow_older(economy, age, z[..., None], savings[..., None], *shocks)
    log_next = growth + jnp.log(consume(policy, economy, new_z, cash))
    marginal = jnp.exp(-economy.risk_aversion * log_next) @ nodes.weights
    patience = economy.beta * economy.survival[age] * (1 + economy.interest)
    return (patience * marginal) ** (-1 / economy.risk_aversion)


@jax.jit
def solve(economy: Economy, nodes: Quadrature) -> Float[Array, "ages z cash"]:
    grid = cash_grid()

    def earlier(policy: Array, age: Array) -> tuple[Array, Array]:
        spent = euler_consumption(policy, economy, nodes, age, economy.z_grid[:, None], grid[None])
        extend = {"left": "extrapolate", "right": "extrapolate"}
        new = jax.vmap(lambda row: jnp.interp(grid, grid + row, row, **extend))(spent)  # type: ignore[arg-type]
        return new, new

    last = jnp.tile(grid, (len(economy.z_grid), 1))
    policies = jax.lax.scan(earlier, last, jnp.arange(1, len(economy.growth)), reverse=True)[1]
    return jnp.concatenate([policies, last[None]])


@jax.jit
def live(policies: Array, economy: Economy, shocks: Float[Array, "ages 2 households"]) -> Lives:
    """Lives that start with no wealth and, a year before the first age, z = 0."""

    def year(state: tuple[Array, ...], age: Array) -> tuple[tuple[Array, ...], Lives]:
        log_unit, z, savings = state
        z, growth, income, cash = grow_older(economy, age, z, savings, *shocks[age])
        consumption = consume(policies[age], economy, z, cash)
        lives = Lives(log_unit + growth, z, cash, income, consumption)
        return (lives.log_unit, z, cash - consumption), lives

    start: tuple[Array, ...] = (jnp.zeros(shocks.shape[2]),) * 3
    return jax.lax.scan(year, start, jnp.arange(len(shocks)))[1]


@jax.jit
def euler_errors(policies: Array, economy: Economy, nodes: Quadrature, lives: Lives) -> Array:
    """Relative errors in consumption at each age but the last; NaN where the constraint binds."""

    def at(age: Array) -> Array:
        spent, savings = lives.consumption[age], lives.cash[age] - lives.consumption[age]
        best = euler_consumption(policies[age + 1], economy, nodes, age + 1, lives.z[age], savings)
        return jnp.where((savings <= 0) & (best >= spent), jnp.nan, jnp.abs(best / spent - 1))

    return jax.lax.map(at, jnp.arange(len(lives.z) - 1))
