"""Imputation of counts and categories, with coefficients drawn from a normal about their mode."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, PRNGKeyArray

from jaxmodels.multiple_imputation.calibration import count_shift, level_shifts
from jaxmodels.multiple_imputation.step import IncompleteColumn, Regressors

# Normal priors for standardised predictors and dummies, which keep a perfect prediction finite.
SLOPE_SD, INTERCEPT_SD = 5.0, 100.0
MOST_STEPS = 200
TOLERANCE = 0.01  # on the squared length of the last step, in standard errors

Derivatives = Callable[[Array], tuple[Array, Array, Array]]


class Search(NamedTuple):
    """The best point so far, the step to try from it, and the Cholesky factor of its curvature."""

    point: Array
    height: Array
    step: Array
    factor: Array
    gain: Array
    tries: Array

    @property
    def mode(self) -> Array:
        return jnp.where(self.gain < TOLERANCE, self.point + self.step, jnp.nan)

    def draw(self, key: PRNGKeyArray, free: Array) -> Array:
        noise = free * jax.random.normal(key, free.shape)
        return self.mode + solve_triangular(self.factor, noise, lower=True, trans="T")


def climb(derivatives: Derivatives, start: Array, free: Array, prior_sd: Array) -> Search:
    """Newton's method on a log-likelihood, its gradient and its information. Failure gives NaN."""

    def attempt(best: Search) -> Search:
        point = best.point + best.step
        loglik, gradient, information = derivatives(point)
        height = loglik - jnp.sum((point / prior_sd) ** 2) / 2
        gradient = free * (gradient - point / prior_sd**2)
        factor = jnp.linalg.cholesky(information * jnp.outer(free, free) + jnp.diag(prior_sd**-2))
        step = cho_solve((factor, True), gradient)
        moved = Search(point, height, step, factor, gradient @ step, best.tries + 1)
        halved = best._replace(step=best.step / 2, tries=best.tries + 1)
        return jax.tree.map(lambda *both: jnp.where(height >= best.height, *both), moved, halved)

    unknown = jnp.array(jnp.inf, float)
    first = Search(start, -unknown, 0 * start, jnp.eye(len(start)), unknown, jnp.array(0))
    return jax.lax.while_loop(
        lambda best: (best.gain >= TOLERANCE) & (best.tries < MOST_STEPS), attempt, first
    )


def _prior_sds(predictors: int) -> Array:
    return jnp.full(predictors, SLOPE_SD).at[0].set(INTERCEPT_SD)


def _weighted_gram(design: Array, weights: Array) -> Array:
    return (design * weights[:, None]).T @ design


def _dummies(drawn: Array, levels: int) -> Array:
    return (drawn[:, None] == jnp.arange(1, levels)).astype(float)


@dataclass(frozen=True)
class Poisson:
    """Poisson regression, with the robust covariance for its coefficients (Cameron 2021)."""

    def start(self, observed: np.ndarray, predictors: int) -> np.ndarray:
        return np.log(observed.mean()) * np.eye(1, predictors)[0]

    def draw(
        self, key: PRNGKeyArray, target: IncompleteColumn, regressors: Regressors, estimates: Array
    ) -> tuple[Array, Array]:
        parameter_key, count_key = jax.random.split(key)
        index, estimates = self.log_rates(parameter_key, target, regressors, estimates)
        return self.counts(count_key, jnp.exp(target.shifted(index))), estimates

    @staticmethod
    def counts(key: PRNGKeyArray, rate: Array) -> Array:
        usable = rate < 2**24  # JAX draws counts in single precision
        drawn = jax.random.poisson(key, jnp.where(usable, rate, 1.0))
        return jnp.where(usable, drawn, jnp.nan).astype(float)

    def log_rates(
        self, key: PRNGKeyArray, target: IncompleteColumn, regressors: Regressors, estimates: Array
    ) -> tuple[Array, Array]:
        """A draw of the holes' log rates, and the next estimates."""
        design, counts, free = regressors.design, target.response, target.predictors

        def rates(coefficients: Array) -> Array:
            return jnp.where(target.observed, jnp.exp(design @ coefficients), 0.0)

        def derivatives(coefficients: Array) -> tuple[Array, Array, Array]:
            rate = rates(coefficients)
            loglik = jnp.sum(counts * (design @ coefficients) - rate)
            return loglik, (counts - rate) @ design, _weighted_gram(design, rate)

        prior_sd = _prior_sds(len(free))
        found = climb(derivatives, estimates, free, prior_sd)
        meat = _weighted_gram(design, (counts - rates(found.mode)) ** 2) * jnp.outer(free, free)
        noise = free * jax.random.normal(key, free.shape)
        score = jnp.linalg.cholesky(meat + jnp.diag(prior_sd**-2)) @ noise
        point = found.mode + cho_solve((found.factor, True), score)
        shift = count_shift(design @ found.mode, design @ point, target.observed)
        return regressors.at_holes @ point + shift, found.point

    def encode(self, drawn: Array, target: IncompleteColumn) -> Array:
        return (drawn[:, None] - target.units[0]) / target.units[1]


