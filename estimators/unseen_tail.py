"""An interval's allowance for the heavy tail that most samples miss.

Such a sample has too low an estimate and too low an error at once, and no function of its moments
can tell. Fay and Feuer (1997) add one large case to the upper bound of a rate. Here its size comes
from the tail of the rows' influence.
"""

import numpy as np

from estimators.inequality import tail_index

LEAST_INDEX = 5 / 3  # nearer to 1 the mean excess, and its estimate's noise, grow without bound


def unseen_influence(influence: np.ndarray) -> float:
    """How far a row beyond the largest would exceed it, net of the same in the lower tail.

    >>> pareto = (np.arange(1, 10_001) / 10_000) ** -0.5  # of index 2, and at most 100
    >>> round(unseen_influence(pareto), -1), unseen_influence(np.append(pareto, -pareto))
    (100.0, 0.0)
    """
    count = int(len(influence) ** 0.5)
    if count >= len(influence) or not np.isfinite(influence).all():
        return 0.0
    ends = np.partition(influence, [count, -count - 1])
    return _mean_excess(ends[-count - 1 :]) - _mean_excess(-ends[: count + 1])


def _mean_excess(largest: np.ndarray) -> float:
    if not 0 < largest.min() < largest.max():
        return 0.0
    index = tail_index(largest, len(largest) - 1)
    return float(largest.max() / (max(index, LEAST_INDEX) - 1))


def margins(se: np.ndarray, critical: np.ndarray | float, unseen: np.ndarray | float) -> np.ndarray:
    """An interval's margins below and above, given `unseen` influence by (estimate, direction).

    >>> margins(np.array([3.0]), 2.0, np.array([[0.0, 4.0]])).ravel().tolist()
    [6.0, 14.0]
    """
    toward = np.broadcast_to(unseen, (len(se), 2)).T
    return toward + critical * np.hypot(se, toward)
