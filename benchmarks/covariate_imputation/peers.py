"""The rivals, each run in a process of the peers' own environment.

python -m benchmarks.covariate_imputation.peers FOLDER NAME

FOLDER holds donor.parquet and recipient.parquet. The answer is written beside them.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import report
from tests.studies.enigh_covariates import QUANTILES, SMALL_AREA_LINE, SMALL_AREAS, SPLIT


def codes(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Both surveys' covariates and states, empty cells as a level; and the donor's outcome."""
    donor, recipient = (pd.read_parquet(folder / f"{it}.parquet") for it in ("donor", "recipient"))
    both, categories = pd.concat([donor, recipient]), [*SPLIT.categories, "state"]
    table = pd.concat([both[SPLIT.numbers], both[categories].fillna(-1).astype("category")], axis=1)
    return table[: len(donor)], table[len(donor) :], np.log(donor["per_head"].to_numpy())


def dummies(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """As `codes`, with a dummy for each level of over 30 donors that adds to the rank."""
    donor, recipient, outcome = codes(folder)
    donor, recipient = (pd.get_dummies(it, dtype=float) for it in (donor, recipient))
    donor = donor.loc[:, (donor != 0).sum() > 30]
    root = np.linalg.qr(donor - donor.mean(), mode="r")
    kept = donor.columns[np.abs(np.diag(root)) > 1e-6]
    return donor[kept].reset_index(drop=True), recipient[kept].reset_index(drop=True), outcome


def boosting(folder: Path) -> np.ndarray:
    from sklearn.ensemble import HistGradientBoostingRegressor

    donor, recipient, outcome = codes(folder)
    settings = {"learning_rate": 0.08, "max_iter": 400, "max_leaf_nodes": 8, "min_samples_leaf": 40}
    models = [
        HistGradientBoostingRegressor(
            "quantile", quantile=level, early_stopping=False, random_state=0, **settings
        ).fit(donor, outcome)
        for level in QUANTILES
    ]
    return np.sort(np.column_stack([model.predict(recipient) for model in models]), axis=1)


def forest(folder: Path) -> np.ndarray:
    from quantile_forest import RandomForestQuantileRegressor

    donor, recipient, outcome = dummies(folder)
    settings = {"min_samples_leaf": 5, "max_features": 0.3, "max_samples_leaf": None}
    model = RandomForestQuantileRegressor(200, n_jobs=-1, random_state=0, **settings)
    return model.fit(donor, outcome).predict(recipient, quantiles=list(QUANTILES))


def microimpute(folder: Path, name: str) -> np.ndarray:
    from microimpute import models

    donor, recipient, outcome = dummies(folder)
    names, levels = list(donor), list(map(float, QUANTILES))
    fitted = getattr(models, name)(log_level="ERROR").fit(
        donor.assign(outcome=outcome),
        names,
        ["outcome"],
        not_numeric_categorical=names,
        **({"quantiles": levels} if name == "QuantReg" else {}),
    )
    found = fitted.predict(recipient, quantiles=levels)
    return np.column_stack([found[level]["outcome"] for level in levels])


def svy_sae(folder: Path, bootstraps: int) -> pd.DataFrame:
    """Molina and Rao's empirical best predictor of each area's poverty rate."""
    import polars as pl
    import svy
    from svy_sae.core.enumerations import Indicator
    from svy_sae.models import UnitLevel

    donor, census = (pl.read_parquet(folder / f"{it}.parquet") for it in ("donor", "recipient"))
    found = UnitLevel(donor).ebp(
        "per_head",
        x=[*SMALL_AREAS.numbers, *map(svy.Cat, SMALL_AREAS.categories)],
        area="ubica_geo",
        pop_data=census,
        transformation="log",
        indicators=[Indicator.POVERTY_HEADCOUNT],
        threshold=SMALL_AREA_LINE,
        n_reps=bootstraps,
        rstate=0,
    )
    rows = [(int(each.area), each.pred, np.sqrt(each.mse or np.nan)) for each in found.prediction]
    return pd.DataFrame(rows, columns=["ubica_geo", "estimate", "se"])


if __name__ == "__main__":
    folder, (name, _, option) = Path(sys.argv[1]), sys.argv[2].partition(":")
    if name == "svy_sae":
        answer = svy_sae(folder, int(option))
    elif name == "microimpute":
        answer = microimpute(folder, option)
    else:
        answer = {"boosting": boosting, "forest": forest}[name](folder)
    report()
    pd.DataFrame(answer).rename(columns=str).to_parquet(folder / "answer.parquet")
