"""A normal approximation to one covariate equation's posterior, from which its chains start.

Rounds of Fisher scoring, with MacKay's (1992) updates of the prior scales. It need not converge:
a poor approximation slows the chains, and never changes what they converge to.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from jaxmodels.covariate_imputation import posterior
from jaxmodels.covariate_imputation.mixture import (
    BINS,
    GRID,
    log_density_and_pull,
    mixture_of,
    place_on_grid,
    shape_prior,
)
from jaxmodels.covariate_imputation.posterior import Block, Equation, Level, Scales

NORMAL_ROUNDS, MOST_ROUNDS, SETTLED, DAMPING = 4, 25, 0.03, 0.6
NODES, NODE_SHARES = np.array([[-(3**0.5), 0, 3**0.5], [1 / 6, 2 / 3, 1 / 6]])[..., None]
SCALE_ROUNDS, SHAPE_ROUNDS = 4, 8
DIFFERENCE = 1e-5
# Products with a larger matrix are bound by memory, and three times as fast in single precision.
MOST_DOUBLES = 2**18


class GroupedColumns(NamedTuple):
    """A (row, column) matrix whose prior groups lie side by side, and the groups' sizes."""

    values: np.ndarray
    sizes: list[int]


@dataclass(frozen=True, eq=False)
class Start:
    """The equation to sample, and the rotations back to β and κ."""

    equation: Equation
    mean_rotation: np.ndarray
    spread_rotation: np.ndarray


def weigh_levels(weights: np.ndarray, groupings: list[tuple[np.ndarray, int]]) -> tuple[Level, ...]:
    """Levels from each one's codes and count of groups, the finest first.

    A group's weight leaves its members' relative weights summing to their effective number, which
    keeps the variance components unbiased (Pfeffermann et al. 1998).

    >>> weigh_levels(np.array([1.0, 3.0, 2.0]), [(np.array([0, 0, 1]), 2)])[0].weights
    array([2.5, 2. ])
    """
    levels, members = [], weights
    for codes, count in groupings:
        sums, squares = (np.bincount(codes, weights * by, count) for by in (1, members))
        own = np.divide(squares, sums, out=np.ones(count), where=sums > 0)
        levels.append(Level(codes.astype(np.uint32), own))
        members = own[codes]
    return tuple(levels)


