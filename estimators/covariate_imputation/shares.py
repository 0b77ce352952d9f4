"""The posterior interval of a share, from its mean and SD."""

import numpy as np


def beta_bounds(
    mean: np.ndarray, sd: np.ndarray, critical: np.ndarray | float, step: np.ndarray
) -> np.ndarray:
    """A beta distribution's quantiles, as far out as a normal's at ± `critical`.

    A share that moves by whole households reaches 0 or 1 if its bound is within half a `step`.

    >>> beta_bounds(np.array([0.5]), np.array([12**-0.5]), 1.96, np.zeros(1)).round(3).ravel()
    array([0.025, 0.975])
    """
    from scipy.special import betaincinv, ndtr

    with np.errstate(invalid="ignore", divide="ignore"):
        size, tail = np.maximum(mean * (1 - mean) / sd**2 - 1, 0.01), ndtr(-np.asarray(critical))
    gaps = np.array([betaincinv(own * size, (1 - own) * size, tail) for own in (mean, 1 - mean)])
    gaps = np.where(gaps < step / 2, 0, np.minimum(gaps, [mean, 1 - mean]))
    return np.array([gaps[0], 1 - gaps[1]])
