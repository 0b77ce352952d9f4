"""One equation's predictions for households: at each posterior draw, and over all the draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.arrays import AnyArray, namespace
from estimators.covariate_imputation.encoding import Encoding, Interactions, design_of
from estimators.covariate_imputation.mixtures import Mixture, Shifted


class EquationParameters(NamedTuple):
    """An equation's posterior draws, along the first axis, as prediction needs them.

    A place is an area, or a cluster that the donor has too. Its `effects`, (draw, place), include
    the intercept. x'κ is held within `spread_range`, so that no spread is extrapolated.
    """

    effects: AnyArray
    coefficients: AnyArray
    log_spread: AnyArray
    spread_coefficients: AnyArray
    spread_range: AnyArray
    cluster_sd: AnyArray
    mixture: Mixture  # (component, draw)

    def take(self, draws: np.ndarray) -> "EquationParameters":
        mixture = Mixture(*(each[:, draws] for each in self.mixture))
        return EquationParameters._make([*(each[draws] for each in self[:-1]), mixture])


def at_draws(
    parameters: EquationParameters,
    design: AnyArray,
    place: AnyArray,
    is_new: AnyArray,
    earlier: Sequence[AnyArray] = (),
) -> Shifted:
    """By (draw, row), for a design that is (column, row). A cluster that `is_new` blurs the row.

    The columns that `earlier` outcomes add are each (draw, row).
    """

    def index(coefficients: AnyArray) -> AnyArray:
        total = coefficients[:, : len(design)] @ design
        for column, values in enumerate(earlier, len(design)):
            total += coefficients[:, column, None] * values
        return total

    low, high = parameters.spread_range.T[:, :, None]
    log_spread = index(parameters.spread_coefficients).clip(low, high)
    return Shifted(
        parameters.effects[:, place] + index(parameters.coefficients),
        namespace(log_spread).exp(parameters.log_spread[:, None] + log_spread),
        parameters.cluster_sd[:, None] ** 2 * is_new,
        Mixture(*(each[..., None] for each in parameters.mixture)),
    )


class Posterior(NamedTuple):
    """An equation's posterior in brief, from which one pass gives each row's distribution.

    With the effect e of a row's place, the variance of e + x'β is x'Σx + 2x'`crossed` + that of e.
    """

    coefficients: AnyArray  # β and κ, (2, column)
    covariance: AnyArray  # Σ
    effects: AnyArray  # their means and variances, (2, place)
    crossed: AnyArray  # (column, place)
    log_spread: AnyArray  # with the least and the greatest x'κ, (3,)
    cluster_variance: AnyArray

    @classmethod
    def of(cls, draws: EquationParameters) -> "Posterior":
        effects, slopes, count = draws.effects, draws.coefficients, len(draws.effects)
        apart = slopes - slopes.mean(axis=0)
        log_spread = np.log(np.exp(2 * draws.log_spread).mean()) / 2
        return cls(
            np.array([slopes.mean(axis=0), draws.spread_coefficients.mean(axis=0)]),
            apart.T @ apart / count,
            np.array([effects.mean(axis=0), effects.var(axis=0)]),
            apart.T @ effects / count,
            np.array([log_spread, *draws.spread_range.mean(axis=0)]),
            np.mean(draws.cluster_sd**2),
        )


def over_draws(
    posteriors: Sequence[Posterior],
    encodings: Sequence[Encoding],
    interactions: Interactions | None,
    codes: Sequence[AnyArray],
    place: AnyArray,
    is_new: AnyArray,
) -> AnyArray:
    """The location, spread and blur of a block of rows, by (equation, those three, row)."""
    design = design_of(encodings, codes, interactions)
    xp, found = namespace(design), []
    for each in posteriors:
        (index, log_spread), (effect, variance) = each.coefficients @ design, each.effects[:, place]
        pull = each.covariance @ design + xp.take(2 * each.crossed, place, axis=1, mode="clip")
        variance = (variance + xp.einsum("cr,cr->r", pull, design)).clip(0)
        spread = xp.exp(each.log_spread[0] + log_spread.clip(*each.log_spread[1:]))
        found.append(xp.stack([effect + index, spread, variance + each.cluster_variance * is_new]))
    return xp.stack(found)


def realise(
    equation: Shifted, cluster: np.ndarray | None, generators: Sequence[np.random.Generator]
) -> np.ndarray:
    """Values of y, by (draw, row). A new cluster's rows share its effect, which is the blur."""
    values = np.empty(equation.location.shape)
    count = values.shape[1]
    for draw, rng in enumerate(generators):
        shares, centres, widths = (each[:, draw, 0] for each in equation.mixture)
        error = rng.standard_normal(count)
        if len(shares) > 1:
            picks = rng.random(count)
            component = sum((picks > edge).view(np.int8) for edge in np.cumsum(shares)[:-1])
            error = centres[component] + widths[component] * error
        values[draw] = equation.location[draw] + equation.spread[draw] * error
        if equation.blur[draw].any():
            shared = rng.standard_normal(count if cluster is None else cluster.max() + 1)
            values[draw] += np.sqrt(equation.blur[draw]) * (
                shared if cluster is None else shared[cluster]
            )
    return values


def cells_of(exact: Sequence[np.ndarray], binned: Sequence[np.ndarray], bins: int) -> np.ndarray:
    """Codes from 0 of the cells whose rows agree in some codes, and nearly in some values.

    >>> cells_of([np.array([0, 0, 1, 0])], [np.array([0.0, 0.1, 0.1, 5.0])], 2)
    array([0, 0, 2, 1])
    """

    def bin_of(values: np.ndarray) -> np.ndarray:
        low, high = np.quantile(values[:: len(values) // 10_000 + 1], [0.002, 0.998])
        return ((values - low) * (bins / max(high - low, 1e-12))).clip(0, bins - 1).astype(int)

    cells = np.zeros(len(exact[0]), int)
    for codes in [*exact, *map(bin_of, binned)]:
        cells = cells * (int(codes.max()) + 1) + codes
        if cells.max() > 4 * len(cells) + 2**20:
            cells = np.unique(cells, return_inverse=True)[1]
        else:
            cells = (np.cumsum(np.bincount(cells) > 0) - 1)[cells]
    return cells


def varies_within(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Whether each row's value differs from that of the last row with its code.

    >>> varies_within(np.array([5, 6, 7, 7]), np.array([0, 0, 1, 1]))
    array([ True, False, False, False])
    """
    last = np.empty(int(codes.max()) + 1, values.dtype)
    last[codes] = values
    return last[codes] != values


def realised_variance(
    weights: np.ndarray, own: np.ndarray, shared: np.ndarray, cluster: np.ndarray | None
) -> float:
    """The variance of a weighted sum of terms, given the parameters and the areas' effects.

    Each term has its `own` variance, and moves by `shared`, (equation, row), with one SD of its
    cluster's effect in each equation. Without clusters, each row is one.
    """
    moves = weights * shared
    if cluster is not None:
        moves = np.array([np.bincount(cluster - cluster.min(), each) for each in moves])
    return float(weights**2 @ own + np.sum(moves**2))
