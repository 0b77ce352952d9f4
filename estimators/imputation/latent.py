"""The moments of a survey's latent outcomes, and their draws, (draw, row), in NumPy or JAX."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from estimators.arrays import AnyArray, namespace
from estimators.imputation.layout import SurveyLayout
from estimators.normals import Streams

STORED_DRAWS = 500


class PatternedRows(NamedTuple):
    """Rows with their patterns. NumPy takes `blocks`: each a pattern and some rows that have it."""

    values: AnyArray  # (row, column)
    pattern: AnyArray
    blocks: list[tuple[int, AnyArray]]


class RowMoments(NamedTuple):
    """Each row's posterior mean and SD, and the outcome's centre and scale."""

    mean: AnyArray
    sd: AnyArray
    centre: float
    scale: float


def mean_by_pattern(rows: PatternedRows, means: np.ndarray) -> np.ndarray:
    """Each row's posterior mean, if it is `values @ means[draw, pattern]` in each draw."""
    average, mean = means.mean(axis=0), np.empty(len(rows.values))
    for pattern, members in rows.blocks:
        mean[members] = rows.values[members] @ average[pattern]
    return mean


def sd_by_pattern(rows: PatternedRows, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Its SD by the law of total variance, which holds the parameters' uncertainty too."""
    variance = (sds**2).mean(axis=0)[rows.pattern]
    spreads = [np.cov(draws.T) for draws in means.swapaxes(0, 1)]
    for pattern, members in rows.blocks:
        values = rows.values[members]
        variance[members] += np.einsum("nr,nr->n", values @ spreads[pattern], values)
    return np.sqrt(np.maximum(variance, 0.0))


def sampled_moments(draws: np.ndarray, layout: SurveyLayout) -> tuple[np.ndarray, np.ndarray]:
    """Each row's mean and SD from the chains' draws, (draw, wave, household), without a copy."""
    mean = draws.mean(axis=0, dtype=float)
    variance = sum((draw - mean) ** 2 for draw in draws) / (len(draws) - 1)
    return layout.to_rows(mean), layout.to_rows(np.sqrt(variance))


def draws_to_store(draws: np.ndarray, layout: SurveyLayout, seed: int) -> np.ndarray:
    count = len(draws)
    return layout.to_rows(draws[draw_chooser(seed, count)(np.arange(min(count, STORED_DRAWS)))])


def draw_chooser(seed: int, count: int) -> Callable[[np.ndarray], np.ndarray]:
    """Which of `count` draws of the parameters the numbered draws of the outcome use."""
    # NumPy promises never to change the streams of RandomState.
    order = np.random.RandomState(np.random.PCG64(_seed(seed, 0))).permutation(count)
    return lambda numbers: order[numbers % count]


def normal_streams(seed: int, numbers: np.ndarray) -> Streams:
    """The source of each numbered draw's normals."""
    return Streams.of([_seed(seed, 1, int(number)) for number in numbers])


def _seed(seed: int, *purpose: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed, spawn_key=(100, *purpose))


def draw_by_pattern(
    rows: PatternedRows,
    means: AnyArray,
    sds: AnyArray,
    normals: AnyArray,
    centre: float,
    scale: float,
) -> AnyArray:
    """Normal outcomes, with mean `values @ means[draw, pattern]` and SD `sds[draw, pattern]`."""
    values = sds[:, rows.pattern] * normals
    if means.shape[1] == 1:
        values += means[:, 0] @ rows.values.T
    elif namespace(normals) is jax.numpy:
        # A column at a time, so that no array has a number for each draw, row and column.
        def add(column: AnyArray, total: AnyArray) -> AnyArray:
            return total + means[..., column][:, rows.pattern] * rows.values[:, column]

        values = jax.lax.fori_loop(0, means.shape[2], add, values)
    else:
        for pattern, members in rows.blocks:
            values[:, members] += means[:, pattern] @ rows.values[members].T
    return centre + scale * values


def interleaved(parts: Sequence[AnyArray], order: AnyArray) -> AnyArray:
    """Groups' values, (..., row), end to end and then put in `order`."""
    xp = namespace(*parts)
    return xp.take(xp.concatenate(parts, axis=-1), order, axis=-1, mode="clip")


def with_scores(
    standardised: AnyArray, places: AnyArray | None, moments: RowMoments
) -> tuple[AnyArray, AnyArray]:
    """The draws in the data's units, and in SDs from each row's mean.

    `places` are the rows' flat positions in a draw that is laid out by wave and household.
    """
    xp, (mean, sd, centre, scale) = namespace(standardised), moments
    if places is not None:
        standardised = standardised.reshape(len(standardised), -1)[:, places]
    values = xp.where(sd > 0, centre + scale * standardised.astype(float), mean)
    return values, (values - mean) / xp.where(sd > 0, sd, 1.0)
