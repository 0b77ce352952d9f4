"""Imputation from a linear regression: normal draws, and predictive mean matching."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, PRNGKeyArray

from jaxmodels.multiple_imputation.step import IncompleteColumn, Regressors
from jaxmodels.normal import truncated_normal
from jaxmodels.spreads import chi

RIDGE = 1e-12  # for each row; it only keeps rounding error from breaking the factorisation


def draw_regression(
    key: PRNGKeyArray, target: IncompleteColumn, regressors: Regressors
) -> tuple[Array, Array]:
    """A posterior draw of the coefficients and of the residual SD."""
    sd_key, coefficient_key = jax.random.split(key)
    gram, used = regressors.gram, target.predictors
    ridge = RIDGE * len(regressors.design)
    factor = jnp.linalg.cholesky(gram * jnp.outer(used, used) + jnp.diag(1 - used + ridge))
    fit = solve_triangular(factor, used * gram[target.first], lower=True)
    squares = jnp.maximum(gram[target.first, target.first] - fit @ fit, ridge)
    sd = jnp.sqrt(squares) / chi(sd_key, gram[0, 0] - used.sum())
    drawn = fit + sd * used * jax.random.normal(coefficient_key, fit.shape)
    return solve_triangular(factor, drawn, lower=True, trans="T"), sd


@dataclass(frozen=True)
class Normal:
    """Draws from the posterior predictive distribution (Rubin 1987), truncated if `bounded`."""

    bounded: bool

    def start(self, observed: np.ndarray, predictors: int) -> np.ndarray:
        return np.zeros(1)

    def draw(
        self, key: PRNGKeyArray, target: IncompleteColumn, regressors: Regressors, estimates: Array
    ) -> tuple[Array, Array]:
        parameter_key, noise_key = jax.random.split(key)
        coefficients, sd = draw_regression(parameter_key, target, regressors)
        mean = target.shifted(regressors.at_holes @ coefficients)
        if self.bounded:
            noise = truncated_normal(noise_key, *((target.bounds[:, None] - mean) / sd))
        else:
            noise = jax.random.normal(noise_key, mean.shape)
        return mean + sd * noise, estimates

    def encode(self, drawn: Array, target: IncompleteColumn) -> Array:
        return drawn[:, None]


@dataclass(frozen=True)
class Matching:
    """Each hole copies one of the `donors` observed rows nearest in predicted mean (Little 1988).

    It draws the donor's row. Donors are a bootstrap sample of the observed rows (Rubin and Schenker
    1986). Without that, the few donors in a tail, or those in a large tie, would look the same in
    every imputation, and intervals would be too short. That covers the uncertainty along the
    prediction; drawn coefficients, used for donors and holes alike, cover its direction.

    A hole predicted beyond every donor would be pulled inward, which flattens slopes. It keeps its
    donor's residual instead, and copies the observed value nearest to its own prediction plus that.
    """

    donors: int

    def start(self, observed: np.ndarray, predictors: int) -> np.ndarray:
        return np.zeros(1)

    def draw(
        self, key: PRNGKeyArray, target: IncompleteColumn, regressors: Regressors, estimates: Array
    ) -> tuple[Array, Array]:
        parameter_key, pool_key, match_key = jax.random.split(key, 3)
        coefficients, _ = draw_regression(parameter_key, target, regressors)
        predicted, count = regressors.design @ coefficients, target.observed.sum()
        picks = (jax.random.uniform(pool_key, predicted.shape) * count).astype(int)
        pool, in_use = target.by_value[picks], jnp.arange(len(picks)) < count
        wanted = predicted.at[target.holes].get(mode="clip")
        rows = pool[match(match_key, predicted[pool], in_use, wanted, self.donors)]
        offered = jnp.where(in_use, predicted[pool], predicted[pool[0]])
        beyond = (wanted < offered.min()) | (wanted > offered.max())
        moved = _nearest_observed(target, target.response[rows] + wanted - predicted[rows])
        return jnp.where(beyond, moved, rows).astype(float), estimates

    def encode(self, drawn: Array, target: IncompleteColumn) -> Array:
        copies = target.response[drawn.astype(int), None]
        return shifted_copies(copies, target.shift, target.bounds)


def shifted_copies(copies: Any, shift: Any, bounds: Any) -> Any:
    """Donors' values under any shift, which stops at the bounds. All three are on one scale."""
    return copies if shift is None else (copies + shift).clip(*bounds)


def _nearest_observed(target: IncompleteColumn, values: Array) -> Array:
    rising = jnp.where(target.observed, target.response, jnp.inf)[target.by_value]
    return target.by_value[jnp.searchsorted((rising[:-1] + rising[1:]) / 2, values)]


def match(
    key: PRNGKeyArray,
    offered: Array,
    observed: Array,
    wanted: Array,
    donors: int,
    reach: tuple[Array, Array] | None = None,
) -> Array:
    """For each wanted value, a random one of the nearest observed rows. Ties are equally likely.

    With a `reach`, the choice then strays by up to so many rows, unless that is over a distance.
    """
    rows, count = len(offered), observed.sum()
    # XLA sorts one array of integers five times as fast as it sorts values with their rows.
    row_bits = rows.bit_length()
    lowest, top = offered.min(), 2 ** min(62 - row_bits, 36)
    unit = jnp.maximum(offered.max() - lowest, 1e-6) / top

    def rank(values: Array) -> Array:
        return jnp.round((values - lowest) / unit).clip(0, top).astype(jnp.int64)

    packed = jnp.where(observed, rank(offered), top + 1) << row_bits | jnp.arange(rows)
    packed = jax.lax.sort(packed, is_stable=False)
    ranks, goal = packed >> row_bits, rank(wanted)

    # The window of nearest rows slides up from just below the goal while that brings it closer.
    lowest_start = jnp.searchsorted(ranks, goal) - donors
    leaving = lowest_start + jnp.arange(donors)[:, None]
    entering = leaving + donors
    closer = ranks[entering.clip(max=rows - 1)] - goal < goal - ranks[leaving.clip(0)]
    start = lowest_start + ((leaving < 0) | (closer & (entering < count))).sum(axis=0)
    in_window, in_tie = jax.random.uniform(key, (2, len(wanted)))
    place = start + (in_window * donors).astype(int)
    if reach is not None:
        stray = jax.random.uniform(jax.random.fold_in(key, 1), place.shape, minval=-1)
        other = place + jnp.round(stray * reach[0]).astype(int)
        is_near = jnp.abs(ranks[other.clip(0, rows - 1)] - ranks[place]) * unit <= reach[1]
        place = jnp.where(is_near & (other >= 0) & (other < count), other, place)
    chosen = ranks[place]

    first, after = jnp.searchsorted(ranks, jnp.stack([chosen, chosen + 1]))
    return packed[first + (in_tie * (after - first)).astype(int)] & (2**row_bits - 1)