def approximate(
    outcome: np.ndarray,
    weights: np.ndarray,
    mean: GroupedColumns,
    spread: GroupedColumns,
    levels: tuple[Level, ...],
    *,
    binary: bool,
    components: int,
    shrinkage: bool,
) -> Start:
    """Approximate the posterior. The weights are positive, and the columns of `spread` centred."""
    rows, signs = len(outcome), 2.0 * outcome - 1
    beta = _Ridge(mean.sizes, posterior.COEFFICIENT_SCALE, posterior.WIDE_COEFFICIENT_SD, shrinkage)
    kappa = _Ridge(spread.sizes, posterior.SPREAD_SCALE, posterior.WIDE_SPREAD_SD, shrinkage)
    effects = _Hierarchy(levels)
    shape, shape_information, mean_error = np.zeros(0), np.zeros((0, 0)), 0.0
    means, varying, log_spread = np.zeros(rows), np.zeros(rows), 0.0
    working, information, on_spread = outcome, weights, 2.0

    for done in range(MOST_ROUNDS):
        if binary:
            index = signs * means
            mills = np.exp(-(index**2) / 2 - special.log_ndtr(index)) / np.sqrt(2 * np.pi)
            working = means + signs / (mills + index)
            information = weights * mills * (mills + index)
        if done == NORMAL_ROUNDS:
            shape = shape_prior(3 * (components - 1))[0]
        precision = information * np.exp(-2 * (log_spread + varying))
        before = np.concatenate([beta.sds, kappa.sds, effects.sds, [np.exp(log_spread)]])
        products = effects.products(np.column_stack([mean.values, working]), precision)
        beta.fit(products[:-1, :-1], products[:-1, -1])
        fitted_at = log_spread
        left, leverage = effects.fit(working - mean.values @ beta.values, precision)
        change = (working - left - means) * (DAMPING if len(shape) else 1.0)
        means = means + change
        if not binary:
            # Residuals are smaller than errors by the degrees of freedom that the fit has used.
            free = (1 - leverage) * max(1 - beta.used / weights.sum(), 0.05)
            residuals, masses = (outcome - means)[None] / np.sqrt(free), (weights * free)[None]
            if len(shape):  # which would put spikes on the residuals, unless they are blurred
                blur = np.sqrt((1 - free) * np.minimum(weights, 1) / precision)
                residuals, masses = outcome - means - NODES * blur, NODE_SHARES * weights
            scaled = residuals * np.exp(-varying)
            errors = scaled * np.exp(-log_spread) - mean_error * np.expm1(-varying)
            shape, step, shape_information = _fit_shape(
                errors.ravel(), masses.ravel(), shape, log_spread
            )
            log_spread, errors = log_spread + step, errors * np.exp(-step)
            mixture = mixture_of(shape, np)
            (on_mean, on_spread), mean_error = _information(shape), mixture.mean
            pull = log_density_and_pull(errors, mixture, np)[1]
            if len(shape):
                working = (
                    means + np.exp(log_spread + varying) * (NODE_SHARES * pull).sum(0) / on_mean
                )
                information = weights * on_mean
            if spread.sizes:
                score = (masses * ((errors - mean_error) * pull - 1)).sum(axis=0)
                rooted = spread.values * np.sqrt(on_spread * weights * free)[:, None]
                gram, old = rooted.T @ rooted, kappa.values
                kappa.fit(gram, gram @ old + score @ spread.values)
                reach = np.abs(spread.values @ (kappa.values - old)).max()
                kappa.values = old + (kappa.values - old) / max(reach, 1.0)
                varying = spread.values @ kappa.values
        after = np.concatenate([beta.sds, kappa.sds, effects.sds, [np.exp(log_spread)]])
        moved = max(np.abs(np.log(after / before)).max(), np.sqrt(np.mean(precision * change**2)))
        if done > NORMAL_ROUNDS and moved < SETTLED:
            break

    (of_mean, mean_rotation), (of_spread, spread_rotation) = (
        beta.block(mean.values, np.exp(2 * (fitted_at - log_spread))),
        kappa.block(spread.values, 1.0),
    )
    noise = None if binary else (log_spread, on_spread * weights.sum())
    scales = _scales(effects, precision, [(beta, of_mean), (kappa, of_spread)], noise)
    prior_sd = shape_prior(len(shape))[1]
    values, axes = np.linalg.eigh(shape_information * np.outer(prior_sd, prior_sd))
    equation = Equation(
        None if binary else outcome,
        signs if binary else None,
        weights,
        working,
        information,
        levels,
        of_mean,
        of_spread,
        scales,
        shape,
        np.asarray(mean_error),
        np.asarray(_core_share(shape)),
        prior_sd[:, None] * axes,
        values.clip(0),
    )
    return Start(equation, mean_rotation, spread_rotation)


def _next_sd(sd: float, squares: float, used: float, prior_sd: float) -> float:
    """A step towards the mode of a log scale, given its terms' squares and degrees of freedom."""
    return float(np.sqrt((squares + sd**2) / (used + (sd / prior_sd) ** 2)))


class _Ridge:
    """Coefficients in groups, each with a prior SD, under a quadratic log-likelihood."""

    def __init__(self, sizes: list[int], scale: float, wide: float, learnt: bool) -> None:
        self.scale, self.learnt = scale, learnt
        self.groups = np.repeat(np.arange(len(sizes)), sizes).astype(int)
        self.sds = np.full(len(sizes), scale / 4 if learnt else wide)
        self.values, self.used = np.zeros(sum(sizes)), 0.0
        self.gram, self.pull = np.zeros((sum(sizes),) * 2), np.zeros(sum(sizes))

    def fit(self, gram: np.ndarray, pull: np.ndarray) -> None:
        self.gram, self.pull = gram, pull
        for _ in range(SCALE_ROUNDS if self.learnt else 1):
            prior = self.sds[self.groups] ** -2
            covariance = np.linalg.inv(gram + np.diag(prior))
            self.values, used = covariance @ pull, (1 - prior * covariance.diagonal()).clip(0)
            self.used = used.sum()
            for group, sd in enumerate(self.sds if self.learnt else ()):
                own = self.groups == group
                squares = self.values[own] @ self.values[own]
                self.sds[group] = _next_sd(sd, squares, used[own].sum(), self.scale)

    def block(self, columns: np.ndarray, gain: float) -> tuple[Block, np.ndarray]:
        """The last fit as a `Block`, and the rotation from its coefficients to the columns'."""
        rest = gain * np.column_stack([self.gram, self.pull])
        rotation, parts = np.zeros_like(self.gram), list[tuple[np.ndarray, ...]]()
        for group in reversed(range(len(self.sds))):
            first, end = np.searchsorted(self.groups, [group, group + 1])
            precision, axes = np.linalg.eigh(rest[first:end, first:end])
            precision, rotation[first:end, first:end] = precision.clip(0), axes
            own = axes.T @ rest[first:end]
            parts.insert(0, (precision, own[:, -1], own[:, :first]))
            rest = rest[:first] - own[:, :first].T / (precision + self.sds[group] ** -2) @ own
        rotated = rotation.T @ columns.T
        block = Block(
            rotated.astype(np.float32) if rotated.size > MOST_DOUBLES else rotated,
            tuple(precision for precision, _, _ in parts),
            tuple(pull for _, pull, _ in parts),
            tuple(to @ rotation[: to.shape[1], : to.shape[1]] for _, _, to in parts),
        )
        return block, rotation


