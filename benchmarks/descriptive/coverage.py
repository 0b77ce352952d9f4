"""How often 95% intervals hold the truth, in stratified cluster samples of ENIGH 2022.

python -m benchmarks.descriptive.coverage [--samples 1000] [--imputations 1000] [--plan N ...]

The survey's households stand for a population. A sample draws some clusters from each stratum,
without replacement, and each estimate is judged against its own value on the whole population.
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd

import surveyjax as sj
from benchmarks.harness import SHARED_DATA, markdown

DESIGN = sj.Design(weights="weight", strata="stratum", cluster="upm", fpc="clusters")
# The column of strata; the share of each one's clusters that is drawn; and the least number.
PLANS = {
    "A tenth of the clusters in each of 560 strata": ("est_dis", 0.1, 2),
    "10 in each of 32 states": ("state", 0, 10),
    "2 in each of 560 strata": ("est_dis", 0, 2),
}
COLUMNS = "money_income est_alim tot_resid tot_hog num_cuarto tam_loc ubica_geo est_dis upm"
LINE, SEED = 7000, 2022
ROLES = {
    "outcome": "log(money_income)",
    "proxies": "log(est_alim)",
    "controls": "log(tot_resid) + rural",
    "regressors": "log(num_cuarto)",
}
RIGHT_HAND_SIDE = f"{ROLES['regressors']} + {ROLES['controls']}"


def population() -> pd.DataFrame:
    data = sj.read(SHARED_DATA / "enigh" / "enigh2022_income.csv.gz", columns=COLUMNS.split())
    data = data.query("tot_hog == 1 and money_income > 0 and est_alim > 0")
    return data.assign(
        income=data.money_income / data.tot_resid,
        state=data.ubica_geo // 1000,
        rural=1 * data.tam_loc.astype(str).str.contains("menos de 2"),
    ).drop(columns="tam_loc")


def draw(
    data: pd.DataFrame, strata: str, share: float, least: int, rng: np.random.Generator
) -> pd.DataFrame:
    units = data[[strata, "upm"]].drop_duplicates()
    units = units.assign(clusters=units.groupby(strata)["upm"].transform("size"))
    units = units.sample(frac=1, random_state=rng)
    drawn = (share * units.clusters).round().clip(least).clip(upper=units.clusters)
    units = units.assign(weight=units.clusters / drawn, stratum=units[strata])
    return data.merge(units[units.groupby(strata).cumcount() < drawn])


def observed(data: pd.DataFrame, design: sj.Design | None) -> pd.DataFrame:
    statistics = ["mean", "gini", "share_below", "poverty_gap"]
    options = {"data": data, "variable": "income", "design": design}
    tables = {
        "": sj.inequality(**options, statistics=[*statistics, "p50", "top1"], line=LINE),
        "relative line: ": sj.inequality(**options, statistics="share_below", relative_line=0.6),
        "rural less urban: ": sj.inequality(
            **options, statistics=statistics, line=LINE, by="rural", against=0
        ).loc[1],
    }
    return pd.concat(table.rename(words.__add__) for words, table in tables.items())


def slope(fit: sj.Result, name: str) -> pd.DataFrame:
    term = ROLES["regressors"]
    row = [fit.params[term], fit.bse[term], *fit.conf_int().loc[term]]
    return pd.DataFrame([row], [name], ["estimate", "se", "lower", "upper"])


def estimates(
    donor: pd.DataFrame, recipient: pd.DataFrame, design: sj.Design | None, impute: bool
) -> pd.DataFrame:
    surveys = {
        "donor": donor.drop(columns="num_cuarto"),
        "recipient": recipient.drop(columns=["money_income", "income"]),
        "donor_design": design,
        "recipient_design": design,
    }
    tables = [observed(donor, design), slope(sj.two_sample(**surveys, **ROLES), "two_sample")]
    if impute:
        fit = sj.impute(**surveys, **ROLES, progress=False)
        tables.append(slope(fit.regress(RIGHT_HAND_SIDE), "impute(...).regress"))
    return pd.concat(tables)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--imputations", type=int, default=1000)
    parser.add_argument("--plan", type=int, nargs="*", default=range(len(PLANS)))
    options, data = parser.parse_args(), population()
    warnings.simplefilter("ignore", sj.SurveyWarning)
    truth = estimates(data, data, None, impute=True)["estimate"]
    for number in options.plan:
        (name, plan), rng, runs = (
            list(PLANS.items())[number],
            np.random.default_rng([SEED, number]),
            [],
        )
        for run in range(options.samples):
            samples = draw(data, *plan, rng), draw(data, *plan, rng)
            runs.append(estimates(*samples, DESIGN, impute=run < options.imputations))
            print(run, end="\r", file=sys.stderr)
        found = pd.concat(runs)
        error = found.estimate - truth[found.index].to_numpy()
        summary = {
            "Covers": (found.estimate - error).between(found.lower, found.upper),
            "± 1.96 se covers": error.abs() < 1.96 * found.se,
        }
        table = pd.DataFrame(summary).groupby(level=0, sort=False).mean()
        table["se ÷ SD"] = (
            found.se.pow(2).groupby(level=0).mean() / found.estimate.groupby(level=0).var()
        ) ** 0.5
        print(f"\n{name}, about {len(samples[0]):,} households\n")
        print(markdown(table.reset_index(names="Estimate")), flush=True)


if __name__ == "__main__":
    main()
