"""A multinomial probit of eighty choosers, and its posterior means by quadrature."""

import numpy as np
import pandas as pd
from scipy import special

import surveyjax as sj

BRANDS = ["A", "B", "C"]
PRICES = np.array([[0, 1, -0.4], [0, -1, 0.6], [0, 0.3, 1.2], [0, -0.7, -1]])
COUNTS = np.array([[7, 2, 11], [4, 14, 2], [12, 6, 2], [2, 8, 10]])  # by prices and choice
PRIOR_DF = 3


def purchases() -> pd.DataFrame:
    prices, chosen = np.divmod(np.repeat(np.arange(COUNTS.size), COUNTS.ravel()), 3)
    table = pd.DataFrame(PRICES[prices], columns=[f"{brand}Price" for brand in BRANDS])
    return table.assign(choice=np.array(BRANDS)[chosen])


def fit(**options):
    prices = {"price": {brand: f"{brand}Price" for brand in BRANDS}}
    return sj.multinomial_probit(
        purchases(), choice="choice", attributes=prices, characteristics="0", **options
    )


def both_below(h: np.ndarray, k: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """The bivariate normal's distribution function, by Owen's T."""
    root = np.sqrt(1 - rho**2)
    halves = sum(
        special.ndtr(a) / 2 - special.owens_t(a, (b - rho * a) / (a * root))
        for a, b in ((h, k), (k, h))
    )
    return halves - (h * k < 0) / 2


def exact_means(points: int = 32) -> pd.Series:
    """On a grid over the coefficient, the correlation's artanh and the second SD's logarithm."""
    axes = (np.linspace(*ends, points) for ends in ((-3, -0.01), (-2, 3), (-2, 2.5)))
    price, artanh, log_sd = np.meshgrid(*axes)
    rho, sd = np.tanh(artanh), np.exp(log_sd)
    covariance, variance, determinant = rho * sd, sd**2, (1 - rho**2) * sd**2
    # An inverse Wishart with its scale integrated out, times the grid's Jacobian.
    density = determinant ** -((PRIOR_DF + 3) / 2) * ((1 + variance) / determinant) ** -PRIOR_DF
    log_density = np.log(density * (1 - rho**2) * sd**3)
    levels = np.array([[0, 0], [1, 0], [0, 1]])

    def covary(a, b):
        return a[0] * b[0] + (a[0] * b[1] + a[1] * b[0]) * covariance + a[1] * b[1] * variance

    for (row, chosen), count in np.ndenumerate(COUNTS):
        margins = levels[chosen] - np.delete(levels, chosen, 0)
        sds = [np.sqrt(covary(margin, margin)) for margin in margins]
        h, k = (price * (m @ PRICES[row, 1:]) / s for m, s in zip(margins, sds, strict=True))
        chance = both_below(h, k, covary(*margins) / (sds[0] * sds[1]))
        log_density += count * np.log(chance.clip(1e-300))
    weights = np.exp(log_density - log_density.max())
    values = {"price": price, "cov[B,C]": covariance, "var[C]": variance}
    return pd.Series({name: np.average(grid, weights=weights) for name, grid in values.items()})
