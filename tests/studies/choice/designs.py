"""Choices among three alternatives, in samples whose weights and clusters matter."""

import numpy as np
import pandas as pd

MODES = np.array(["bus", "car", "train"])
MODEL = {"choice": "mode", "attributes": {"cost": {mode: f"{mode}_cost" for mode in MODES}}}
TRUTH = pd.Series(
    {
        "cost": -0.8,
        "car:Intercept": 0.8,
        "train:Intercept": -0.6,
        "cov[car,train]": 0.4,
        "var[train]": 0.8,
    }
)


def travellers(rows: int, rng: np.random.Generator, per_cluster: int = 1) -> pd.DataFrame:
    """Those of a cluster share a third of the variance of their tastes. Two make a stratum."""
    cluster = np.arange(rows) // per_cluster
    costs, own, shared = rng.normal(size=(rows, 3)), *rng.normal(size=(2, rows, 2))
    cost, car, train, covariance, variance = TRUTH
    root = np.linalg.cholesky([[1, covariance], [covariance, variance]])
    tastes = (own * np.sqrt(2) + shared[cluster]) / np.sqrt(3) @ root.T + [car, train]
    chosen = (cost * costs + np.pad(tastes, ((0, 0), (1, 0)))).argmax(axis=1)
    table = pd.DataFrame(costs, columns=[f"{mode}_cost" for mode in MODES])
    return table.assign(mode=MODES[chosen], psu=cluster, stratum=cluster // 2)


def choice_based(rows: int, rng: np.random.Generator, per_cluster: int = 1) -> pd.DataFrame:
    """Travellers by bus are sampled at half the rate of those by train, and by car at a fifth."""
    table = travellers(4 * rows, rng, 4 * per_cluster if per_cluster > 1 else 1)
    table["w"] = table["mode"].map({"bus": 2.0, "car": 5.0, "train": 1.0})
    return table.loc[np.sort(np.argsort(rng.random(len(table)) * table["w"])[:rows])]
