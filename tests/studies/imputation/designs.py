"""Simulated survey designs whose population values are known in closed form."""

import numpy as np
import pandas as pd
from scipy import special

DESIGNS = ("plain", "weights", "heteroskedastic", "panel")
MEAN, SIZE_SLOPE, INCOME_SLOPE, SHOCK_SD = 9.0, 0.15, 0.25, 0.33
GAMMA, NOISE_SD, WAVES = 0.8, 0.24, 9
SD = float(np.sqrt(SIZE_SLOPE**2 + INCOME_SLOPE**2 + SHOCK_SD**2))
GINI = float(special.erf(SD / 2))  # of a lognormal
MODEL = {
    "outcome": "log(ndur)",
    "proxies": "log(food)",
    "controls": "size",
    "regressors": "log(income)",
}


def survey(rng: np.random.Generator, rows: int, design: str = "plain") -> pd.DataFrame:
    """Households with spending, two proxies, a control and income.

    `weights` oversamples big spenders and adds random weights; `heteroskedastic` makes the
    proxies' noise grow with income; `panel` repeats households, whose traits and tastes last.
    """
    family = np.arange(rows) // (WAVES if design == "panel" else 1)

    def normal(lasting: float) -> np.ndarray:
        return lasting**0.5 * rng.normal(size=rows)[family] + (1 - lasting) ** 0.5 * rng.normal(
            size=rows
        )

    size, income, shock, taste = normal(0.9), normal(0.7), normal(0.6), normal(0.5)
    weight = np.ones(rows)
    if design == "weights":
        shock += 0.4
        weight = np.exp(-0.4 * shock + 0.5 * rng.normal(size=rows))
    if design == "heteroskedastic":
        taste *= np.exp(0.3 * income - 0.09)
    spending = MEAN + SIZE_SLOPE * size + INCOME_SLOPE * income + SHOCK_SD * shock
    return pd.DataFrame(
        {
            "family": family,
            "weight": weight,
            "size": size,
            "income": np.exp(income),
            "ndur": np.exp(spending),
            "food": np.exp(0.5 + 0.1 * size + GAMMA * spending + NOISE_SD * taste),
            "fuel": np.exp(1.0 + 0.5 * spending + 0.1 * taste + 0.3 * normal(0.5)),
        }
    )


def two_surveys(
    seed: int, design: str = "plain", rows: tuple[int, int] = (1200, 1800)
) -> tuple[pd.DataFrame, pd.DataFrame, dict]:
    """A donor without income, a recipient that still holds the truth, and `impute`'s arguments."""
    rng = np.random.default_rng(seed)
    donor = survey(rng, rows[0], "plain" if design == "panel" else design).drop(columns="income")
    options = {
        "weights": {"donor_weights": "weight", "recipient_weights": "weight"},
        "panel": {"recipient_cluster": "family"},
    }
    return donor, survey(rng, rows[1], design), MODEL | options.get(design, {})


def with_areas(frames: list[pd.DataFrame], levels: int) -> list[pd.DataFrame]:
    """Copies with a column `area`, whose levels shift spending on food."""
    rng = np.random.default_rng(0)
    tastes = np.exp(rng.normal(0, 0.1, levels))
    areas = [
        np.r_[:levels, :levels, rng.integers(levels, size=len(f) - 2 * levels)] for f in frames
    ]
    return [
        frame.assign(area=area, food=frame["food"] * tastes[area])
        for frame, area in zip(frames, areas, strict=True)
    ]
