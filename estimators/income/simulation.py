"""Draws of income and consumption from the process, by (household, year)."""

from typing import NamedTuple

import numpy as np


class TrueProcess(NamedTuple):
    """The parameters of `jaxmodels.income.process`, with variances that do not change."""

    rho: float
    theta: float
    phi: float | np.ndarray  # or one for each year
    psi: float | np.ndarray
    var_fixed: float
    var_initial: float
    var_persistent: float
    var_transitory: float
    var_taste: float
    var_measurement: float

    def draw(
        self, rng: np.random.Generator, households: int, years: int, tail_df: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Log income and log consumption. Shocks are normal, or Student's t with `tail_df`."""

        def shocks(variance: float, columns: int) -> np.ndarray:
            if tail_df is None:
                return variance**0.5 * rng.standard_normal((households, columns))
            scale = (variance * (tail_df - 2) / tail_df) ** 0.5
            return scale * rng.standard_t(tail_df, (households, columns))

        fixed, persistent = shocks(self.var_fixed, 1), shocks(self.var_persistent, years)
        transitory = shocks(self.var_transitory, years + 1)
        income = fixed + accumulate(shocks(self.var_initial, 1)[:, 0], persistent, self.rho)
        income += transitory[:, 1:] + self.theta * transitory[:, :-1]
        growth = self.phi * persistent + self.psi * transitory[:, 1:]
        growth += shocks(self.var_taste, years)
        return income, fixed + growth.cumsum(axis=1) + shocks(self.var_measurement, years)


def accumulate(initial: np.ndarray, shocks: np.ndarray, rho: float) -> np.ndarray:
    """The AR(1) paths, by (household, year), that start a year before the first shock."""
    paths = np.empty_like(shocks)
    for year in range(shocks.shape[1]):
        initial = paths[:, year] = rho * initial + shocks[:, year]
    return paths
