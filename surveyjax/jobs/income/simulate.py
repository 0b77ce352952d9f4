"""Simulated panels of income and consumption."""

import numpy as np
import pandas as pd

from surveyjax.errors import DataError
from surveyjax.validate import require_count, require_number


def simulate_panel(
    *,
    households: int = 1000,
    years: int = 15,
    first_year: int = 2001,
    rho: float = 0.9,
    theta: float = 0.0,
    var_fixed: float = 0.10,
    var_initial: float = 0.0,
    var_persistent: float = 0.01,
    var_transitory: float = 0.04,
    phi: float = 0.6,
    psi: float = 0.1,
    var_taste: float = 0.01,
    var_measurement: float = 0.04,
    tail_df: float | None = None,
    missing_share: float = 0.0,
    seed: int = 0,
) -> pd.DataFrame:
    """A long table of `id`, `year`, `income` and `consumption`, whose logs follow the model.

    The defaults for income are the benchmark of Chiparawasha and Hryshko. `tail_df` draws every
    shock from Student's t with the same variance; `missing_share` removes rows at random.

    >>> simulate_panel(households=3, years=2).shape
    (6, 4)
    """
    shape = require_count("households", households, 1), require_count("years", years, 1)
    calendar = require_count("first_year", first_year, 0) + np.arange(years)
    for name, value in {"rho": rho, "theta": theta, "phi": phi, "psi": psi}.items():
        require_number(name, value)
    require_variances(
        var_fixed=var_fixed,
        var_initial=var_initial,
        var_persistent=var_persistent,
        var_transitory=var_transitory,
        var_taste=var_taste,
        var_measurement=var_measurement,
    )
    if tail_df is not None:
        require_number("tail_df", tail_df, above=2)
    if not 0 <= require_number("missing_share", missing_share) < 1:
        raise DataError(f"missing_share must be at least 0 and below 1, not {missing_share!r}.")
    rng = np.random.default_rng(require_count("seed", seed, 0))

    def draw(variance: float, columns: int) -> np.ndarray:
        if tail_df is None:
            return variance**0.5 * rng.standard_normal((households, columns))
        scale = (variance * (tail_df - 2) / tail_df) ** 0.5
        return scale * rng.standard_t(tail_df, (households, columns))

    fixed, persistent = draw(var_fixed, 1), draw(var_persistent, years)
    transitory = draw(var_transitory, years + 1)
    income = fixed + accumulate(draw(var_initial, 1)[:, 0], persistent, rho)
    income += transitory[:, 1:] + theta * transitory[:, :-1]
    growth = phi * persistent + psi * transitory[:, 1:] + draw(var_taste, years)
    consumption = fixed + growth.cumsum(axis=1) + draw(var_measurement, years)
    kept = rng.random(shape) >= missing_share
    return long_table(
        kept, calendar, income=np.exp(10 + income), consumption=np.exp(10 + consumption)
    )


def accumulate(initial: np.ndarray, shocks: np.ndarray, rho: float) -> np.ndarray:
    """The AR(1) paths, by (household, year), that start a year before the first shock."""
    paths = np.empty_like(shocks)
    for year in range(shocks.shape[1]):
        initial = paths[:, year] = rho * initial + shocks[:, year]
    return paths


def long_table(kept: np.ndarray, years: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    """One row for each kept cell of matrices by (household, year)."""
    household, year = np.nonzero(kept)
    values = {name: matrix[kept] for name, matrix in columns.items()}
    return pd.DataFrame({"id": household + 1, "year": years[year], **values}, copy=False)


def require_variances(**variances: float) -> None:
    for name, value in variances.items():
        if require_number(name, value) < 0:
            raise DataError(f"{name} is a variance, so it cannot be {value!r}.")
