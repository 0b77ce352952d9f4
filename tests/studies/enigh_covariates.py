"""Three tests of imputation from covariates on Mexico's ENIGH (INEGI), where the truth is known."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

QUANTILES = np.round(np.arange(1, 20) * 0.05, 2)

COUNTS_2010 = ["edad", "tam_hog", "menores", "p65mas", "n_ocup", "dormi", "cuart", "focos"]
COUNTS_2010 += [f"vehi{each}_n" for each in range(1, 5)] + [f"eqh{each}_n" for each in range(1, 20)]
CATEGORIES_2010 = [
    "tam_loc",
    "sexo",
    "ed_formal",
    "clase_hog",
    "tenencia",
    "pared",
    "techos",
    "pisos",
    "dis_agua",
    "drenaje",
    "estufa",
    "regad",
    "calen",
    "aire_aco",
    "serv_1",
    "serv_2",
    "serv_3",
    "serv_4",
    "tarjeta",
]
COUNTS = [
    "tot_resid",
    "cuart_dorm",
    "num_cuarto",
    "bano_comp",
    "num_auto",
    "num_van",
    "num_pickup",
    "num_micro",
    "num_refri",
    "num_lavad",
    "num_compu",
]
CATEGORIES = [
    "tam_loc",
    "mat_pisos",
    "disp_agua",
    "combustible",
    "regadera",
    "calent_gas",
    "aire_acond",
    "telefono",
    "celular",
    "tv_paga",
    "conex_inte",
    "tarjeta",
]
PRICES = {2016: 89.4, 2018: 100.7, 2020: 108.2, 2022: 124.1}
DESIGN = {"weights": "factor", "strata": "est_dis", "cluster": "upm"}
OUTCOME = "log(per_head)"


class Covariates(NamedTuple):
    """Columns that enter as numbers, and as categories."""

    numbers: list[str]
    categories: list[str]

    @property
    def formula(self):
        return " + ".join([*self.numbers, *(f"C({name})" for name in self.categories)])


SPLIT = Covariates(
    ["edad", "edad_squared", "tam_hog", *(f"log_{name}" for name in COUNTS_2010)], CATEGORIES_2010
)
SMALL_AREAS = Covariates([f"log_{name}" for name in COUNTS], CATEGORIES)
YEARS = Covariates(SMALL_AREAS.numbers, [*CATEGORIES, "acc_alim1", "acc_alim2"])
SMALL_AREA_LINE = 7000.0


def with_log_counts(table, counts):
    logs = np.log1p(table[counts].fillna(0).clip(lower=0)).add_prefix("log_")
    return pd.concat([table, logs], axis=1)


def households_2010(shared: Path):
    """Those who spend, with spending per head and the covariates of `SPLIT`."""
    used = {"gasmon", "ubica_geo", *DESIGN.values(), *COUNTS_2010, *CATEGORIES_2010}
    table = pd.read_csv(shared / "enigh" / "enigh2010.csv.gz", usecols=used).query("gasmon > 0")
    table = with_log_counts(table, COUNTS_2010).assign(
        per_head=table.gasmon / table.tam_hog,
        edad_squared=table.edad**2,
        state=table.ubica_geo // 1000,
    )
    return table[["per_head", "state", *DESIGN.values(), *SPLIT.numbers, *SPLIT.categories]]


def split_clusters(table, seed):
    """A donor and a recipient, each with a random half of the clusters."""
    clusters = np.unique(table.upm)
    chosen = np.random.default_rng(seed).permutation(clusters)[: len(clusters) // 2]
    in_donor = table.upm.isin(chosen)
    return table[in_donor].reset_index(drop=True), table[~in_donor].reset_index(drop=True)


def households(shared: Path, year):
    """Those alone in a dwelling and with an income, in the year's own pesos per head."""
    table = pd.read_csv(shared / "enigh" / f"enigh{year}_income.csv.gz", low_memory=False)
    table = table.query("tot_hog == 1 and money_income > 0")
    table["tam_loc"] = table["tam_loc"].str.replace("2500", "2 500")  # the rounds differ in this
    table = with_log_counts(table, COUNTS).assign(per_head=table.money_income / table.tot_resid)
    kept = ["per_head", "year", "ubica_geo", "tot_resid", "est_alim", *DESIGN.values()]
    return table[[*kept, *YEARS.numbers, *YEARS.categories]].reset_index(drop=True)


def sample_a_tenth(census, seed):
    return census.sample(frac=0.1, random_state=seed)


def deflated(shared: Path, year):
    """A round for the test across years: those with a food estimate, at constant prices."""
    table = households(shared, year).query("est_alim > 0").reset_index(drop=True)
    return table.assign(per_head=table.per_head * 100 / PRICES[year])


def quantile_loss(truth, quantiles):
    """The pinball loss, averaged over rows and over `QUANTILES`, one to a column."""
    misses = np.asarray(truth)[:, None] - np.asarray(quantiles)
    return float(np.maximum(QUANTILES * misses, (QUANTILES - 1) * misses).mean())
