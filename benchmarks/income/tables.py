"""Tables 1-4 of Chiparawasha and Hryshko, with the default estimator on the same samples.

    python -m benchmarks.income.tables [--replications 100] [--folder DIR]

Each design's estimates are saved as it ends, and a second run with the same folder resumes.
"""

import argparse
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from benchmarks.harness import describe_machine, markdown
from benchmarks.income.paper import DESIGNS, ROWS, WEIGHTINGS, Design
from estimators.design import SurveyDesign
from estimators.income.likelihood_stages import search_moments
from estimators.income.moment_table import MomentTable, Series
from estimators.income.quasidifferences import PAPER_GRID, search_balanced_grid
from estimators.minimum_distance import MomentModel
from estimators.moments import Moments, Products, sample_moments, symmetric
from jaxmodels.income.process import implied_moments
from samplers.hardware import compute_on
from surveyjax.jobs.income.options import current_route
from surveyjax.jobs.income.specification import parameterise, specify

HERE = Path(__file__).parent
KEYS = list(Design._fields)


def grid_estimates(incomes: np.ndarray) -> tuple[Moments, dict[str, float]]:
    moments = sample_moments(Products(incomes), SurveyDesign(np.ones(len(incomes))))
    minima = search_balanced_grid(moments, moments.means[None], PAPER_GRID, WEIGHTINGS)
    return moments, {name: PAPER_GRID[found.values.argmin()] for name, found in minima.items()}


def likelihood_estimates(samples: np.ndarray) -> dict[str, np.ndarray]:
    """The search that `sj.income_process` makes on a balanced panel, for all samples at once."""
    years, ones = symmetric(samples[0]).shape[0], np.ones(samples.shape[1])
    series = tuple(Series("y", year) for year in range(1, years + 1))
    typical = Moments(samples.mean(axis=0), np.diag(ones))
    table = MomentTable(series, *np.triu_indices(years), typical, ones, (), ones[None])
    parameters = parameterise(specify(), table)
    model = MomentModel(implied_moments, jax.device_put(parameters.pooled), width=16)
    found = search_moments(model, parameters.box(current_route()), samples)
    return {"qml": found.points[:, 0, 0], "converged": found.converged[:, 0]}


def replicate(design: Design, replications: int, seed: int) -> pd.DataFrame:
    rng, clocks = design.generator(seed), [(time.time(), time.process_time())]
    samples, estimates = [], []
    for _ in range(replications):
        moments, found = grid_estimates(design.incomes(rng))
        samples.append(moments.means)
        estimates.append(found)
    clocks.append((time.time(), time.process_time()))
    default = likelihood_estimates(np.array(samples))
    clocks.append((time.time(), time.process_time()))
    seconds = np.diff(clocks, axis=0).ravel() / replications
    timings = dict(zip(("grid_wall", "grid_cpu", "qml_wall", "qml_cpu"), seconds, strict=True))
    return pd.DataFrame(estimates).assign(**design._asdict(), **default, **timings)


def compare_cells(draws: pd.DataFrame, paper: pd.DataFrame) -> None:
    long = draws.melt(KEYS, list(WEIGHTINGS), "weighting")
    ours = long.groupby([*KEYS, "weighting"])["value"].agg(ours="mean", our_sd="std", n="size")
    cells = paper.merge(ours.reset_index()).rename(columns={"mean": "paper"})
    error = np.sqrt(cells["our_sd"] ** 2 / cells["n"] + cells["sd"] ** 2 / 100)
    cells["agrees"] = (cells["ours"] - cells["paper"]).abs() <= np.maximum(0.01, 3 * error)
    cells["counted"] = ~((cells["rho"] == 0.995) & cells["row"].isin([2, 4]))
    cells["both"] = cells["ours"].map("{:.3f}".format) + cells["paper"].map(" ({:.3f})".format)
    for number, part in cells.groupby("table"):
        wide = part.pivot(index=KEYS[:3], columns=["weighting", "window"], values="both")
        wide.columns = wide.columns.map(" ".join)
        print(f"\nTable {number}: mean estimate of rho, with the paper's in brackets\n")
        print(markdown(wide.reset_index()))
    counted = cells[cells["counted"]]
    print(f"\n{counted['agrees'].sum()} of {len(counted)} counted cells agree. All that differ:\n")
    shown = ["table", *KEYS, "weighting", "ours", "paper", "counted"]
    print(markdown(cells.loc[~cells["agrees"], shown]))


