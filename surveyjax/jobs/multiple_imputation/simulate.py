"""A simulated survey of workers, for trying out the probit models and multiple imputation."""

import numpy as np
import pandas as pd

from surveyjax.validate import require_count

MODES = ("bus", "car", "train")
HEALTH = ("poor", "fair", "good")


def simulate_workers(*, rows: int = 1000, holes: bool = False, seed: int = 0) -> pd.DataFrame:
    """Workers' wages, union membership and ways of commuting.

        log(wage) = 1 + 0.08·educ + 0.01·age + 0.15·union + N(0, 0.3²)
        P(union)  = Φ(−0.5 − 0.08·educ + 0.03·age)

    `mode` is a multinomial probit in which cost has coefficient −0.8.

    Args:
        rows: The number of workers.
        holes: Let low earners often leave out `educ`, and older workers `union`, `kids`, `health`
            and `region`.
        seed: Of the simulation.

    Returns:
        Those columns, with `wage`, `age`, `mode`, and each mode's cost, as in `bus_cost`.

    >>> simulate_workers(rows=10).shape
    (10, 11)
    """
    rng = np.random.default_rng(require_count("seed", seed, 0))
    rows = require_count("rows", rows, 1)
    age, educ = rng.integers(20, 65, rows), rng.normal(13, 2.5, rows).round()
    union = (rng.normal(size=rows) < -0.5 - 0.08 * educ + 0.03 * age).astype(int)
    log_wage = 1 + 0.08 * educ + 0.01 * age + 0.15 * union + rng.normal(0, 0.3, rows)
    vigour = rng.logistic(size=rows) + 0.15 * (educ - 13) - 0.04 * (age - 42)
    costs = rng.uniform(1, 4, (rows, 3)).round(2)
    tastes = rng.multivariate_normal([0.5, -0.2], [[1, 0.4], [0.4, 0.8]], rows, method="cholesky")
    utilities = np.column_stack([np.zeros(rows), tastes]) - 0.8 * costs
    frame = pd.DataFrame(
        {
            "wage": np.exp(log_wage).round(2),
            "age": age,
            "educ": educ,
            "union": union,
            "kids": rng.poisson(np.exp(0.3 - 0.06 * (educ - 13))),
            "health": pd.Categorical.from_codes(np.digitize(vigour, [-1.5, 0]), HEALTH, True),
            "region": pd.Categorical(rng.choice(["north", "south", "west"], rows)),
            "mode": pd.Categorical.from_codes(utilities.argmax(axis=1), MODES),
            **{f"{mode}_cost": cost for mode, cost in zip(MODES, costs.T, strict=True)},
        }
    )
    if holes:
        frame["educ"] = frame["educ"].mask(rng.logistic(size=rows) < 4 * (2.2 - log_wage))
        for name in ("union", "kids", "health", "region"):
            frame[name] = frame[name].mask(rng.random(rows) < age / 500)
    return frame