@dataclass(frozen=True)
class Unordered:
    """The multinomial logit, which with two levels is the binary one."""

    levels: int

    def start(self, observed: np.ndarray, predictors: int) -> np.ndarray:
        counts = np.bincount(observed.astype(int))
        return np.outer(np.log(counts[1:] / counts[0]), np.eye(1, predictors)).ravel()

    def draw(
        self, key: PRNGKeyArray, target: IncompleteColumn, regressors: Regressors, estimates: Array
    ) -> tuple[Array, Array]:
        parameter_key, level_key = jax.random.split(key)
        at_least, estimates = self.at_least(parameter_key, target, *regressors[:2], estimates)
        drawn = jnp.sum(jax.random.uniform(level_key, at_least.shape[1:]) < at_least, axis=0)
        return drawn + 0 * at_least[0], estimates

    def size(self, predictors: int) -> int:
        return (self.levels - 1) * predictors

    def at_least(
        self,
        key: PRNGKeyArray,
        target: IncompleteColumn,
        design: Array,
        rows: Array,
        estimates: Array,
    ) -> tuple[Array, Array]:
        """A draw of the `rows`' chances of each level after the first or a later one."""
        others = self.levels - 1
        chosen = _dummies(target.response, self.levels).T

        def chances(flat: Array, rows: Array) -> tuple[Array, Array, Array]:
            index = flat.reshape(others, -1) @ rows.T
            top = jnp.maximum(index.max(axis=0), 0.0)
            odds = jnp.exp(index - top)
            total = jnp.exp(-top) + odds.sum(axis=0)
            return odds / total, index, top + jnp.log(total)

        def derivatives(flat: Array) -> tuple[Array, Array, Array]:
            chance, index, log_total = chances(flat, design)
            chance *= target.observed
            first, second = np.triu_indices(others)

            def block(pair: tuple[Array, Array]) -> Array:
                weights = chance[pair[0]] * ((pair[0] == pair[1]) - chance[pair[1]])
                return _weighted_gram(design, weights)

            places = np.zeros((others, others), int)
            places[first, second] = places[second, first] = np.arange(len(first))
            blocks = jax.lax.map(block, (first, second))[places]
            information = blocks.transpose(0, 2, 1, 3).reshape(len(flat), len(flat))
            loglik = jnp.sum(chosen * index) - jnp.sum(target.observed * log_total)
            return loglik, ((chosen - chance) @ design).ravel(), information

        free = jnp.tile(target.predictors, others)
        found = climb(derivatives, estimates, free, jnp.tile(_prior_sds(design.shape[1]), others))
        both = jnp.stack([found.mode, found.draw(key, free)]).reshape(2, others, -1)
        fitted, moved = both @ design.T
        point = both[1].at[:, 0].add(target.shifted(level_shifts(fitted, moved, target.observed)))
        return jnp.dot(np.triu(np.ones((others, others))), chances(point, rows)[0]), found.point

    def encode(self, drawn: Array, target: IncompleteColumn) -> Array:
        return _dummies(drawn, self.levels)


