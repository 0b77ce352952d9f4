"""Giving the curves' posterior the spread of the sandwich, as `estimators.design.stretch` does.

The map is linear, so a restriction can be put on the stretched values while sampling.
"""

from typing import NamedTuple

import numpy as np

from estimators import design
from estimators.scales.cells import PooledCells
from estimators.scales.expenditure_system import Maximum
from jaxmodels.scales.system import Restriction, Stretch

LEAST_ZEROS = 10  # with fewer, the sandwich says little about a purchase probability
LEAST_RATIO = 1e-6  # keeps the stretch invertible when clusters are fewer than parameters


class Adjustment(NamedTuple):
    """A stretch of the levels and slopes, and one of each log-odds about `log_odds`."""

    curves: Stretch
    log_odds: np.ndarray
    factors: np.ndarray

    def purchase(self, log_odds: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(-self.log_odds - self.factors * (log_odds - self.log_odds)))


def find_adjustment(pooled: PooledCells, maximum: Maximum, robust: np.ndarray | None) -> Adjustment:
    """Without a `robust` covariance, nothing moves."""
    system, cells = maximum.system, pooled.cells
    centre = np.concatenate([system.level.ravel(), system.slope])
    size, shape = len(centre), system.mean.shape
    log_odds = pooled.log_odds
    if robust is None:
        return Adjustment(Stretch(centre, np.eye(size)), log_odds, np.ones(shape))

    root = np.linalg.cholesky(maximum.covariance[:size, :size])
    inverse = np.linalg.inv(root)
    ratios = inverse @ robust[:size, :size] @ inverse.T + LEAST_RATIO * np.eye(size)
    stretch = Stretch(centre, design.stretch(root, ratios))

    squares = [weights @ weights for _, _, weights in pooled.members]
    kish = (squares @ cells.types[: len(squares)] / (cells.counts @ cells.types))[:, None]
    is_known = cells.others >= LEAST_ZEROS * kish
    model, sandwich = (np.diag(of)[size:].reshape(shape) for of in (maximum.covariance, robust))
    effects = np.where(is_known, sandwich / np.where(is_known, model, 1.0), kish)
    return Adjustment(stretch, log_odds, np.sqrt(effects))


def find_restriction(pooled: PooledCells, maximum: Maximum, stretch: Stretch) -> Restriction:
    size, shape = len(stretch.centre), maximum.system.mean.shape
    spread = np.diag(stretch.matrix @ maximum.covariance[:size, :size] @ stretch.matrix.T)
    width = np.sqrt(spread[: -shape[1]]).reshape(shape)
    unstretch = Stretch(stretch.centre, np.linalg.inv(stretch.matrix))
    return Restriction(pooled.mean_income, stretch, unstretch, width)
