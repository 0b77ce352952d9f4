"""The sample and the answers that the R script of this name wrote."""

from pathlib import Path

import pandas as pd

import surveyjax as sj

STRATA = {"weights": "w", "strata": "stratum", "cluster": "psu"}
DESIGNS = {
    "strata": sj.Design(**STRATA),
    "fpc": sj.Design(**STRATA, fpc="psus"),
    "fay": sj.Design("w", replicates="rep*", fay=0.5, combined_weights=False),
}


def sample() -> pd.DataFrame:
    return pd.read_csv(Path(__file__).with_name("probit_and_imputation_data.csv"))


def answers(design: str, model: str) -> pd.DataFrame:
    table = pd.read_csv(Path(__file__).with_name("probit_and_imputation_answers.csv"))
    return table[(table["design"] == design) & (table["model"] == model)]
