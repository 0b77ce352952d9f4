"""Natural cubic splines, in NumPy or JAX. Beyond its outer knots such a spline is straight."""

from estimators.arrays import AnyArray, namespace

# Harrell's (2015) places for knots, as quantiles.
FIVE_KNOTS = (0.05, 0.275, 0.5, 0.725, 0.95)
FOUR_KNOTS = (0.05, 0.35, 0.65, 0.95)


def spline_basis(values: AnyArray, knots: AnyArray) -> AnyArray:
    """1, x and the other terms (Hastie, Tibshirani and Friedman 2009, 5.4), by (term, value)."""
    xp = namespace(values, knots)
    reach = (values - knots[:, None]).clip(0)
    cubes = reach * reach * reach
    slopes = (cubes[:-1] - cubes[-1]) / (knots[-1] - knots[:-1, None])
    return xp.concatenate([xp.ones_like(values)[None], values[None], slopes[:-1] - slopes[-1]])
