"""The tails and the trend of imputed spending over random splits, and how often the donor warns.

python -m benchmarks.imputation.tails [cex] [enigh] [simulated] [--splits 30] [--surveys 200]
    [--models default flexible by both]
"""

import argparse
import sys

import pandas as pd

from benchmarks.harness import SHARED_DATA, markdown
from tests.studies.imputation import tails

STUDIES = {
    "cex": (tails.cex, "cex-1980-1992/households.csv", "Below $6,000", "Rise in the Gini"),
    "enigh": (
        tails.enigh,
        "enigh/enigh2010.csv.gz",
        "Below 4,000 pesos",
        "Gini, villages less cities",
    ),
}


def over_splits(name: str, splits: int, chosen: list[str]) -> str:
    make, path, poverty, change = STUDIES[name]
    study, flexible = make(SHARED_DATA / path), {"shape": "flexible"}
    by = {"by": study.by}
    known = {"default": {}, "flexible": flexible, "by": by, "both": flexible | by}
    models = {_words(known[model]): known[model] for model in chosen}
    each = {}
    for seed in range(splits):
        each[seed] = study.one_split(seed, models)
        print(f"{name}: split {seed + 1} of {splits}", file=sys.stderr, flush=True)
    figures = {"share_below": poverty, "theil": "Theil", "top1": "Top 1% share", "change": change}
    means = pd.concat(each).groupby(level=1, sort=False).mean()
    misses = pd.concat([own - own.iloc[0] for own in each.values()]).groupby(level=0, sort=False)
    table = means[list(figures)].rename(columns=figures)
    for column, heading in (
        ("warns of tails", "Warns of tails"),
        ("warns of change", "Of the Gini"),
    ):
        table[heading] = means[column].map(lambda share: "" if pd.isna(share) else f"{share:.0%}")
    errors = ", ".join(f"{error:.4f}" for error in misses.sem()[list(figures)].max())
    return (
        f"{markdown(table.reset_index(names=''), digits=4)}\n\nMeans over {splits} splits. By "
        f"column, the standard error of a model's mean miss is at most {errors}. "
        f"{means['converged'].mean():.0%} of the fits converged."
    )


def _words(options: dict[str, str]) -> str:
    return ", ".join(f'`{name}="{value}"`' for name, value in options.items()) or "Default"


def simulated(surveys: int) -> str:
    rows = []
    for number, design in enumerate(tails.NULLS):
        seeds = range(number * surveys, (number + 1) * surveys)
        alarms = pd.DataFrame([tails.false_alarms(seed, design) for seed in seeds])
        rows.append({"Design": design, **alarms.mean()})
        print(rows[-1], file=sys.stderr, flush=True)
    return f"{markdown(pd.DataFrame(rows))}\n\nThe share of {surveys} surveys with a warning."


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=[*STUDIES, "simulated"])
    parser.add_argument("--splits", type=int, default=30)
    parser.add_argument("--surveys", type=int, default=200)
    parser.add_argument("--models", nargs="+", default=["default", "flexible", "by"])
    given = parser.parse_args()
    for name in given.studies:
        if name == "simulated":
            print(simulated(given.surveys), end="\n\n", flush=True)
        else:
            print(over_splits(name, given.splits, given.models), end="\n\n", flush=True)
