"""Simulated surveys for each extension of `impute`, written without the model's code."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

from tests.studies.imputation.designs import (
    GAMMA,
    INCOME_SLOPE,
    MEAN,
    MODEL,
    NOISE_SD,
    SHOCK_SD,
    SIZE_SLOPE,
)

SLOPE = "log(food):log(ndur)"
YEARS = np.array([1990, 1991, 1992, 1993, 1995, 1997])
TASTE_SHARE, STEP, RHO, TAILS, CURVATURE, TOP = 0.4, 0.1, 0.85, 5.0, -0.12, 3400.0
BEND, NOISE_SLOPE, OUTCOME_SHAPE, NOISE_SHAPE = -0.4, 0.3, (0.2, 1.2), (-0.15, 1.25)


def box_cox(parameters, outcome, controls):
    """An Engel curve that flattens, and is no polynomial."""
    bend = parameters["bend"]
    return parameters["slope"] * jnp.expm1(bend * (outcome - MEAN)) / bend


def sinh_arcsinh(normals: np.ndarray, skew: float, tails: float) -> np.ndarray:
    """With mean zero and variance one."""
    grid = np.linspace(-9, 9, 721)
    values, at_grid = (np.sinh(tails * (np.arcsinh(z) + skew)) for z in (normals, grid))
    mean = np.average(at_grid, weights=stats.norm.pdf(grid))
    return (values - mean) / np.average((at_grid - mean) ** 2, weights=stats.norm.pdf(grid)) ** 0.5


# Each feature's arguments of `impute`, and the true values of the parameters that it adds.
FEATURES: dict[str, tuple[dict, dict]] = {
    "slopes": ({"slopes_by": "C(region)"}, {f"{SLOPE}:C(region)[T.south]": -0.25}),
    "continuous slopes": ({"slopes_by": "size"}, {f"{SLOPE}:size": 0.1}),
    "reporting": ({"reporting_error_by": "band"}, {"log(food):band=rich": -0.15}),
    "noise": (
        {"noise_by": "region"},
        {"sd:log(food)[region=north]": NOISE_SD, "sd:log(food)[region=south]": 1.5 * NOISE_SD},
    ),
    "spread": (
        {"spread_by": "region"},
        {"sd:recipient[region=north]": SHOCK_SD, "sd:recipient[region=south]": 1.3 * SHOCK_SD},
    ),
    "noise ratio": (
        {"proxies": "log(food) + log(fuel)", "proxy_noise_ratio": "estimate"},
        {"recipient:noise ratio": 1.3},
    ),
    "instruments": ({"outcome_instruments": "wage"}, {"sd:log(ndur)": 0.2}),
    "diary": (
        {"outcome": ["log(ndur)", "log(diary)"]},
        {"sd:log(ndur)": 0.2, "sd:log(diary)": 0.3, "offset:log(diary)": -0.2},
    ),
    "donors": ({}, {"donor[2]:Intercept": 0.3}),
    "measured waves": ({"recipient_outcome": "log(later)"}, {}),
    "noisy waves": (
        {"recipient_outcome": "log(rough)", "recipient_outcome_error": "estimate"},
        {"sd:recipient_outcome": 0.2, "offset:recipient_outcome": -0.3},
    ),
    "random walk": (
        {"id": "family", "time": "year"},
        {"sd:shock": STEP, "taste_share:log(food)": TASTE_SHARE},
    ),
    "ar1": (
        {"id": "family", "time": "year", "dynamics": "ar1"},
        {"panel:rho": RHO, "taste_share:log(food)": TASTE_SHARE},
    ),
    "top-coded": ({"top_coded": {"food": TOP}}, {}),
    "student": ({"proxy_errors": "student"}, {"df:noise": TAILS}),
    "quadratic": ({"demand": "quadratic"}, {"demand:curvature": CURVATURE}),
    "own function": (
        {"demand": box_cox, "demand_start": {"slope": 1.0, "bend": -0.1}},
        {"demand:bend": BEND},
    ),
    "flexible": (
        {"shape": "flexible"},
        {
            "demand:curvature": CURVATURE,
            "log sd:log(food):log(ndur)": NOISE_SLOPE,
            **dict(zip(("skew:outcome", "tails:outcome"), OUTCOME_SHAPE, strict=True)),
            **dict(zip(("skew:log(food)", "tails:log(food)"), NOISE_SHAPE, strict=True)),
        },
    ),
}


class Design(NamedTuple):
    """`arguments` are all of `impute`'s; `outcome` is the recipient's true one."""

    arguments: dict
    parameters: pd.Series
    outcome: np.ndarray


def simulate(seed: int, *features: str, rows: tuple[int, int] = (1200, 1800)) -> Design:
    rng = np.random.default_rng(seed)
    donor = _survey(rng, rows[0], features, is_donor=True)[0]
    if "donors" in features:
        donor = [donor, _survey(rng, rows[0] // 2, features, is_donor=True, shift=0.3)[0]]
    recipient, outcome = _survey(rng, rows[1], features, is_donor=False)
    arguments = MODEL | {"donor": donor, "recipient": recipient}
    truth = {SLOPE: GAMMA, "recipient:log(income)": INCOME_SLOPE}
    truth |= {"sd:log(food)": NOISE_SD} if "noise" not in features else {}
    truth |= {"sd:recipient": SHOCK_SD} if "spread" not in features else {}
    for feature in features:
        arguments, truth = arguments | FEATURES[feature][0], truth | FEATURES[feature][1]
    if "demand:curvature" in truth:
        truth["demand:slope"] = truth.pop(SLOPE) - 2 * CURVATURE * MEAN
    if "own function" in features:
        truth["demand:slope"] = truth.pop(SLOPE)
    return Design(arguments, pd.Series(truth), outcome)


def _survey(
    rng: np.random.Generator, rows: int, features: tuple[str, ...], is_donor: bool, shift: float = 0
) -> tuple[pd.DataFrame, np.ndarray]:
    is_panel = not is_donor and bool({"random walk", "ar1"} & set(features))
    family, year = np.arange(rows), rng.choice(YEARS, rows)
    z, taste = rng.normal(size=rows), np.zeros(rows)
    noise = rng.normal(size=rows)
    if "student" in features:
        noise = rng.standard_t(TAILS, rows) * np.sqrt(1 - 2 / TAILS)
    if is_flexible := "flexible" in features:
        z, noise = sinh_arcsinh(z, *OUTCOME_SHAPE), sinh_arcsinh(noise, *NOISE_SHAPE)
    if is_panel:
        family, year, z = _panel(rng, rows, "ar1" in features)
        taste = TASTE_SHARE**0.5 * rng.normal(size=rows)[family]
        noise *= (1 - TASTE_SHARE) ** 0.5
    size, wage = rng.normal(size=rows)[family], rng.normal(size=rows)
    income = 0.6 * wage + 0.8 * rng.normal(size=rows)
    south, rich = rng.random(rows)[family] < 0.4, income > 0.5
    if is_donor:  # so that the outcome is normal given the donor's own design
        income = 0.6 * wage * ("instruments" in features) + rng.normal(size=rows)
    spread = SHOCK_SD * (1 + 0.3 * south * ("spread" in features))
    outcome = MEAN + shift + SIZE_SLOPE * size + INCOME_SLOPE * income + spread * z
    if is_flexible and is_donor:  # its one error has the shape of the recipient's
        outcome = MEAN + shift + SIZE_SLOPE * size + np.hypot(INCOME_SLOPE, SHOCK_SD) * z
    elif is_flexible:  # a bend that leaves the best linear fit's slope as it is
        outcome += 0.2 * (np.hypot(1, income) - 1.35)

    above = outcome - MEAN
    slope = -0.25 * south * ("slopes" in features) + 0.1 * size * ("continuous slopes" in features)
    ratio = 1.3 if "noise ratio" in features and not is_donor else 1.0
    noise_sd = ratio * NOISE_SD * (1 + 0.5 * south * ("noise" in features))
    noise_sd = noise_sd * np.exp(NOISE_SLOPE * above * is_flexible)
    food = 0.5 + 0.1 * size + GAMMA * outcome + slope * above + noise_sd * (taste + noise)
    is_curved, is_misreported = is_flexible or "quadratic" in features, "reporting" in features
    food += CURVATURE * above**2 * is_curved - 0.15 * rich * is_misreported
    if "own function" in features:
        food += GAMMA * (np.expm1(BEND * above) / BEND - above)
    error_sd = 0.2 * bool({"instruments", "diary"} & set(features))

    def measured(offset: float, sd: float, share: float | np.ndarray = 1.0) -> np.ndarray:
        values = np.exp(outcome + offset + sd * rng.normal(size=rows))
        return np.where(rng.random(rows) < share, values, np.nan)

    frame = pd.DataFrame(
        {
            "family": family,
            "year": year,
            "size": size,
            "region": np.where(south, "south", "north"),
            "band": np.where(rich, "rich", "other"),
            "food": np.exp(food).clip(max=TOP if "top-coded" in features else None),
            "fuel": np.exp(1.0 + 0.9 * outcome + ratio * 0.3 * rng.normal(size=rows)),
        }
    )
    if is_donor:
        own = {"wage": wage, "ndur": measured(0, error_sd), "diary": measured(-0.2, 0.3, 0.7)}
    else:
        late = 1.0 * (year > 1994)
        own = {"later": measured(0, error_sd, late), "rough": measured(-0.3, 0.2, late)}
        own["income"] = np.exp(income)
    return frame.assign(**own), outcome


def _panel(rng: np.random.Generator, rows: int, stationary: bool) -> tuple[np.ndarray, ...]:
    """Shuffled rows of households that each miss a fifth of the waves."""
    # The gaps are the same for every seed, so that replications share compiled programs.
    family, wave = np.nonzero(np.random.default_rng(0).random((rows, len(YEARS))) < 0.8)
    family, year = family[:rows], YEARS[wave[:rows]]
    z = rng.normal(size=rows)
    for row in np.flatnonzero(np.diff(family) == 0) + 1:
        gap = year[row] - year[row - 1]
        if stationary:
            z[row] = RHO**gap * z[row - 1] + np.sqrt(1 - RHO ** (2 * gap)) * z[row]
        else:
            z[row] = z[row - 1] + STEP / SHOCK_SD * np.sqrt(gap) * z[row]
    order = rng.permutation(rows)
    return family[order], year[order], z[order]
