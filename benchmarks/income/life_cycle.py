"""Tables 6-8 of Chiparawasha and Hryshko: estimates on panels from the life-cycle economy.

python -m benchmarks.income.life_cycle [--replications 100] [--keep FILE]
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd

import surveyjax as sj
from benchmarks.harness import markdown
from benchmarks.income.paper import WEIGHTINGS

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


def describe(economy: sj.LifeCycleEconomy, rho: float) -> str:
    ages = economy.simulate(households=10_000).query("age > 30 and year > 1978")["age"]
    phi, psi = economy.by_age.loc[ages, ["phi", "psi"]].mean()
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
    options = parser.parse_args()
    warnings.simplefilter("ignore", sj.InferenceWarning)  # the biases are the subject here
    economies = {rho: sj.life_cycle_economy(rho=rho) for rho in PAPER}
    print(*(describe(economy, rho) for rho, economy in economies.items()), sep="\n", flush=True)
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