@dataclass(frozen=True)
class Ordered:
    """The ordered logit. Its estimates are the coefficients, then the cut points."""

    levels: int

    def start(self, observed: np.ndarray, predictors: int) -> np.ndarray:
        below = np.cumsum(np.bincount(observed.astype(int)))[:-1] / len(observed)
        return np.append(np.zeros(predictors), np.log(below / (1 - below)))

    def draw(
        self, key: PRNGKeyArray, target: IncompleteColumn, regressors: Regressors, estimates: Array
    ) -> tuple[Array, Array]:
        parameter_key, level_key = jax.random.split(key)
        index, estimates = self._log_odds(parameter_key, target, *regressors[:2], estimates)
        latent = index + jax.random.logistic(level_key, index.shape[1:])
        return jnp.sum(latent > 0, axis=0) + 0 * index[0], estimates

    def size(self, predictors: int) -> int:
        return predictors + self.levels - 1

    def at_least(
        self,
        key: PRNGKeyArray,
        target: IncompleteColumn,
        design: Array,
        rows: Array,
        estimates: Array,
    ) -> tuple[Array, Array]:
        """As `Unordered.at_least`. Drawn cuts may cross, so they are put in order."""
        index, estimates = self._log_odds(key, target, design, rows, estimates)
        return jax.nn.sigmoid(index[jnp.argsort(-index[:, 0])]), estimates

    def _log_odds(
        self,
        key: PRNGKeyArray,
        target: IncompleteColumn,
        design: Array,
        rows: Array,
        estimates: Array,
    ) -> tuple[Array, Array]:
        size = design.shape[1]
        level = (target.response == jnp.arange(self.levels)[:, None]) * (1.0 * target.observed)
        under, over = level[:-1], level[1:]  # the rows just under, and just over, each cut
        gaps = np.diff(np.eye(self.levels - 1), axis=0)
        between = level[1:-1].sum(axis=1)

        def derivatives(point: Array) -> tuple[Array, Array, Array]:
            # Λ(a) − Λ(b) = Λ(a)·Λ(−b)·(1 − exp(b − a)), and a − b is a gap between two cuts.
            index, cuts = design @ point[:size], point[size:]
            room = jnp.stack([cuts @ under - index, index - cuts @ over])
            exists = jnp.stack([under.sum(axis=0), over.sum(axis=0)])
            slope = exists * jax.nn.sigmoid(-room)
            bend, gap_slope = slope * (1 - slope), 1 / jnp.expm1(gaps @ cuts)
            loglik = jnp.sum(exists * jax.nn.log_sigmoid(room))
            loglik += between @ jnp.log(-jnp.expm1(-gaps @ cuts))
            by_cut = under @ slope[0] - over @ slope[1] + (between * gap_slope) @ gaps
            cut_bend = under * bend[0] + over * bend[1]
            among_cuts = jnp.diag(cut_bend.sum(axis=1))
            among_cuts += gaps.T * (between * gap_slope * (1 + gap_slope)) @ gaps
            cross = -cut_bend @ design
            information = jnp.block(
                [[_weighted_gram(design, bend.sum(axis=0)), cross.T], [cross, among_cuts]]
            )
            return loglik, jnp.append((slope[1] - slope[0]) @ design, by_cut), information

        free = jnp.append(target.predictors.at[0].set(0.0), jnp.ones(self.levels - 1))
        prior_sd = jnp.append(_prior_sds(size), jnp.full(self.levels - 1, INTERCEPT_SD))
        found = climb(derivatives, estimates, free, prior_sd)
        point = found.draw(key, free)
        fitted, moved = (design @ at[:size] - at[size:, None, None] for at in (found.mode, point))
        shifts = jax.vmap(level_shifts, (0, 0, None))(fitted, moved, target.observed)
        return rows @ point[:size] + target.shifted(shifts) - point[size:, None], found.point

    def encode(self, drawn: Array, target: IncompleteColumn) -> Array:
        return _dummies(drawn, self.levels)
