"""The scale on which an amount is modelled, and whether it has a pile at zero."""

from typing import NamedTuple

import numpy as np

from jaxmodels.multiple_imputation.transforms import TRANSFORMS

LEAST_PILE, FEWEST_ZEROS, FEWEST_AMOUNTS = 0.05, 10, 20
STRONG_SKEW = 2.0
MOST_COMPARED = 2000
TAIL, THIN_TAIL, STEPS_BEYOND = 0.02, 0.25, 32


class Scale(NamedTuple):
    """The transform `name` of value / `unit`. `is_chosen` if the user gave none."""

    name: str | None = None
    unit: float = 1.0
    is_chosen: bool = False

    def forward(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(TRANSFORMS[self.name].forward(values / self.unit))

    def back(self, scores: np.ndarray) -> np.ndarray:
        return np.asarray(self.unit * TRANSFORMS[self.name].back(scores))

    def __str__(self) -> str:
        return (self.name or "") if self.unit == 1 else f"{self.name}(x / {self.unit:g})"


def has_pile_at_zero(observed: np.ndarray) -> bool:
    """Whether zero is far commoner than any other value of an amount, unlike in a small count."""
    if (zeros := (observed == 0).sum()) < max(FEWEST_ZEROS, LEAST_PILE * len(observed)):
        return False
    counts = np.unique(observed[observed != 0], return_counts=True)[1]
    return bool(len(counts) > FEWEST_AMOUNTS and zeros > 2 * counts.max())


def suitable_scale(observed: np.ndarray) -> Scale:
    """A log, or the like for any sign, if that takes most of a strong skew away."""
    if _skewness(observed) < STRONG_SKEW or len(np.unique(observed)) <= FEWEST_AMOUNTS:
        return Scale()
    scale = _compressing(observed, (observed > 0).all())
    is_better = abs(_skewness(scale.forward(observed))) < _skewness(observed) / 2
    return scale if is_better else Scale()


def likelier_scale(lower: np.ndarray, upper: np.ndarray, points: np.ndarray) -> Scale:
    """The scale on which a normal best fits values that lie between two ends, or equal both.

    Top codes hide the skew, and draws beyond them rest on the scale. `points` lie in the intervals.
    """
    from scipy.optimize import minimize
    from scipy.special import log_ndtr

    rows = slice(None, None, -(-len(points) // MOST_COMPARED))
    is_positive = (points > 0).all()
    lower, upper, points = lower[rows], upper[rows], points[rows]
    is_exact, other = lower == upper, _compressing(points, is_positive)

    def misfit(scale: Scale) -> float:
        middle = scale.forward(points)
        ends = (scale.forward(np.array([lower, upper])) - middle.mean()) / middle.std()
        exact = points[is_exact]
        slopes = {None: 1.0 + 0 * exact, "log": exact, "asinh": np.hypot(exact, scale.unit)}

        def negative_loglik(guess: np.ndarray) -> float:
            z = (ends - guess[0]) / np.exp(guess[1])
            low, high = np.where(z[0] > 0, -z[::-1], z)[:, ~is_exact]
            mass = log_ndtr(high) + np.log1p(-np.exp(log_ndtr(low) - log_ndtr(high)))
            return float(np.sum(z[0, is_exact] ** 2 / 2 + guess[1]) - mass.sum())

        simplex = {"initial_simplex": [[0, 0], [0.3, 0], [0, 0.3]], "xatol": 1e-2, "fatol": 1e-2}
        best = minimize(negative_loglik, [0.0, 0.0], method="Nelder-Mead", options=simplex).fun
        return float(best + np.log(slopes[scale.name] * middle.std()).sum())

    with np.errstate(all="ignore"):
        return other if points.std() > 0 and misfit(other) < misfit(Scale()) else Scale()


def with_tails(rising: np.ndarray, scale: Scale) -> np.ndarray:
    """Sorted values, continued by up to their range where they thin out and do not end abruptly.

    The new ones are whole numbers if the old ones are, and have no new sign.
    """
    if len(np.unique(rising)) <= FEWEST_AMOUNTS:
        return rising
    scores = scale.forward(rising)
    steps = np.ptp(scores) * np.linspace(0, 1, STEPS_BEYOND + 1)[1:]
    tails = [np.zeros(0)]
    for end, inner, way in zip(
        scores[[0, -1]], np.quantile(scores, [TAIL, 1 - TAIL]), (-1, 1), strict=True
    ):
        if abs(end - inner) > THIN_TAIL * scores.std() and (scores == end).sum() == 1:
            tails.append(end + way * steps)
    new = scale.back(np.concatenate(tails))
    new = new if (rising % 1 > 0).any() else new.round()
    return np.sort(np.append(rising, new[np.isin(np.sign(new), np.sign(rising))]))


def _compressing(values: np.ndarray, is_positive: bool | np.bool_) -> Scale:
    if is_positive:
        return Scale("log", 1.0, True)
    typical = np.median(np.abs(values[values != 0])) if values.any() else 1.0
    return Scale("asinh", float(f"{typical / 2:.1g}"), True)


def _skewness(values: np.ndarray) -> float:
    centred = values - values.mean()
    return float(np.mean(centred * centred**2) / (centred.std() ** 3 or 1))
