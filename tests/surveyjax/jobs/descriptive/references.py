"""The small sample of `tests/references/descriptive.R`, with its designs and R's answers."""

from pathlib import Path

import numpy as np
import pandas as pd

import surveyjax as sj

FOLDER = Path(__file__).parents[3] / "references"
_rows = pd.read_csv(FOLDER / "descriptive_sample.csv")
_factors = pd.read_csv(FOLDER / "descriptive_factors.csv", index_col="psu").loc[_rows.psu]
SAMPLE = _rows.join(_factors.reset_index(drop=True).mul(_rows.w, axis=0)).copy()


def sample_for(design):
    """Without the other designs' replicates, which only take time."""
    return SAMPLE[list(dict.fromkeys([*_rows, *(design or sj.Design()).columns_in(SAMPLE)]))]


ANSWERS: dict[tuple, dict] = {}
for *key, figure, values in pd.read_csv(FOLDER / "descriptive_answers.csv").to_numpy():
    ANSWERS.setdefault(tuple(key), {})[figure] = np.array(values.split(), float)

DESIGNS = {
    "none": None,
    "weights": sj.Design("w"),
    "clusters": sj.Design("w", cluster="psu"),
    "strata": sj.Design("w", strata="stratum"),
    "nested": sj.Design("w", strata="stratum", cluster="within"),
    "fpc_count": sj.Design("w", strata="stratum", cluster="psu", fpc="count"),
    "fpc_fraction": sj.Design("w", strata="stratum", cluster="psu", fpc="fraction"),
    **{
        rule: sj.Design("w", strata="alone", cluster="psu", lonely_psu=rule)
        for rule in ("certainty", "remove", "adjust", "average")
    },
    **{
        method: sj.Design("w", replicates=f"{method}_*", method=method)
        for method in ("brr", "jk1", "jkn", "sdr", "bootstrap")
    },
    "fay": sj.Design("w", replicates="fay_*", method="fay", fay=0.3),
    "fay_centred": sj.Design("w", replicates="fay_*", fay=0.3, mse=False),
    "bootstrap_centred": sj.Design("w", replicates="bootstrap_*", method="bootstrap", mse=False),
    "negative": sj.Design("w", replicates="negative_*", scale=0.13),
}
