"""Draws of a survey's latent outcomes, (draw, row), from NumPy or JAX arrays."""

from typing import NamedTuple

import jax

from estimators.arrays import AnyArray, namespace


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
