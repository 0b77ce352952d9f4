"""An outcome's distribution given the covariates: one of some classes, and a size within it.

The first class is chosen by a probit, the second by another among the rest, and so on. A continuous
outcome has one class, and an amount has one for each sign.
"""

from typing import NamedTuple

import numpy as np

from estimators.arrays import AnyArray, namespace
from estimators.covariate_imputation.mixtures import Link, Shifted

STEP = 0.01  # of an equation's SD, in a difference quotient

# For each class, its value or else the link to it from the class's equation of size.
Classes = tuple[float | Link, ...]


class Average(NamedTuple):
    """A statistic that averages over households: the mean, or the shortfall to some `power`."""

    classes: Classes
    power: int | None = None

    def expected(self, equations: list[Shifted], line: AnyArray, times: int = 1) -> AnyArray:
        """The mean of each row's term in it, or of that term `times` itself.

        The `equations` are those that choose the class, and then those of size.
        """
        power, total = self.power, 0.0
        for chance, own, size in _parts(self.classes, equations):
            if power is None:
                term = size.moment(own, times) if isinstance(own, Link) else own**times
            elif isinstance(own, Link):
                term = size.shortfall(own, times * power, line) / line ** (times * power)
            else:
                term = (own < line) * (1 - own / line) ** (times * power) if power else own < line
            total += chance * term
        return total


def expected_terms(
    average: Average, is_realised: bool, equations: list[Shifted], line: AnyArray
) -> AnyArray:
    """Each row's expected term, as (1, row).

    If the term `is_realised`, there follow its variance given all effects and parameters, and its
    derivatives by each equation's location, through which it shares those with other rows.
    """
    xp, value = namespace(equations[0].location), average.expected(equations, line)
    if not is_realised:
        return value[None]
    square = value if average.power == 0 else average.expected(equations, line, 2)
    variance, slopes = square - value**2, []
    for place, each in enumerate(equations):
        step = STEP * each.spread
        moved = [*equations[:place], each._replace(location=each.location + step)]
        slopes.append((average.expected(moved + equations[place + 1 :], line) - value) / step)
        variance -= slopes[-1] ** 2 * each.blur
    return xp.stack([value, variance.clip(0), *slopes])


def _chances(count: int, equations: list[Shifted]) -> list[AnyArray]:
    """The probability of each of so many classes."""
    chances, left = [], 1.0
    for equation in equations[: count - 1]:
        chances.append(left * equation.chance())
        left = left - chances[-1]
    return [*chances, left]


def quantiles_of(classes: Classes, equations: list[Shifted], levels: np.ndarray) -> np.ndarray:
    """Each row's quantiles at these probabilities, by (row, probability)."""

    def typical(own: float | Link) -> float:
        return own.sign if isinstance(own, Link) else own

    found, below = np.empty((len(equations[0].location), len(levels))), np.zeros(1)
    for chance, own, size in sorted(_parts(classes, equations), key=lambda part: typical(part[1])):
        table = size.mixture.quantile_table() if isinstance(own, Link) else np.zeros(0)
        for column, level in zip(found.T, levels, strict=True):
            values = own
            if isinstance(own, Link):
                within = ((level - below) / np.maximum(chance, 1e-300)).clip(0, 1)
                values = own(size.quantile(within if own.sign > 0 else 1 - within, table))
            np.copyto(column, values, where=level > below)
        below = below + chance
    return found


def _parts(
    classes: Classes, equations: list[Shifted]
) -> list[tuple[AnyArray, float | Link, Shifted]]:
    """Each class's probability, itself, and its equation of size, which only a link uses."""
    sizes = iter(equations[len(classes) - 1 :])
    return [
        (chance, own, next(sizes) if isinstance(own, Link) else equations[0])
        for chance, own in zip(_chances(len(classes), equations), classes, strict=True)
    ]
