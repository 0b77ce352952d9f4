"""The posterior of the income process, with the likelihood from a Kalman filter.

A sampler needs thousands of gradients, and with gaps the covariance matrix would need a Cholesky
factor for every household in each. The filter costs a few operations for each household and year.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmodels.income.process import CONSTANTS, Process
from jaxmodels.priors import weak_logpdf_of_log_sd


class Histories(NamedTuple):
    """Incomes on the process's calendar, NaN where unseen. A row stands for `counts` households.

    Rows are scaled by the root of their weight, so any rows with the same cross-products serve.
    """

    incomes: Float[Array, "years rows"]
    counts: Float[Array, "rows"]
    entry: Int[Array, "rows"]


class IncomeData(NamedTuple):
    """ρ and θ are `lower + width·sigmoid(x)`, and a variance is `width·softplus(x)`.

    Data pin down sums of variances, which a logarithm would bend into curved ridges. For a like
    reason the initial variance is sampled as what is left of it a year on, ρ² times as much.
    """

    process: Process
    histories: Histories
    is_bounded: Array
    lower: Float[Array, "p"]
    width: Float[Array, "p"]
    var_income: Float[Array, ""]


def loglikelihood(parameters: Array, process: Process, histories: Histories) -> Float[Array, ""]:
    """Up to a constant. The state is (α, z, ε), with covariance entries aa, az, … by row."""
    (rho, theta, _, _, var_fixed, var_initial), yearly = process.unpack(parameters)

    def update(state: Array, year: tuple[Array, ...]) -> tuple[Array, Array]:
        date, income, var_persistent, var_transitory = year
        a, z, e, aa, az, ae, zz, ze, ee = state
        zz = rho**2 * jnp.where(date == histories.entry, var_initial, zz) + var_persistent
        z, az, ze = rho * z, rho * az, rho * ze
        # Covariances of this year's income with α, with z and with last year's ε.
        with_a, with_z, with_e = aa + az + theta * ae, az + zz + theta * ze, ae + ze + theta * ee
        variance = with_a + with_z + theta * with_e + var_transitory
        seen = ~jnp.isnan(income)
        surprise, gain = jnp.where(seen, income, 0.0) - a - z - theta * e, seen / variance
        new = [
            a + gain * with_a * surprise,
            z + gain * with_z * surprise,
            gain * var_transitory * surprise,
            aa - gain * with_a**2,
            az - gain * with_a * with_z,
            -gain * with_a * var_transitory,
            zz - gain * with_z**2,
            -gain * with_z * var_transitory,
            var_transitory - gain * var_transitory**2,
        ]
        return jnp.stack(new), seen * histories.counts * jnp.log(variance) + gain * surprise**2

    first = jnp.zeros((9, len(histories.counts))).at[3].set(var_fixed)
    years = jnp.arange(len(histories.incomes)), histories.incomes, yearly[0], yearly[1]
    return -jax.lax.scan(update, first, years)[1].sum() / 2


def natural(position: Float[Array, "p"], problem: IncomeData) -> Float[Array, "p"]:
    return _natural_and_log_slopes(position, problem)[0]


def logposterior(position: Float[Array, "p"], problem: IncomeData) -> Float[Array, ""]:
    """Uniform priors on ρ and θ, and weak ones on each SD relative to that of income."""
    parameters, log_slopes = _natural_and_log_slopes(position, problem)
    log_variances = jnp.log(jnp.where(problem.is_bounded, 1.0, parameters / problem.var_income))
    prior = weak_logpdf_of_log_sd(log_variances / 2) - log_variances.sum() + log_slopes.sum()
    return prior + loglikelihood(parameters, problem.process, problem.histories)


def _natural_and_log_slopes(position: Array, problem: IncomeData) -> tuple[Array, Array]:
    """The parameters, and the log of the Jacobian's diagonal up to a constant. It is triangular."""
    bounded = problem.is_bounded
    shape = jnp.where(bounded, jax.nn.sigmoid(position), jax.nn.softplus(position))
    values = problem.lower + problem.width * shape
    rho = problem.process.unpack(values)[0][0]
    undo = -2 * jnp.log(rho) * problem.process.picks[CONSTANTS.index("var_initial")]
    log_slopes = jax.nn.log_sigmoid(position) + bounded * jax.nn.log_sigmoid(-position) + undo
    return values * jnp.exp(undo), log_slopes
