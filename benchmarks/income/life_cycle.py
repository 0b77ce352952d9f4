"""Tables 6-8 of Chiparawasha and Hryshko: estimates on panels from the life-cycle economy.

python -m benchmarks.income.life_cycle [--replications 100] [--keep FILE] [--causes]
"""

import argparse
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import surveyjax as sj
from benchmarks.harness import markdown
from benchmarks.income.paper import WEIGHTINGS
from estimators.income.life_cycle import AGES, WORKING_YEARS, psid_first_ages
from jaxmodels.income.life_cycle import live
from surveyjax.jobs.income.simulate import long_table

PAPER = {0.9: "beta 0.9555, phi 0.59, psi 0.25", 0.995: "beta 0.9529, phi 0.90, psi 0.20"}
COLUMNS = {"income": "log(income)", "id": "id", "time": "year", "controls": "C(age)"}
METHODS = {name: {"method": "quasidifferences", "weighting": name} for name in WEIGHTINGS}
METHODS["qml"] = {"age": "age", "entry_age": 26, "persistent": "ar1"}


def estimates(panel: pd.DataFrame, households: int) -> list[pd.DataFrame]:
    parts = []
    for name, options in METHODS.items():
        fits = {
            6: sj.income_process(panel, **COLUMNS, **options),
            7 if households == 1000 else 8: sj.insurance(
                panel, consumption="log(consumption)", **COLUMNS, **options
            ),
        }
        for table, fit in fits.items():
            values = fit.params.rename_axis("term").reset_index()
            parts.append(values.assign(table=table, households=households, weighting=name))
    return parts


def true_values(economy: sj.LifeCycleEconomy, panel: pd.DataFrame) -> pd.Series:
    """φ and ψ, averaged over the panel's changes in consumption."""
    return economy.by_age.loc[panel["age"][panel["id"].duplicated()], ["phi", "psi"]].mean()


def twin_panels(economy: sj.LifeCycleEconomy, households: int) -> dict[str, pd.DataFrame]:
    """A panel, and the same with the effect of earlier shocks taken out of consumption growth."""
    rng = np.random.default_rng(0)
    shocks = rng.standard_normal((WORKING_YEARS, 2, households))
    with jax.enable_x64(True):
        lives = jax.device_get(live(economy._policies, economy._economy, shocks))
    spent = (lives.log_unit + np.log(lives.consumption))[:WORKING_YEARS]
    delayed = np.zeros_like(spent)
    for age in range(1, WORKING_YEARS):
        so_far, growth = shocks[: age + 1].reshape(-1, households).T, spent[age] - spent[age - 1]
        delayed[age] = so_far[:, :-2] @ np.linalg.lstsq(so_far, growth - growth.mean())[0][:-2]
    ages = psid_first_ages(rng, households, 15)[:, None] + np.arange(15)
    cells = (ages - AGES[0]).clip(0, WORKING_YEARS - 1), np.arange(households)[:, None]
    fixed, noise = rng.normal(0, 0.1**0.5, (households, 1)), rng.normal(0, 0.2, ages.shape)
    income = np.exp(lives.log_unit[cells] + fixed) * lives.income[cells]
    seen, years = (ages >= 30) & (ages <= 65), np.arange(1978, 1993)
    forms = {"As it is": spent, "Earlier shocks have no effect": spent - delayed.cumsum(axis=0)}
    spending = {name: np.exp(logs[cells] + fixed + noise) for name, logs in forms.items()}
    return {
        name: long_table(seen, years, age=ages, income=income, consumption=values)
        for name, values in spending.items()
    }


def causes(economy: sj.LifeCycleEconomy, rho: float) -> list[dict]:
    """Why `qml` misses the true φ and ψ, on one large panel."""
    panels, rows = twin_panels(economy, 20_000), []
    panels["Ages 42 to 65"] = panels["As it is"].query("age >= 42")
    for name, panel in panels.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sj.MisfitWarning)
            fit = sj.insurance(panel, consumption="log(consumption)", **COLUMNS, **METHODS["qml"])
        row = {"ρ": f"{rho:g}", "Panel": name}
        for term, value in true_values(economy, panel).items():
            row |= {f"True {term}": value, term: f"{fit.params[term]:.3f} ({fit.bse[term]:.3f})"}
        rows.append(row | {"Warns": any(each.category is sj.MisfitWarning for each in caught)})
    return rows


def describe(economy: sj.LifeCycleEconomy, rho: float) -> str:
    phi, psi = true_values(economy, economy.simulate(households=10_000))
    return (
        f"rho {rho}: beta {economy.beta:.4f}; at the panel's ages phi {phi:.3f}, psi {psi:.3f} "
        f"(paper: {PAPER[rho]}); Euler errors {economy.mean_euler_error:.1e} on average, "
        f"{economy.largest_euler_error:.1e} at most"
    )


def beside_the_paper(found: pd.DataFrame) -> pd.DataFrame:
    keys = ["table", "rho", "households", "term"]
    ours = found.groupby([*keys, "weighting"], sort=False)["estimate"].agg(["mean", "std"])
    paper = pd.read_csv(Path(__file__).with_name("paper_life_cycle.csv"))
    cells = ours.reset_index().merge(paper, how="left")
    beside = cells["paper"].map(" [{:.3f}]".format, na_action="ignore").fillna("")
    cells["both"] = cells["mean"].map("{:.3f}".format) + cells["std"].map(" ({:.3f})".format)
    cells["both"] += beside
    return cells.pivot(index=keys, columns="weighting", values="both")[list(METHODS)].dropna()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--keep", type=Path, help="a CSV file of estimates, to resume from")
    parser.add_argument("--causes", action="store_true", help="only say why qml is biased")
    options = parser.parse_args()
    for category in (sj.InferenceWarning, sj.MisfitWarning):  # the biases are the subject here
        warnings.simplefilter("ignore", category)
    economies = {rho: sj.life_cycle_economy(rho=rho) for rho in PAPER}
    print(*(describe(economy, rho) for rho, economy in economies.items()), sep="\n", flush=True)
    if options.causes:
        rows = [row for rho, economy in economies.items() for row in causes(economy, rho)]
        print(markdown(pd.DataFrame(rows)))
        return
    found = pd.DataFrame({"seed": []})
    if options.keep and options.keep.exists():
        found = pd.read_csv(options.keep)
    for seed in sorted(set(range(options.replications)) - set(found["seed"])):
        parts = [
            part.assign(rho=rho, seed=seed)
            for rho, economy in economies.items()
            for households in (1000, 10_000)
            for part in estimates(economy.simulate(households=households, seed=seed), households)
        ]
        found = pd.concat([found, *parts] if len(found) else parts)
        if options.keep:
            found.to_csv(options.keep, index=False)
    print(f"\nMeans (SDs) of {options.replications} replications, and [the paper's means]\n")
    print(markdown(beside_the_paper(found[found["seed"] < options.replications]).reset_index()))


if __name__ == "__main__":
    main()
