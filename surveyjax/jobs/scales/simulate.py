"""A simulated budget survey shaped like the 1988–89 Australian one of Valenzuela's chapter 7."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from estimators.scales.equivalence import Curves, system_scales
from surveyjax.validate import require_choice, require_count

# Adults, children, households and median weekly income. The counts are those of Table 7.2.
TYPES = {
    "couple": (2, 0, 2074, 600),
    "couple+1": (2, 1, 532, 690),
    "couple+2": (2, 2, 889, 730),
    "couple+3": (2, 3, 388, 740),
    "single": (1, 0, 1372, 300),
    "single+1": (1, 1, 132, 330),
    "single+2": (1, 2, 103, 360),
    "single+3": (1, 3, 42, 380),
}
GOODS = ("food", "clothing", "housing", "other")
# By type and good: households with no spending (Table 7.2), and scales (Table 7.7).
ZEROS = np.array(
    [
        [0, 0, 0, 0, 8, 1, 0, 0],
        [540, 80, 122, 44, 680, 42, 28, 11],
        [34, 7, 12, 2, 58, 3, 0, 1],
        [0, 0, 0, 0, 0, 0, 0, 0],
    ]
).T
SCALES = np.array(
    [
        [1, 1.22, 1.41, 1.52, 0.52, 0.68, 0.89, 0.96],
        [1, 1.24, 1.39, 1.54, 0.50, 0.74, 0.80, 1.09],
        [1, 1.43, 1.48, 1.53, 0.75, 0.88, 1.01, 1.06],
        [1, 1.16, 1.24, 1.30, 0.53, 0.57, 0.60, 0.63],
    ]
).T
# The chapter prints neither these, a couple's subsistence and the slopes, nor the incomes.
SUBSISTENCE, SLOPES = np.array([75.0, 22.0, 60.0, 230.0]), np.array([0.05, 0.03, 0.05, 0.32])
# With eleven goods, "other" is split: each part's share of it and of zeros (Table 7.1).
PARTS = {
    "fuel": (0.05, 0.024),
    "alcohol_tobacco": (0.09, 0.325),
    "furnishings": (0.17, 0.009),
    "health": (0.07, 0.114),
    "transport": (0.25, 0.036),
    "recreation": (0.19, 0.034),
    "personal_care": (0.03, 0.214),
    "other": (0.15, 0.084),
}
INCOME_SPREAD, CORRELATION = 0.5, 0.25
NOISE = 0.27  # of consumption at half the median income: normal errors then leave it positive


@dataclass(frozen=True, eq=False)
class SimulatedBudgets:
    """The survey, and the true values. The general scale is at the couples' median income."""

    data: pd.DataFrame
    goods: list[str]
    scales: pd.DataFrame
    subsistence: pd.DataFrame
    purchase_probabilities: pd.DataFrame

    def _exports(self) -> dict[str, pd.DataFrame]:
        return {"data": self.data, "true_scales": self.scales}


def simulate_budget_survey(
    *, households: int = 5532, goods: Literal[4, 11] = 4, seed: int = 0
) -> SimulatedBudgets:
    """Eight household types in the chapter's proportions, buying 4 or 11 `goods`.

    Args:
        households: The number of rows.
        goods: 4, or 11 to split `other` further.
        seed: Of the simulation.

    Returns:
        The true values, and `data` with the goods, `income`, `type`, `adults`, `children`, `size`,
        and a `weight` that is unrelated to the rest.

    >>> simulate_budget_survey().data["type"].value_counts().head(2).to_dict()
    {'couple': 2074, 'single': 1372}
    """
    require_choice("goods", goods, (4, 11))
    rng = np.random.default_rng(require_count("seed", seed, 0))
    adults, children, counts, medians = np.array(list(TYPES.values())).T
    edges = np.cumsum(counts) * require_count("households", households, 100) // counts.sum()
    kinds = rng.permutation(np.repeat(np.arange(len(TYPES)), np.diff(edges, prepend=0)))
    names, needs, slopes = list(GOODS), SCALES * SUBSISTENCE, SLOPES
    purchase = 1 - ZEROS / counts[:, None]
    if goods == 11:
        shares, zeros = np.array(list(PARTS.values())).T
        names, slopes = [*names[:3], *PARTS], np.concatenate([slopes[:3], slopes[3] * shares])
        needs = np.hstack([needs[:, :3], needs[:, 3:] * shares])
        purchase = np.hstack([purchase[:, :3], np.tile(1 - zeros, (len(TYPES), 1))])

    intercepts = needs - slopes * needs.sum(axis=1, keepdims=True)
    income = medians[kinds] * rng.lognormal(0, INCOME_SPREAD, households)
    common, own = rng.normal(size=(households, 1)), rng.normal(size=(households, goods))
    errors = CORRELATION**0.5 * common + (1 - CORRELATION) ** 0.5 * own
    errors *= NOISE * (intercepts + slopes * medians[:, None] / 2)[kinds]
    # About one amount in 10,000 would be negative, and is reflected.
    consumption = np.abs(intercepts[kinds] + slopes * income[:, None] + errors)
    bought = rng.random(consumption.shape) < purchase[kinds]
    data = pd.DataFrame(bought * consumption / purchase[kinds], columns=names).assign(
        income=income,
        type=np.array(list(TYPES))[kinds],
        adults=adults[kinds],
        children=children[kinds],
        size=(adults + children)[kinds],
        weight=1000 * rng.lognormal(0, 0.4, households),
    )
    scales = system_scales(Curves(intercepts, slopes, purchase), 0, np.median(income[kinds == 0]))
    index = pd.Index(TYPES, name="type")
    return SimulatedBudgets(
        data,
        names,
        pd.DataFrame(scales.values, index, [*names, "general"]),
        pd.DataFrame(needs, index, names),
        pd.DataFrame(purchase, index, names),
    )
