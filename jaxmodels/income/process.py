"""The income process and consumption's response, written once as a covariance matrix.

    y[t] = α + z[t] + ε[t] + θ·ε[t−1],        z[t] = ρ·z[t−1] + η[t]
    c[t] − c[t−1] = φ·η[t] + ψ·ε[t] + ξ[t] + u[t] − u[t−1]

Levels, differences and quasidifferences are linear maps of y and c on a yearly calendar.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

CONSTANTS = ("rho", "theta", "phi", "psi", "var_fixed", "var_initial")
YEARLY = ("var_persistent", "var_transitory", "var_taste", "var_measurement")
PASS_THROUGH = ("phi", "psi")


class Process(NamedTuple):
    """Which parameters are free or tied, and which series are observed.

    A series is `now @ y − ρ**power · before @ y + growth @ c`. A cohort's first persistent shock
    comes in the year `entry`; a year earlier, z has the initial variance. Where φ or ψ differs
    between periods, it is 0 among the constants, and `periods` picks it for each year's shock.
    """

    defaults: Float[Array, "constants"]
    picks: Float[Array, "constants p"]
    ties: Float[Array, "yearly years p"]
    now: Float[Array, "s years"]
    before: Float[Array, "s years"]
    power: Float[Array, "s"]
    growth: Float[Array, "s years"] | None
    entry: Int[Array, "cohorts"]
    aggregation: bool | None  # None rather than False, so that the choice is made when tracing
    periods: Float[Array, "2 years p"] | None = None

    def unpack(self, parameters: Array) -> tuple[Array, Array]:
        """The values of `CONSTANTS`, and those of `YEARLY` in each year."""
        return self.defaults + self.picks @ parameters, self.ties @ parameters


class PooledProcess(NamedTuple):
    """Moment k is the mean product of series `first[k]` and `second[k]`, over all cohorts."""

    process: Process
    first: Array
    second: Array
    shares: Float[Array, "cohorts moments"]


def covariances(parameters: Float[Array, "p"], process: Process) -> Float[Array, "cohorts s s"]:
    """The covariance of the observed series within each cohort."""
    (rho, theta, phi, psi, var_fixed, var_initial), yearly = process.unpack(parameters)
    var_persistent, var_transitory, var_taste, var_measurement = yearly
    years = jnp.arange(yearly.shape[1])
    lags = years[:, None] - years
    decay = jnp.where(lags >= 0, jnp.exp(jnp.maximum(lags, 0) * jnp.log(rho)), 0.0)

    income = process.now - (rho**process.power)[:, None] * process.before
    fixed = income.sum(axis=1)
    persistent = income @ decay
    initial = persistent[:, process.entry - 1].T
    transitory = income @ ((lags == 0) + theta * (lags == 1))
    common = var_fixed * jnp.outer(fixed, fixed)
    if process.aggregation is not None:
        # A shock that arrives at a uniform date reaches half of that year's income on average,
        # and the share it reaches has variance 1/12 (Crawley 2020).
        persistent -= income / 2
        common += _gram(income, var_persistent / 12)
    if process.growth is not None:
        accumulated = process.growth @ (lags >= 0)
        if process.periods is not None:
            phi, psi = jnp.stack([phi, psi])[:, None] + process.periods @ parameters
        persistent += phi * accumulated
        transitory += psi * accumulated
        common += _gram(accumulated, var_taste) + _gram(process.growth, var_measurement)
    common += _gram(transitory, var_transitory)
    since_entry = (years >= process.entry[:, None]) * var_persistent
    return (
        common
        + _gram(persistent, since_entry[:, None, :])
        + var_initial * initial[:, :, None] * initial[:, None, :]
    )


def implied_moments(
    parameters: Float[Array, "p"], pooled: PooledProcess
) -> Float[Array, "moments"]:
    by_cohort = covariances(parameters, pooled.process)[:, pooled.first, pooled.second]
    return (pooled.shares * by_cohort).sum(axis=0)


def _gram(loadings: Array, variances: Array) -> Array:
    return (loadings * variances) @ loadings.T
