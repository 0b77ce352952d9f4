"""A simulated census, and a survey of some of its villages."""

import numpy as np
import pandas as pd

from surveyjax.data.simulated import SimulatedSurveys
from surveyjax.errors import DataError
from surveyjax.validate import require_count

COVARIATES = "age + size + rooms + cars + urban + C(floor) + C(schooling)"
VILLAGE, SAMPLED = 50, 10  # households in a village, and those of them in the survey


def simulate_census(
    households: int = 50_000, *, areas: int = 60, donor_rows: int = 2000, seed: int = 0
) -> SimulatedSurveys:
    """A census without spending, and a survey of some of its villages that records it.

    Log spending bends with age and size, varies more in towns, has skewed errors, and has effects
    of districts and villages. The survey takes ten households from each of some villages, and
    leaves out a tenth of the districts. It also has `wealth`, which may be zero or negative,
    `insured`, which is 0 or 1, and `tenure`, a category.

    Args:
        households: How many the census has, in villages of 50.
        areas: How many districts.
        donor_rows: About how many households the survey has.
        seed: Fixes the data.

    Returns:
        The `donor`, the `recipient`, its hidden `log(spending)` as `truth`, and the covariates'
        formula as `controls`.

    >>> made = simulate_census(10_000, areas=20, donor_rows=500)
    >>> len(made.donor), len(made.recipient), "spending" in made.recipient
    (500, 10000, False)
    """
    count, areas = require_count("households", households, 1), require_count("areas", areas, 2)
    rng, villages = np.random.default_rng(require_count("seed", seed, 0)), -(-count // VILLAGE)
    district_of = np.sort(np.arange(villages) % areas)
    eligible = np.flatnonzero((district_of % 10 != 9)[: count // VILLAGE])
    wanted = require_count("donor_rows", donor_rows, 2 * SAMPLED) // SAMPLED
    if villages < areas or wanted > len(eligible):
        raise DataError(
            f"{count:,} households are too few: each area needs {VILLAGE}, and the survey can take "
            "about a sixth of them. Raise households, or lower areas or donor_rows."
        )
    village = np.arange(count) // VILLAGE
    district, urban = district_of[village], (rng.random(villages) < 0.4)[village]
    means = rng.normal(0, 0.5, areas)[district] + 0.6 * urban + rng.normal(0, 0.8, count)
    age, size = rng.integers(20, 86, count), 1 + rng.poisson(2.6, count)
    rooms, cars = (
        1 + rng.poisson(np.exp(0.8 + 0.3 * means)),
        rng.binomial(2, _logistic(means - 1.5)),
    )
    floor, schooling = (
        np.digitize(means + rng.normal(0, 1, count), edges) for edges in ([-1, 0.8], [-1, 0, 1.5])
    )
    is_low = rng.random(count) < 0.15
    error = np.where(is_low, rng.normal(-0.85, 1.4, count), rng.normal(0.15, 0.8, count))
    log_spending = (
        7.7
        - 0.3 * ((age - 52) / 30) ** 2
        - 0.35 * np.log(size)
        + 0.08 * rooms
        + 0.22 * cars
        + 0.15 * (urban + floor + schooling)
        + rng.normal(0, 0.12, areas)[district]
        + rng.normal(0, 0.1, villages)[village]
        + 0.38 * np.exp(0.25 * urban) * error
    )
    census = pd.DataFrame(
        {
            "district": district + 1,
            "village": village + 1,
            "age": age,
            "size": size,
            "rooms": rooms,
            "cars": cars,
            "urban": 1 * urban,
            "floor": pd.Categorical.from_codes(floor, pd.Index(["earth", "cement", "tile"])),
            "schooling": schooling,
        }
    )
    chosen = np.sort(rng.choice(eligible, wanted, replace=False))
    rows = (VILLAGE * chosen[:, None] + np.arange(SAMPLED)).ravel()
    standing, noise = log_spending[rows] - 8, rng.normal(size=(4, len(rows)))
    donor = (
        census.iloc[rows]
        .reset_index(drop=True)
        .assign(
            weight=count / len(rows),
            spending=np.exp(log_spending[rows]).round(2),
            wealth=(np.digitize(standing + noise[0], [-1.3, -0.5]) - 1)
            * np.exp(9 + standing + noise[1]).round(),
            insured=1 * (standing + 0.5 * urban[rows] + noise[2] > 0.3),
            tenure=np.array(["rent", "other", "own"])[
                np.digitize(age[rows] / 30 + noise[3], [1, 1.5])
            ],
        )
    )
    return SimulatedSurveys(
        donor, census, pd.Series(log_spending, name="log(spending)"), COVARIATES
    )


def _logistic(values: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-values))
