"""`impute` with a control of 500 levels, beside `two_sample` on the same data.

python -m benchmarks.imputation.many_controls
"""

import sys
import time

import numpy as np
import pandas as pd

import surveyjax as sj
from benchmarks.harness import QUICK, record, report, run_cold
from tests.studies.imputation.designs import with_areas

LEVELS, ROWS = (60, (1500, 2000)) if QUICK else (500, (8600, 15_500))
SLOPE = "log(income)"
CASES = {
    "two_sample": "`two_sample`",
    "impute": "`impute`",
    "incomplete": "`impute`, with 5% of the recipient's proxies missing",
}


def measure(case: str) -> None:
    surveys = sj.simulate_surveys(donor_rows=ROWS[0], recipient_rows=ROWS[1])
    donor, recipient = with_areas([surveys.donor, surveys.recipient], LEVELS)
    if case == "incomplete":
        recipient.loc[::20, "food"] = np.nan
    controls = f"{surveys.controls} + C(area)"
    model = {"outcome": "log(ndur)", "proxies": "log(food)", "regressors": SLOPE}
    began = time.perf_counter()
    job = sj.two_sample if case == "two_sample" else sj.impute
    fit = job(donor, recipient, controls=controls, **model)
    seconds = time.perf_counter() - began
    if case != "two_sample":
        assert fit.converged
        fit = fit.regress(f"{SLOPE} + {controls}")
    report(seconds=seconds, slope=fit.params[SLOPE], se=fit.bse[SLOPE])


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(sys.argv[1])
    else:
        cases = list(CASES)[: 2 if QUICK else None]
        runs = pd.DataFrame(
            [run_cold("benchmarks.imputation.many_controls", case).report for case in cases]
        )
        table = {
            "Call": [CASES[case] for case in cases],
            "Seconds": runs["seconds"].map("{:.1f}".format),
            "Ratio": (runs["seconds"] / runs["seconds"][0]).map("{:.1f}".format),
            "Slope": runs["slope"],
            "s.e.": runs["se"],
        }
        record(
            "imputation.many_controls",
            pd.DataFrame(table),
            title=f"A control with {LEVELS} levels",
            method=f"The first call in a new process, on simulated surveys of {ROWS[0]:,} and "
            f"{ROWS[1]:,} rows. `impute` runs until every coefficient has converged. Its slope on "
            "income is from `regress`, which is not timed.",
            digits=4,
        )
