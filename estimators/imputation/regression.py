"""Least squares with the imputed outcome on either side, averaged over its draws in closed form."""

from typing import NamedTuple

import numpy as np

from estimators.basis import find_basis


class ImputedFit(NamedTuple):
    """Coefficients, with the matrices of their `stacking.RowInfluence`."""

    coefficients: np.ndarray
    direct: np.ndarray
    by_mean: np.ndarray
    by_sd: np.ndarray | None


def of_imputed(design: np.ndarray, mean: np.ndarray, shares: np.ndarray) -> ImputedFit:
    """The imputed outcome on an orthonormal design, which is linear in the posterior means."""
    by_mean = design * shares[:, None]
    coefficients = mean @ by_mean
    direct = by_mean * (mean - design @ coefficients)[:, None]
    return ImputedFit(coefficients, direct, by_mean, None)


def on_imputed(
    design: np.ndarray, response: np.ndarray, shares: np.ndarray, unit: np.ndarray, sd: np.ndarray
) -> ImputedFit:
    """A response on an orthonormal design that holds the means, and moves by `unit` with each.

    A draw's square is on average its mean's square plus its variance.
    """
    bread = np.linalg.inv(np.eye(len(unit)) + shares @ sd**2 * np.outer(unit, unit))
    coefficients = bread @ ((shares * response) @ design)
    residuals, slope = response - design @ coefficients, unit @ coefficients
    direct = design * residuals[:, None] - np.outer(slope * sd**2, unit)
    by_mean, by_sd = np.outer(residuals, unit) - slope * design, np.outer(-2 * slope * sd, unit)
    direct, by_mean, by_sd = (shares[:, None] * each @ bread for each in (direct, by_mean, by_sd))
    return ImputedFit(coefficients, direct, by_mean, by_sd)


def new_columns(known: np.ndarray, design: np.ndarray) -> np.ndarray:
    """The positions of the columns of `design` that vary in a way that those `known` do not."""
    both = find_basis([known, design], np.ones(len(design)))
    first_new = int((both.kept < known.shape[1]).sum())
    columns = both.coordinates[:, known.shape[1] :]
    beyond, spread = (np.linalg.norm(columns[first:], axis=0) for first in (first_new, 1))
    return np.flatnonzero((beyond > 1e-5 * spread) & (np.ptp(design, axis=0) > 0))
