"""A probit's probabilities and their averages at each draw, from NumPy or JAX arrays.

`design` is (row, column) and `draws` is (draw, column). The rows go `size` at a time.
"""

import math

from estimators.arrays import AnyArray, in_batches, namespace, normal_cdf


def summarise_chances(size: int, design: AnyArray, draws: AnyArray, alpha: float) -> AnyArray:
    """Each row's probability: its mean, SD, and lower and upper bounds over the draws."""
    xp = namespace(design, draws)

    def summarise(design: AnyArray) -> AnyArray:
        chances = normal_cdf(design @ draws.T)
        bounds = xp.quantile(chances, xp.asarray([alpha / 2, 1 - alpha / 2]), axis=1)
        return xp.column_stack([chances.mean(axis=1), chances.std(axis=1, ddof=1), *bounds])

    return in_batches(summarise, size, design)[: len(design)]


def mean_chance(size: int, design: AnyArray, shares: AnyArray, draws: AnyArray) -> AnyArray:
    """The probability at each draw, averaged over the rows."""

    def part(design: AnyArray, shares: AnyArray) -> AnyArray:
        return (shares @ normal_cdf(design @ draws.T))[None]

    return in_batches(part, size, design, shares).sum(axis=0)


def mean_slope(
    size: int, design: AnyArray, shares: AnyArray, draws: AnyArray, change: AnyArray
) -> AnyArray:
    """The derivative of `mean_chance` as the design moves by `change`."""
    xp = namespace(design, draws)

    def part(design: AnyArray, shares: AnyArray, change: AnyArray) -> AnyArray:
        density = xp.exp(-((draws @ design.T) ** 2) / 2)
        return (density @ (shares[:, None] * change) * draws).sum(axis=1)[None]

    return in_batches(part, size, design, shares, change).sum(axis=0) / math.sqrt(2 * math.pi)