def regress_biases(draws: pd.DataFrame) -> None:
    """Table 4: 100 times the bias, on the standardised true variances."""
    long = draws[draws["window"] != "nonzero"].melt(KEYS, list(WEIGHTINGS), "weighting")
    long["years"] = np.where(long["window"] == "16-30", "last", "first")
    keys, rows = ["rho", "households", "weighting", "years"], []
    terms = "constant", "var_fixed", "var_transitory", "var_persistent"
    for labels, part in long.groupby(keys):
        variances = np.array([ROWS[row] for row in part["row"]])
        standardised = (variances - variances.mean(axis=0)) / variances.std(axis=0, ddof=1)
        design = np.column_stack([np.ones(len(part)), standardised])
        slopes = np.linalg.lstsq(design, 100 * (part["value"] - part["rho"]))[0]
        rows += [(*labels, *pair) for pair in zip(terms, slopes, strict=True)]
    table = pd.DataFrame(rows, columns=[*keys, "term", "ours"])
    table = table.merge(pd.read_csv(HERE / "paper_regressions.csv"))
    table["both"] = table["ours"].map("{:.2f}".format) + table["paper"].map(" ({:.2f})".format)
    print("\nTable 4: regressions of 100 times the bias, with the paper's in brackets\n")
    print(markdown(table.pivot(index=keys, columns="term", values="both").reset_index()))


def judge_default(draws: pd.DataFrame, paper: pd.DataFrame) -> None:
    errors = draws[["qml", *WEIGHTINGS]].sub(draws["rho"], axis=0)
    groups = [draws[key] for key in KEYS]
    rmse = (errors**2).groupby(groups).mean() ** 0.5
    published = np.hypot(paper["mean"] - paper["rho"], paper["sd"])
    table = pd.DataFrame(
        {
            "bias": errors["qml"].groupby(groups).mean(),
            "rmse": rmse["qml"],
            "best_weighting": rmse[list(WEIGHTINGS)].min(axis=1),
            "best_published": published.groupby([paper[key] for key in KEYS]).min(),
        }
    )
    print("\nThe default estimator\n")
    print(markdown(table.reset_index(), digits=4))
    print(f"\nLargest absolute bias {table['bias'].abs().max():.4f}.")
    for rival in ("best_weighting", "best_published"):
        print(f"RMSE below {rival} in {(table['rmse'] < table[rival]).sum()} of {len(table)}.")
    print(f"{(~draws['converged']).sum()} of {len(draws):,} searches did not converge.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, default=None)
    options = parser.parse_args()
    folder = options.folder or Path(tempfile.mkdtemp(prefix="income-tables-"))
    folder.mkdir(parents=True, exist_ok=True)
    print(f"{describe_machine()}; estimates are saved in {folder}", flush=True)
    parts = []
    with compute_on():
        for design in DESIGNS:
            name = "_".join(map(str, (*design, options.replications, options.seed)))
            if not (path := folder / f"{name}.csv").exists():
                replicate(design, options.replications, options.seed).to_csv(path, index=False)
            parts.append(pd.read_csv(path))
    draws, paper = (
        pd.concat(parts, ignore_index=True),
        pd.read_csv(HERE / "paper_persistence.csv"),
    )
    compare_cells(draws, paper)
    regress_biases(draws)
    judge_default(draws, paper)
    minutes = draws[["grid_wall", "grid_cpu", "qml_wall", "qml_cpu"]].sum() / 60
    print("\nMinutes:", ", ".join(f"{name} {value:.1f}" for name, value in minutes.items()))


if __name__ == "__main__":
    main()
