"""One fit on a million rows in each survey, against statsmodels' two robust regressions.

    python -m benchmarks.two_sample.million [--rows 1000000]

Each fit is the first in a new process, from DataFrames, so any compilation is counted. Making the
data and importing the library are not. statsmodels does not correct its errors for the first stage.
"""

import argparse
import sys
import time

import numpy as np
import pandas as pd

from benchmarks.harness import describe_machine, markdown, report, run_cold

CONTROLS = {
    "2 controls": "age + size",
    "19 controls": "age + I(age**2) + size + C(kids) + C(year) + white",
}


def survey(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    ranges = {
        "age": (25, 66),
        "size": (1, 7),
        "kids": (0, 4),
        "year": (1980, 1993),
        "white": (0, 2),
    }
    frame = pd.DataFrame({name: rng.integers(*ends, rows) for name, ends in ranges.items()})
    income = 10 + 0.01 * frame["age"] + rng.normal(0, 0.6, rows)
    spending = 5.5 + 0.35 * income + 0.05 * frame["size"] + rng.normal(0, 0.33, rows)
    food = 0.8 * spending + 0.06 * frame["size"] + rng.normal(0, 0.23, rows)
    return frame.assign(income=np.exp(income), ndur=np.exp(spending), food=np.exp(food))


def child(library: str, controls: str, rows: int) -> None:
    rng = np.random.default_rng(0)
    donor, recipient = (
        survey(rows, rng).drop(columns="income"),
        survey(rows, rng).drop(columns="ndur"),
    )
    if library == "surveyjax":
        from surveyjax import two_sample

        began = time.perf_counter()
        terms = {"outcome": "log(ndur)", "proxies": "log(food)", "regressors": "log(income)"}
        fit = two_sample(donor, recipient, controls=controls, **terms)
    else:
        from statsmodels.formula.api import ols

        began = time.perf_counter()
        first = ols(f"np.log(ndur) ~ np.log(food) + {controls}", donor).fit(cov_type="HC1")
        recipient["imputed"] = first.predict(recipient)
        fit = ols(f"imputed ~ np.log(income) + {controls}", recipient).fit(cov_type="HC1")
    assert np.isfinite(fit.bse).all()
    report(seconds=time.perf_counter() - began)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments, table = parser.parse_args(), []
    for name, controls in CONTROLS.items():
        row = {"Model": name}
        for library in ("surveyjax", "statsmodels"):
            runs = [
                run_cold(__spec__.name, "child", library, controls, arguments.rows).report
                for _ in range(arguments.repeats)
            ]
            row[f"{library}, s"] = float(np.median([run["seconds"] for run in runs]))
            row[f"{library}, peak GB"] = runs[0]["peak_gb"]
        table.append(row | {"Ratio": row["statsmodels, s"] / row["surveyjax, s"]})
    print(markdown(pd.DataFrame(table), 2))
    print(describe_machine(["statsmodels"]))


if __name__ == "__main__":
    if sys.argv[1:2] == ["child"]:
        child(sys.argv[2], sys.argv[3], int(sys.argv[4]))
    else:
        main()