class _Hierarchy:
    """The intercept and the levels' effects, given rows with normal errors of known precision."""

    def __init__(self, levels: tuple[Level, ...]) -> None:
        self.levels, self.sds = levels, np.full(len(levels), 0.2)

    def upwards(self, precision: np.ndarray) -> list[tuple[Level, np.ndarray, np.ndarray, float]]:
        """Each level and then the intercept, with the rows' precisions once those below are
        integrated out, the share of each effect's variance that stays unknown, and its SD."""
        top = Level(np.zeros(len(precision), int), np.ones(1))
        found = []
        for level, sd in zip((*self.levels, top), (*self.sds, posterior.INTERCEPT_SD), strict=True):
            unknown = 1 / (1 + sd**2 * _total(precision, level))
            found.append((level, precision, unknown, sd))
            precision = precision * unknown[level.codes]
        return found

    def products(self, columns: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """X'V⁻¹X, if the levels are nested. It overwrites the columns."""
        products = np.zeros((columns.shape[1],) * 2)
        for level, own, unknown, sd in reversed(self.upwards(precision)):
            place = level.codes, np.arange(len(own))
            sums = sparse.csr_array((own, place), (len(unknown), len(own))) @ columns
            standard = sums * (sd * unknown / level.weights)[:, None]
            columns -= (sd * standard)[level.codes]
            products += standard.T * level.weights @ standard
        columns *= np.sqrt(precision)[:, None]
        return products + columns.T @ columns

    def fit(self, target: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Update the SDs, and return the rows' residuals and leverages."""
        for _ in range(SCALE_ROUNDS):
            left, leverage = target, np.zeros(len(target))
            for index, (level, own, unknown, sd) in reversed(
                list(enumerate(self.upwards(precision)))
            ):
                effects = sd**2 * unknown * _total(own * left, level)
                above = np.bincount(level.codes, leverage, len(unknown)).clip(max=1)
                if index < len(self.levels):
                    used = level.weights @ ((1 - unknown) * (1 - above))
                    squares = level.weights @ effects**2
                    self.sds[index] = _next_sd(sd, squares, used, posterior.EFFECT_SCALE)
                left = left - effects[level.codes]
                leverage += own * sd**2 / level.weights[level.codes]
                leverage *= unknown[level.codes]
        return left, leverage.clip(max=0.99)


def _total(values: np.ndarray, level: Level) -> np.ndarray:
    return np.bincount(level.codes, values, len(level.weights)) / level.weights


def _fit_shape(
    errors: np.ndarray, weights: np.ndarray, shape: np.ndarray, log_spread: float
) -> tuple[np.ndarray, float, np.ndarray]:
    """A likelier shape and step in the log spread, and the information on that shape."""
    size = np.sqrt((weights @ errors**2 + 1e-12) / weights.sum())
    below, share = place_on_grid(errors / size, np)
    counts = np.bincount(below, weights * (1 - share), BINS)
    counts += np.bincount(below + 1, weights * share, BINS)
    prior_mean, prior_sd = shape_prior(len(shape))
    prior_mean = np.append(prior_mean, posterior.LOG_SPREAD_MEAN - log_spread)
    prior = np.append(prior_sd, posterior.LOG_SPREAD_SD) ** -2

    def terms(at: np.ndarray) -> np.ndarray:
        scaled = GRID * size * np.exp(-at[-1])
        return log_density_and_pull(scaled, mixture_of(at[:-1], np), np)[0] - at[-1]

    def height(at: np.ndarray) -> float:
        return float(counts @ terms(at) - prior @ (at - prior_mean) ** 2 / 2)

    at = max((np.append(shape, step) for step in (0.0, np.log(size))), key=height)
    for _ in range(SHAPE_ROUNDS):
        scores = np.array([terms(at + nudge) for nudge in DIFFERENCE * np.eye(len(at))])
        scores = (scores - terms(at)) / DIFFERENCE
        information = scores * counts @ scores.T
        slope = scores @ counts - prior * (at - prior_mean)
        # The ridge is curved, so steps along it must often be damped.
        trials = [np.linalg.solve(information + np.diag(prior * 8.0**k), slope) for k in range(5)]
        at = max([at, *(at + step / max(np.abs(step).max(), 1) for step in trials)], key=height)
    return at[:-1], float(at[-1]), information[:-1, :-1]


def _information(shape: np.ndarray) -> tuple[float, float]:
    """One error's Fisher information on its mean and on its log spread."""
    mixture = mixture_of(shape, np)
    log_density, pull = log_density_and_pull(GRID, mixture, np)
    mass = np.exp(log_density) * np.gradient(GRID)
    return mass @ pull**2 / mass.sum(), mass @ ((GRID - mixture.mean) * pull - 1) ** 2 / mass.sum()


def _core_share(shape: np.ndarray) -> float:
    """From zero for normal errors, to one where their average wastes a third of the information."""
    mixture = mixture_of(shape, np)
    variance = mixture.shares @ (mixture.centres**2 + mixture.widths**2) - mixture.mean**2
    return float(np.clip(3 - 3 / (variance * _information(shape)[0]), 0, 1))


def _scales(
    effects: _Hierarchy,
    precision: np.ndarray,
    ridges: list[tuple[_Ridge, Block]],
    noise: tuple[float, float] | None,
) -> Scales:
    """The scales' coordinates, from the information on their logs.

    `noise` is the log spread and the information on it, if there were no other terms. Each term
    that is partly known turns one observation of the noise below it into one of both.
    """
    ridges = [(ridge, block) for ridge, block in ridges if ridge.learnt]
    sds = np.concatenate([effects.sds, *(ridge.sds for ridge, _ in ridges)])
    prior_sds = np.array(
        [posterior.EFFECT_SCALE] * len(effects.sds)
        + [ridge.scale for ridge, _ in ridges for _ in ridge.sds]
    )
    axes, signals = np.eye(len(sds) + 1), np.zeros(len(sds))
    information = np.outer(axes[-1], axes[-1]) * (noise[1] if noise else 0.0)

    def observe(
        index: int, unknown: np.ndarray, below: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        both = np.outer(1 - unknown, axes[index]) + unknown[:, None] * below
        information[:] += 2 * (both.T * weights @ both - below.T * weights @ below)
        signals[index] = (weights @ (1 / unknown - 1) ** 2) ** 0.25
        return both

    of_rows = np.tile(axes[-1], (len(precision), 1))
    for index, (level, own, unknown, _) in enumerate(effects.upwards(precision)[:-1]):
        sums = np.column_stack([_total(own * column, level) for column in of_rows.T])
        below = sums / _total(own, level).clip(1e-300)[:, None]
        of_rows = observe(index, unknown, below, level.weights)[level.codes]
    index = len(effects.sds)
    for (ridge, block), of_noise in zip(ridges, (axes[-1], 0 * axes[-1]), strict=False):
        for sd, own in zip(ridge.sds, block.precisions, strict=True):
            observe(
                index, 1 / (1 + sd**2 * own), np.tile(of_noise, (len(own), 1)), np.ones(len(own))
            )
            index += 1

    size = len(sds) + bool(noise)
    values, vectors = np.linalg.eigh(information[:size, :size])
    prior = np.append(2 + 2 * (sds / prior_sds) ** 2, posterior.LOG_SPREAD_SD**-2)[:size]
    covariance = np.linalg.inv(vectors * values.clip(0) @ vectors.T + np.diag(prior))
    # The unit is the least scale that the data can tell from zero, above which sinh acts as exp.
    free = np.arcsinh(signals).clip(1)
    slopes = np.append(np.tanh(free), 1.0)[:size]
    centre = np.append(free, noise[0] if noise else [])
    root = slopes[:, None] * np.linalg.cholesky(covariance)
    return Scales(centre, root, sds / np.sinh(free), prior_sds)
