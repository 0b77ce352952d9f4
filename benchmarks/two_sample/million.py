"""One fit on a million rows in each survey, against statsmodels' two robust regressions.

python -m benchmarks.two_sample.million [--rows 1000000]
"""

import argparse
import sys
import time

import numpy as np
import pandas as pd

from benchmarks.harness import QUICK, REPEATS, record, report, run_cold, spread

CASES = {
    "arrays, 2 controls": "age + size",
    "DataFrames, 2 controls": "age + size",
    "DataFrames, 19 controls": "age + I(age**2) + size + C(kids) + C(year) + white",
}
METHOD = """\
One `rrp` fit on {rows:,} rows in each survey, against statsmodels' two regressions with robust
errors, which are not corrected for the first stage. Each fit is the first in a new process; making
the data and importing the library are not counted, and nothing is compiled. "DataFrames" is the
whole call, and "arrays" the estimator alone. With very few controls, reading formulas and checking
the data outweigh the regressions, and much of the time is the cost of fresh memory. Memory is
linear in the rows."""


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


def from_frames(library: str, controls: str, donor: pd.DataFrame, recipient: pd.DataFrame):
    """A function that fits and returns the standard errors."""
    if library == "surveyjax":
        from surveyjax import two_sample

        terms = {"outcome": "log(ndur)", "proxies": "log(food)", "regressors": "log(income)"}
        return lambda: two_sample(donor, recipient, controls=controls, **terms).bse

    from statsmodels.formula.api import ols

    def two_regressions():
        first = ols(f"np.log(ndur) ~ np.log(food) + {controls}", donor).fit(cov_type="HC1")
        recipient["imputed"] = first.predict(recipient)
        return ols(f"imputed ~ np.log(income) + {controls}", recipient).fit(cov_type="HC1").bse

    return two_regressions


def from_arrays(library: str, controls: str, donor: pd.DataFrame, recipient: pd.DataFrame):
    ones, outcome = np.ones(len(donor)), np.log(donor["ndur"].to_numpy())
    here, there, wanted = (
        np.array([ones, *frame[controls.split(" + ")].to_numpy().T, np.log(frame[last])]).T
        for frame, last in ((donor, "food"), (recipient, "food"), (recipient, "income"))
    )
    if library == "surveyjax":
        from estimators.design import SurveyDesign
        from estimators.two_sample.methods import TwoSampleMethod, fit
        from estimators.two_sample.surveys import Group, GroupRows, RightHandSide, Surveys

        group = Group(outcome, *(GroupRows(side[:, :-1], side[:, -1:]) for side in (here, there)))
        equation = RightHandSide(wanted[:, :-1], wanted[:, -1:])
        arrays = Surveys((group,), equation, SurveyDesign(ones), SurveyDesign(ones))
        return lambda: np.sqrt(np.diag(fit(TwoSampleMethod(), arrays).covariance))

    from statsmodels.regression.linear_model import OLS

    def two_regressions():
        first = OLS(outcome, here).fit(cov_type="HC1")
        return OLS(first.predict(there), wanted).fit(cov_type="HC1").bse

    return two_regressions


def child(library: str, case: str, rows: int) -> None:
    rng = np.random.default_rng(0)
    prepare = from_arrays if case.startswith("arrays") else from_frames
    standard_errors = prepare(library, CASES[case], survey(rows, rng), survey(rows, rng))
    began = time.perf_counter()
    assert np.isfinite(standard_errors()).all()
    report(seconds=time.perf_counter() - began)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1000 if QUICK else 1_000_000)
    arguments, table = parser.parse_args(), []
    for case in list(CASES)[: 1 if QUICK else None]:
        row, runs = {"Input": case}, {"surveyjax": [], "statsmodels": []}
        for library in [*runs] * REPEATS:  # in turn, so that both meet the same load
            runs[library].append(
                run_cold(__spec__.name, "child", library, case, arguments.rows).report
            )
        medians = []
        for library, reports in runs.items():
            seconds = [each["seconds"] for each in reports]
            medians.append(np.median(seconds))
            row[f"{library}, s"] = spread(seconds)
            row[f"{library}, peak GB"] = reports[0]["peak_gb"]
        table.append(row | {"Ratio": medians[1] / medians[0]})
    record(
        "two_sample.million",
        pd.DataFrame(table),
        title="Two-sample regression on a million rows",
        method=METHOD.format(rows=arguments.rows),
        packages=["statsmodels"],
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["child"]:
        child(sys.argv[2], sys.argv[3], int(sys.argv[4]))
    else:
        main()
