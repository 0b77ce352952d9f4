"""The batches in the folder `batch-format-1`, which `python -m tests.saved.batch` once ran."""

import shutil
import warnings

import numpy as np
import pandas as pd

import surveyjax as sj
from tests.saved.make import FOLDER

BATCH, SURVEY = FOLDER / "batch-format-1", FOLDER / "batch-survey.csv"
SHIFTS = {"low": -1.0, "high": 1.0}


def study(seed, level):
    import math

    return {"estimate": math.sqrt(seed % 100) + SHIFTS[level]}


def batches():
    """The arguments of `batch`: a file in groups, a table with default chains, and a function."""
    model = {"outcome": "c", "proxies": "f", "regressors": "y", "moments": {}}
    table = pd.read_csv(SURVEY)
    files = {"donor": SURVEY, "recipient": table.drop(columns="c")}
    return {
        "groups": {"job": "two_sample", "arguments": files | model, "by": "year"},
        "chains": {
            "job": "probit",
            "arguments": {"formula": "I(c > 0) ~ y", "data": table},
            "replications": 1,
        },
        "function": {"job": study, "grid": {"level": list(SHIFTS)}, "replications": 2},
    }


def main():
    if BATCH.exists():
        raise SystemExit(f"{BATCH} is never made again.")
    warnings.simplefilter("ignore", sj.SurveyWarning)
    y, shock, noise = np.random.default_rng(0).normal(size=(3, 80))
    columns = {"y": y, "c": y / 2 + shock, "f": y / 2 + shock + noise / 2}
    pd.DataFrame(columns).round(3).assign(year=[1990, 1991] * 40).to_csv(SURVEY, index=False)
    for name, arguments in batches().items():
        print(sj.batch(**arguments, output=BATCH, workers=1))
        shutil.copy(BATCH / "results.csv", BATCH / f"expected-{name}.csv")


if __name__ == "__main__":
    main()
