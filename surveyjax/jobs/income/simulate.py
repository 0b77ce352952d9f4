"""Simulated panels of income and consumption, alone or beside an expenditure survey."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from estimators.income.simulation import TrueProcess
from surveyjax.data.simulated import SimulatedSurveys
from surveyjax.errors import DataError
from surveyjax.validate import require_count, require_number

CONTROLS = "size + college + log(pfood)"
ELASTICITY, TASTE_SD, NOISE_SD = 0.85, 0.18, 0.15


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
    phi: float | Sequence[float] = 0.6,
    psi: float | Sequence[float] = 0.1,
    var_taste: float = 0.01,
    var_measurement: float = 0.04,
    tail_df: float | None = None,
    missing_share: float = 0.0,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate a panel whose log income and consumption follow `income_process` and `insurance`.

    The defaults for income are the benchmark of Chiparawasha and Hryshko.

    Args:
        households: The number of households.
        years: The number of yearly waves.
        first_year: The year of the first wave.
        rho: The persistence ρ of z, the persistent part of income.
        theta: The share θ of a transitory shock that lasts a second year.
        var_fixed: The variance of the fixed effect.
        var_initial: The variance of z a year before the first wave.
        var_persistent: The variance of the persistent shock.
        var_transitory: The variance of the transitory shock.
        phi: The share of a persistent shock that reaches consumption, or one for each year.
        psi: The share of a transitory shock that reaches consumption, or one for each year.
        var_taste: The variance of the taste shock.
        var_measurement: The variance of the error in measured consumption.
        tail_df: Draw every shock from Student's t with these degrees of freedom and the same
            variance. By default shocks are normal.
        missing_share: The share of rows to remove at random.
        seed: Of the draws.

    Returns:
        A long table of `id`, `year`, `income` and `consumption`.

    >>> simulate_panel(households=3, years=2).shape
    (6, 4)
    """
    shape = require_count("households", households, 1), require_count("years", years, 1)
    calendar = require_count("first_year", first_year, 0) + np.arange(years)
    variances = var_fixed, var_initial, var_persistent, var_transitory, var_taste, var_measurement
    process = TrueProcess(
        require_number("rho", rho),
        require_number("theta", theta),
        _by_year("phi", phi, years),
        _by_year("psi", psi, years),
        *map(require_variance, TrueProcess._fields[4:], variances),
    )
    if tail_df is not None:
        require_number("tail_df", tail_df, above=2)
    if not 0 <= require_number("missing_share", missing_share) < 1:
        raise DataError(f"missing_share must be at least 0 and below 1, not {missing_share!r}.")
    rng = np.random.default_rng(require_count("seed", seed, 0))
    income, consumption = process.draw(rng, households, years, tail_df)
    kept = rng.random(shape) >= missing_share
    return long_table(
        kept, calendar, income=np.exp(10 + income), consumption=np.exp(10 + consumption)
    )


def simulate_panel_surveys(
    *,
    donor_rows: int = 3000,
    households: int = 3000,
    years: int = 8,
    phi: float = 0.6,
    psi: float = 0.1,
    seed: int = 0,
) -> SimulatedSurveys:
    """Simulate an expenditure survey, and a panel that records food in place of consumption.

    Both sample one population. Income is a random walk (variance 0.03) plus noise (0.04), and
    spending responds to them by `phi` and `psi`. Food has an elasticity of 0.85 to spending, a
    lasting taste and yearly noise. The donor sees each of its households once.

    Args:
        donor_rows: The number of households in the expenditure survey.
        households: The number of households in the panel.
        years: The number of yearly waves.
        phi: The share of a persistent shock that reaches spending.
        psi: The share of a transitory shock that reaches spending.
        seed: Of the draws.

    Returns:
        A `donor` with `ndur` and `food`, a `recipient` with `food` and `income`, the recipient's
        log spending as `truth`, and the `controls` of the demand for food.

    >>> surveys = simulate_panel_surveys(donor_rows=5, households=3, years=2)
    >>> list(surveys.donor), len(surveys.recipient)
    (['year', 'college', 'size', 'pfood', 'ndur', 'food'], 6)
    """
    count = require_count("donor_rows", donor_rows, 1) + require_count("households", households, 1)
    frame = simulate_panel(
        households=count,
        years=years,
        phi=phi,
        psi=psi,
        seed=seed,
        rho=1,
        var_persistent=0.03,
        var_measurement=0,
    )
    rng = np.random.default_rng([seed, 1])
    household, wave = np.divmod(np.arange(len(frame)), years)
    college = rng.binomial(1, 0.4, count)[household]
    size = rng.integers(1, 5, count)[household] + (
        wave >= rng.integers(0, 3 * years, count)[household]
    )
    price = 0.02 * wave + 0.05 * np.sin(2 * wave)
    spending = np.log(frame["consumption"]) - 1 + 0.1 * size + 0.2 * college + 0.01 * wave
    taste = rng.normal(0, TASTE_SD, count)[household] + rng.normal(0, NOISE_SD, len(frame))
    food = ELASTICITY * spending + 0.06 * size - 0.03 * college + 0.4 * price + taste
    income = frame["income"] * np.exp(0.03 * size + 0.3 * college + 0.01 * wave)
    table = pd.DataFrame(
        {
            "id": frame["id"],
            "year": frame["year"],
            "college": college,
            "size": size,
            "pfood": np.exp(price).round(4),
            "ndur": np.exp(spending).round(2),
            "food": np.exp(food).round(2),
            "income": income.round(2),
        }
    )
    in_panel = household < households
    interviewed = wave == rng.integers(years, size=count)[household]
    return SimulatedSurveys(
        table[~in_panel & interviewed].drop(columns=["id", "income"]).reset_index(drop=True),
        table[in_panel].drop(columns="ndur"),
        spending[in_panel].rename("log(ndur)"),
        CONTROLS,
    )


def long_table(kept: np.ndarray, years: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    """One row for each kept cell of matrices by (household, year)."""
    household, year = np.nonzero(kept)
    values = {name: matrix[kept] for name, matrix in columns.items()}
    return pd.DataFrame({"id": household + 1, "year": years[year], **values}, copy=False)


def _by_year(name: str, given: float | Sequence[float], years: int) -> np.ndarray:
    each = list(given) if pd.api.types.is_list_like(given) else [given] * years  # type: ignore[arg-type]
    if len(each) != years:
        raise DataError(f"{name} has {len(each)} values, for {years} years. Give one for each.")
    return np.array([require_number(name, value) for value in each])


def require_variance(name: str, value: float) -> float:
    if require_number(name, value) < 0:
        raise DataError(f"{name} is a variance, so it cannot be {value!r}.")
    return float(value)
