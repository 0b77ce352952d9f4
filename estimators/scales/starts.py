"""Where the chains of the expenditure system start, given the likelihood's maximum."""

import numpy as np

from estimators.scales.cells import PooledCells
from estimators.scales.expenditure_system import Maximum
from jaxmodels.scales.system import Restriction, subsistence


def collapsed_start(
    pooled: PooledCells, maximum: Maximum, restriction: Restriction | None, face_value: bool
) -> dict[str, np.ndarray]:
    """The maximum as a position of `jaxmodels.scales.collapsed`."""
    system, (n_types, n_goods) = maximum.system, maximum.system.mean.shape
    start = {
        "slope": system.slope,
        "log_diagonal": np.zeros((n_types, n_goods)),
        "lower": np.zeros((n_types, n_goods * (n_goods - 1) // 2)),
    }
    if not face_value:
        start["log_odds"] = pooled.log_odds
    if restriction is None:
        return start | {"mean": system.mean}
    needs, slope = _inside(system.level, system.slope, restriction)
    return start | {"slope": slope, "room": needs / restriction.width}


def gibbs_start(
    pooled: PooledCells,
    maximum: Maximum,
    restriction: Restriction | None,
    face_value: bool,
    dispersion: float,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """A position of the Gibbs sweep, `dispersion` standard errors from the maximum."""
    cells, system = pooled.cells, maximum.system
    cut, size = system.mean.size, system.mean.size + system.slope.size
    shift = (
        dispersion * np.linalg.cholesky(maximum.covariance[:size, :size]) @ rng.normal(size=size)
    )
    level, slope = system.level + shift[:cut].reshape(system.mean.shape), system.slope + shift[cut:]
    if restriction is not None:
        level, slope = restriction.likelihood_values(*_inside(level, slope, restriction))
    omega = system.purchase[:, :, None] * system.covariance * system.purchase[:, None]
    start = {
        "level": level,
        "slope": slope,
        "precision": np.linalg.inv(omega),
        "completed": np.tensordot(cells.types.T, cells.products, 1),
    }
    if not face_value:
        spread = np.sqrt(1 / (cells.buyers + 1) + 1 / (cells.others + 1))
        start["log_odds"] = rng.normal(pooled.log_odds, dispersion * spread)
    return start


def _inside(
    level: np.ndarray, slope: np.ndarray, restriction: Restriction
) -> tuple[np.ndarray, np.ndarray]:
    """Subsistence and slopes that the restriction allows, near the given curves."""
    level, slope = restriction.stretch(level, slope)
    slope = slope / max(1.0, slope.sum() / 0.98)
    needs = subsistence(level - restriction.mean_income * slope, slope)
    return np.maximum(needs, restriction.width), slope
