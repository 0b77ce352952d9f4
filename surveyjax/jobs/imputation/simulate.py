"""Simulated surveys shaped like the CEX and PSID samples of Smith and Tonetti (2014)."""

from typing import Any, Literal, get_args

import jax
import numpy as np
import pandas as pd

from jaxmodels.imputation.factor import Factor, simulate
from samplers.hardware import QUICK_COMPILE, compute_on
from surveyjax.data.simulated import SimulatedSurveys
from surveyjax.validate import require_choice, require_count

DesignName = Literal["default", "smith-tonetti"]
YEARS = np.arange(1980, 1993)
# The paper's Tables 1 to 3: γ, σ_f, σ_c, and the outcome's mean and SD in each survey.
SLOPE, FOOD_NOISE, OUTCOME_NOISE = 0.8343, 0.2340, 0.0206
PAPER_OUTCOME = {"donor": (9.3980, 0.4144), "recipient": (10.1199, 0.4566)}
INCOME_SLOPE = 0.35

_simulate = jax.jit(simulate, compiler_options=QUICK_COMPILE)


def simulate_surveys(
    *,
    donor_rows: int = 8600,
    recipient_rows: int = 15_500,
    design: DesignName = "default",
    seed: int = 0,
) -> SimulatedSurveys:
    """Simulate a donor with `ndur` and `food`, and a recipient with `food` and `income`.

    Args:
        donor_rows: The number of households in the donor.
        recipient_rows: The number of households in the recipient.
        design: In `"default"`, spending depends on the controls and has an elasticity of 0.35 to
            income, whose spread grows over the years. In `"smith-tonetti"` it is independent of
            both and measured with a little error, as in the paper's section 5.1.
        seed: Fixes the random numbers.

    Returns:
        The tables `donor` and `recipient`, the recipient's hidden `log(ndur)` as `truth`, and the
        formula of the `controls` that fits them.

    >>> surveys = simulate_surveys(donor_rows=20, recipient_rows=30)
    >>> "ndur" in surveys.donor, "ndur" in surveys.recipient, len(surveys.truth)
    (True, False, 30)
    """
    require_choice("design", design, get_args(DesignName))
    rng = np.random.default_rng(require_count("seed", seed, 0))
    prices = np.exp(0.04 * (YEARS - 1983)[:, None] + rng.normal(0, 0.05, (len(YEARS), 4)))
    donor, _ = _survey("donor", require_count("donor_rows", donor_rows, 1), design, prices, rng)
    rows = require_count("recipient_rows", recipient_rows, 1)
    recipient, truth = _survey("recipient", rows, design, prices, rng)
    return SimulatedSurveys(
        donor.drop(columns="income"),
        recipient.drop(columns="ndur"),
        pd.Series(truth, name="log(ndur)"),
    )


def _survey(
    role: str, rows: int, design: str, prices: np.ndarray, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    frame = _households(rows, prices, rng)
    size, college, age = frame["size"], frame["educ"] == "college", (frame["age"] - 45) / 10
    taste = 0.06 * size + 0.02 * age - 0.01 * age**2 + 0.09 * frame["white"] - 0.03 * college
    taste += 0.3 * np.log(frame["pfood"] / frame["ptrans"]) - 0.04 * (frame["region"] == "south")
    means = 0.05 * size + 0.2 * college - 0.04 * age**2 + 0.3 * np.log(frame["pfuel"])
    luck = rng.normal(size=rows) * (0.55 + 0.015 * (frame["year"] - 1986))
    frame["income"] = np.exp(10.2 + 1.2 * means + luck).round(2)

    mean, sd = PAPER_OUTCOME[role]
    latent: Any = [mean, 0.0, 0.0, 0.0], sd, OUTCOME_NOISE
    if design == "default":
        latent = [9.2 + 0.05 * (role == "recipient"), 0.0, 1.0, INCOME_SLOPE], 0.33, 0.0
    coefficients, sd, error = latent
    arrays: list[Any] = [
        np.array([[0.1, 0.0], [1.0, 0.0], [0.0, 0.0], [0.0, 0.0]]),
        np.array([SLOPE, 1.0]),
        np.diag([FOOD_NOISE**2, error**2]),
        np.array(coefficients),
        np.float64(sd),
    ]
    factor = Factor(*arrays)
    with compute_on():
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        columns = np.column_stack([np.ones(rows), taste, means, luck])
        truth, measures = jax.device_get(_simulate(key, factor, columns))
    frame[["food", "ndur"]] = np.exp(measures).round(2)
    return frame, truth


def _households(rows: int, prices: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    def category(levels: list[str], shares: list[float] | None = None) -> pd.Categorical:
        return pd.Categorical.from_codes(rng.choice(len(levels), rows, p=shares), levels)

    year, born = rng.choice(YEARS, rows), rng.integers(1920, 1960, rows)
    kids = rng.choice(4, rows, p=[0.4, 0.22, 0.25, 0.13])
    frame = pd.DataFrame(
        {
            "family": np.arange(1, rows + 1),
            "year": year,
            "age": year - born,
            "cohort": born // 5 * 5,
            "kids": kids,
            "size": 2 + kids + rng.poisson(0.3, rows),
            "white": rng.binomial(1, 0.88, rows),
            "educ": category(["college", "dropout", "school"], [0.5, 0.17, 0.33]),
            "region": category(["midwest", "northeast", "south", "west"]),
        }
    )
    frame[["pfood", "palc", "pfuel", "ptrans"]] = prices.round(4)[year - YEARS[0]]
    return frame
