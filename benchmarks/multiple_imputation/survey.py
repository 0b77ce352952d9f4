"""A survey of 20,000 households with skips, brackets and clusters, beside R's mice.

python -m benchmarks.multiple_imputation.survey [--rows N] [--m M] [--sweeps S]
"""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import QUICK, Timed, record, report, run_cold
from benchmarks.multiple_imputation.peer_mice import TIMING, beside_mice
from benchmarks.peers_in_r import has_r_package

MODULE = "benchmarks.multiple_imputation.survey"
M, SWEEPS, SHARE, CLUSTER_SIZE, LARGER = 2, 5, 0.15, 50, 4
COUNTS = {"known": 10, "number": 16, "binary": 10, "ordered": 2, "unordered": 2, "has": 10}
NAMES = {kind: [f"{kind}{k}" for k in range(count)] for kind, count in COUNTS.items()}
FILTERS = {f"amount{k}": name for k, name in enumerate(NAMES["has"])}
BRACKETS = {name: (f"{name}_low", f"{name}_high") for name in list(FILTERS)[:5]}
ENDS = np.array([np.nan, 500, 1000, 2500, np.nan])
CUTS = {"binary": [0.3], "has": [-0.3], "ordered": [-1, 0, 1], "unordered": [-1, 0, 1]}
METHODS = {
    name: {"number": "normal", "has": "binary"}.get(kind, kind)
    for kind, names in NAMES.items()
    for name in names
    if kind != "known"
}
ASKED = list(METHODS)
# Besides the complete columns, ten others each: about as many as mice's quickpred would keep.
PREDICTORS = {
    name: NAMES["known"] + [ASKED[(place + 3 * step) % len(ASKED)] for step in range(1, 11)]
    for place, name in enumerate([*ASKED, *FILTERS])
}
METHOD = f"""{{m}} imputations, of {{sweeps}} sweeps each, of a survey with 60 columns and \
clusters of {CLUSTER_SIZE} households. Ten columns are complete. The others each lack 15% of their \
values: 16 numbers, 10 binary, 2 ordered and 2 unordered columns, and 10 filters with the amounts \
that they lead to. For five amounts, most who give no value give a bracket. Both programs have the \
same 20 predictors for each column. Ours gives every column a random intercept, and draws within \
skips and brackets. mice has `2l.pan` for the numbers; logits without random intercepts, since \
`2l.bin` would fit a mixed model at each step; and matching for the amounts, whose draws are then \
forced into the skips and brackets. {TIMING} The larger survey shows how memory grows."""


def simulate(rows: int) -> pd.DataFrame:
    rng, psu = np.random.default_rng(0), np.arange(rows) // CLUSTER_SIZE
    shared = 0.7 * rng.normal(size=rows)

    def latent() -> np.ndarray:
        return shared + 0.4 * rng.normal(size=psu[-1] + 1)[psu] + rng.normal(size=rows)

    columns = {"psu": psu + 1}
    for kind, names in NAMES.items():
        for name in names:
            values = np.digitize(latent(), CUTS[kind]) if kind in CUTS else latent().round(6)
            columns[name] = np.where(rng.random(rows) < SHARE * (kind != "known"), np.nan, values)
    for name, condition in FILTERS.items():
        amount = np.exp(7 + 0.6 * latent()).round(2)
        is_asked, withholds = columns[condition] == 1, rng.random(rows) < SHARE
        columns[name] = np.where(is_asked & ~withholds, amount, np.nan)
        gives = is_asked & withholds & (rng.random(rows) < 0.7)
        for side, end in enumerate(BRACKETS.get(name, ())):
            columns[end] = np.where(gives, ENDS[np.digitize(amount, ENDS[1:-1]) + side], np.nan)
    return pd.DataFrame(columns)


def ours(path: str, m: str, sweeps: str) -> None:
    import surveyjax as sj

    warnings.simplefilter("ignore", sj.ConvergenceWarning)  # the sweeps are fixed here
    mi = sj.multiple_impute(
        path,
        m=int(m),
        burn_in=int(sweeps),
        method=METHODS,
        predictors=PREDICTORS,
        applies_if={name: f"{condition} == 1" for name, condition in FILTERS.items()},
        bounds=BRACKETS,
        cluster="psu",
    )
    wrong = 0
    for table in mi.datasets:
        wrong += table[ASKED].isna().to_numpy().sum()
        wrong += sum(
            (table[name].notna() != (table[has] == 1)).sum() for name, has in FILTERS.items()
        )
        for name, (low, high) in BRACKETS.items():
            wrong += ((table[name] < table[low]) | (table[name] > table[high])).sum()
    report(wrong=int(wrong), cpu=time.process_time())


def by_mice(mine: Timed, path: Path, m: int, sweeps: int) -> dict:
    methods = {name: "2l.pan" if kind == "normal" else kind for name, kind in METHODS.items()}
    methods = dict.fromkeys(["psu", *NAMES["known"]], "") | methods | dict.fromkeys(FILTERS, "pmm")
    used = {name: [*own, *filter(None, [FILTERS.get(name)])] for name, own in PREDICTORS.items()}
    rules = {"predictors": used, "filters": FILTERS, "brackets": BRACKETS, "cluster": "psu"}
    return beside_mice(mine, path, methods, m=m, sweeps=sweeps, **rules)


def measure(rows: int, m: int, sweeps: int, with_mice: bool) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "survey.csv"
        simulate(rows).to_csv(path, index=False)
        mine = run_cold(MODULE, "--child", path, m, sweeps)
        assert mine.report["wrong"] == 0
        row = {
            "Households": f"{rows:,}",
            "surveyjax, s": mine.seconds,
            "Peak GB": f"{mine.report['peak_gb']:.2f}",
        }
        return row | (by_mice(mine, path, m, sweeps) if with_mice else {})


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        ours(*sys.argv[2:])
    else:
        parser = argparse.ArgumentParser()
        parser.add_argument("--rows", type=int, default=600 if QUICK else 20_000)
        parser.add_argument("--m", type=int, default=2 if QUICK else M)
        parser.add_argument("--sweeps", type=int, default=3 if QUICK else SWEEPS)
        options = parser.parse_args()
        work = {"m": options.m, "sweeps": options.sweeps}
        found = [measure(options.rows, **work, with_mice=all(map(has_r_package, ["mice", "pan"])))]
        if not QUICK:
            found.append(measure(LARGER * options.rows, **work, with_mice=False))
        title, method = "A questionnaire, against mice", METHOD.format(**work)
        record(
            "multiple_imputation.survey", pd.DataFrame(found), title=title, method=method, digits=1
        )
