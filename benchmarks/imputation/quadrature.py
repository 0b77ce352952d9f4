"""Cold times of the models that are not Gaussian, beside the release's; and at ten times the rows.

    python -m benchmarks.imputation.quadrature [--release CHECKOUT] [MODEL ...] [--tenfold ...]

The models are quadratic, censored, student and flexible. CHECKOUT holds the release, 026a9c5.
"""

import argparse
import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

from benchmarks.harness import QUICK, REPEATS, ROOT, Timed, record, run_cold, spread
from benchmarks.imputation.extensions_designs import CONTROLS, MODEL, simulate

MODELS = {
    "quadratic": "A quadratic Engel curve",
    "censored": "A tenth of the proxy top-coded",
    "student": "Student-t noise",
    "flexible": '`shape="flexible"`',
}
ROWS = (400, 600) if QUICK else (8600, 15_500)
BRIEF = {"target_ess": 20, "target_r_hat": 1.5, "max_draws": 50} if QUICK else {}


@contextmanager
def inputs(model: str, multiple: int = 1) -> Iterator[Path]:
    rows = multiple * ROWS[0], multiple * ROWS[1]
    (donor,), recipient = simulate("quadratic" if model in ("quadratic", "flexible") else "", rows)
    if model == "student":
        rng = np.random.default_rng(2)
        for survey in (donor, recipient):
            survey["food"] *= np.exp(0.12 * rng.standard_t(3, len(survey)))
    options = {
        "quadratic": {"demand": "quadratic"},
        "censored": {"top_coded": {"food": float(donor["food"].quantile(0.9))}},
        "student": {"proxy_errors": "student"},
        "flexible": {"shape": "flexible"},
    }.get(model, {})
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        donor.to_csv(folder / "donor.csv", index=False)
        recipient.to_csv(folder / "recipient.csv", index=False)
        (folder / "options.json").write_text(
            json.dumps(MODEL | options | BRIEF | {"controls": CONTROLS})
        )
        yield folder


def run(folder: Path, checkout: Path = ROOT) -> Timed:
    found = run_cold("benchmarks.imputation.quadrature_fit", folder, checkout.resolve())
    if not (QUICK or found.report["converged"]):
        raise RuntimeError(f"The fit from {checkout} did not converge.")
    return found


def main(models: list[str], release: Path | None, tenfold: list[str]) -> None:
    with inputs("default") as folder:
        default = [run(folder).seconds for _ in range(REPEATS)]
    times, growth = [["The default model", spread(default, 1), np.nan, np.nan, np.nan]], []
    for model in models:
        title = MODELS[model]
        with inputs(model) as folder:
            runs = [run(folder) for _ in range(REPEATS)]
            before = run(folder, release).seconds if release and model != "flexible" else np.nan
        seconds = [each.seconds for each in runs]
        ratios = before / median(seconds), median(seconds) / median(default)
        times.append([title, spread(seconds, 1), before, *ratios])
        print(times[-1], flush=True)
        if model in tenfold:
            with inputs(model, 10) as folder:
                large = run(folder)
            peak, usual = large.report["peak_gb"], runs[0].report["peak_gb"]
            growth.append(
                [title, large.seconds, large.seconds / median(seconds), peak, peak / usual]
            )
    columns = ["Model", "Seconds", "The release's", "Speed-up", "÷ the default's"]
    record(
        "imputation.quadrature",
        pd.DataFrame(times, columns=columns).dropna(axis=1, how="all"),
        title="Models that are not Gaussian, by quadrature",
        method=(
            f"{ROWS[0]:,} donors and {ROWS[1]:,} recipients with 24 controls. The time runs from a "
            "new process that reads CSV files to the imputed values, at R-hat ≤ 1.01 and bulk ESS "
            "≥ 1,000."
            + " The first release, which takes the joint path, runs once."
            * bool(release)
        ),
        digits=1,
    )
    if growth:
        columns = ["Model", "Seconds", "Times as long", "Peak, GB", "Times as much"]
        record(
            "imputation.quadrature_tenfold",
            pd.DataFrame(growth, columns=columns),
            title="Quadrature at ten times the rows",
            method="The same fits, run once with ten times the donors and the recipients.",
            digits=1,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL")
    parser.add_argument("--release", type=Path, metavar="CHECKOUT")
    parser.add_argument("--tenfold", nargs="*", choices=MODELS, default=list(MODELS))
    given = parser.parse_args()
    if unknown := set(given.models) - set(MODELS):
        parser.error(f"unknown models: {', '.join(unknown)}")
    main(given.models or list(MODELS), given.release, given.tenfold)
