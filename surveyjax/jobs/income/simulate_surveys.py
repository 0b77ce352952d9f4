"""A simulated expenditure survey, and a panel that records food in place of consumption."""

from typing import Any

import numpy as np
import pandas as pd

from surveyjax.data.simulated import SimulatedSurveys
from surveyjax.jobs.income.simulate import simulate_panel
from surveyjax.validate import require_count

CONTROLS = "size + college + log(pfood)"
ELASTICITY, TASTE_SD, NOISE_SD = 0.85, 0.18, 0.15
PROCESS: dict[str, Any] = {"rho": 1, "var_persistent": 0.03, "var_measurement": 0}


def simulate_panel_surveys(
    *,
    donor_rows: int = 3000,
    households: int = 3000,
    years: int = 8,
    phi: float = 0.6,
    psi: float = 0.1,
    seed: int = 0,
) -> SimulatedSurveys:
    """A donor with `ndur` and `food`, and a recipient panel with `food` and `income`.

    Both sample one population. Income is a random walk (variance 0.03) plus noise (0.04), and
    spending responds to them by `phi` and `psi`. Food has an elasticity of 0.85 to spending, a
    lasting taste and yearly noise. The donor sees each of its households once.

    >>> surveys = simulate_panel_surveys(donor_rows=5, households=3, years=2)
    >>> list(surveys.donor), len(surveys.recipient)
    (['year', 'college', 'size', 'pfood', 'ndur', 'food'], 6)
    """
    count = require_count("donor_rows", donor_rows, 1) + require_count("households", households, 1)
    frame = simulate_panel(households=count, years=years, phi=phi, psi=psi, seed=seed, **PROCESS)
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
    table = pd.DataFrame(
        {
            "id": frame["id"],
            "year": frame["year"],
            "college": college,
            "size": size,
            "pfood": np.exp(price).round(4),
            "ndur": np.exp(spending).round(2),
            "food": np.exp(food).round(2),
            "income": (frame["income"] * np.exp(0.03 * size + 0.3 * college + 0.01 * wave)).round(
                2
            ),
        }
    )
    in_panel, interviewed = (
        household < households,
        wave == rng.integers(years, size=count)[household],
    )
    return SimulatedSurveys(
        table[~in_panel & interviewed].drop(columns=["id", "income"]).reset_index(drop=True),
        table[in_panel].drop(columns="ndur"),
        spending[in_panel].rename("log(ndur)"),
        CONTROLS,
    )
