"""The published figures of Chiparawasha and Hryshko, and the designs behind their Tables 1-3."""

from typing import NamedTuple

import numpy as np

from estimators.income.simulation import accumulate

WEIGHTINGS = ("equal", "optimal", "diagonal-of-inverse")
# var_fixed, var_transitory and var_persistent in each row of the tables.
ROWS = {
    1: (0.10, 0.04, 0.01),
    2: (0.10, 0.04, 0.04),
    3: (0.10, 0.01, 0.01),
    4: (0.10, 0.01, 0.04),
    5: (0.05, 0.04, 0.01),
}
# The years observed, and the years of shocks that the initial variance stands for.
WINDOWS = {"1-30": (30, 0), "1-15": (15, 0), "16-30": (15, 15), "nonzero": (15, 15)}


class Design(NamedTuple):
    rho: float
    households: int
    row: int
    window: str

    def incomes(self, rng: np.random.Generator) -> np.ndarray:
        """One sample, by (household, year). Fifteen unseen years leave z normal, as drawn here."""
        var_fixed, var_transitory, var_persistent = ROWS[self.row]
        years, unseen = WINDOWS[self.window]
        var_initial = var_persistent * (1 - self.rho ** (2 * unseen)) / (1 - self.rho**2)
        fixed, initial = rng.standard_normal((2, self.households))
        shocks, noise = rng.standard_normal((2, years, self.households)).mT
        persistent = accumulate(var_initial**0.5 * initial, var_persistent**0.5 * shocks, self.rho)
        return var_fixed**0.5 * fixed[:, None] + persistent + var_transitory**0.5 * noise

    def generator(self, seed: int) -> np.random.Generator:
        return np.random.default_rng([seed, DESIGNS.index(self)])


DESIGNS = [
    Design(rho, households, row, window)
    for rho in (0.9, 0.995)
    for households in (1000, 10_000)
    for row in ROWS
    for window in WINDOWS
]
