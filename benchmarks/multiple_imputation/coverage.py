"""Bias and coverage of a pooled slope, for each method, with 30% of a regressor missing at random.

    python -m benchmarks.multiple_imputation.coverage [--replications R] [--rows N] [--mice]
        [DESIGN ...]

The regressor x is lost more often where the outcome y is high, which biases complete cases. Each
method meets an x of its own kind that follows its model given y and z. The truth is the population
slope of y on x given z, from three million rows. The analysis is least squares with robust errors.
Bias is measured from the slope that the same sample gave before it lost any value. With --mice, the
same tables are imputed by R's mice instead: by its "norm" for "normal", and otherwise by its "pmm".

The designs with skips, brackets, sums, groups and the like are described in `questionnaires`, and
the name "questionnaires" stands for them all. They have 5 imputations, and by default 500 runs.
"""

import argparse
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import surveyjax as sj
from benchmarks.harness import QUICK, markdown
from benchmarks.multiple_imputation import questionnaires
from benchmarks.peers_in_r import has_r_package

M = 10
DESIGNS = ("normal", "pmm", "mvn", "poisson", "binary", "ordered", "unordered", "chained")
DESIGNS += ("poisson-skewed",)


def simulate(design: str, rows: int, rng: np.random.Generator) -> pd.DataFrame:
    z = rng.normal(size=rows)
    y = 0.4 * z + rng.normal(size=rows)
    if design.startswith("poisson"):
        x = rng.poisson(np.exp(0.5 + (0.25 if design == "poisson" else 0.4) * y + 0.1 * z))
    elif design == "unordered":
        index = np.outer(y, [0, 1.2, 0.5]) + np.outer(z, [0, 0, 0.6])
        x = (index + rng.gumbel(size=(rows, 3))).argmax(1)
    elif design in ("binary", "ordered"):
        cuts = [0] if design == "binary" else [-1.2, 0, 1.2]
        x = np.digitize(1.2 * y + 0.3 * z + rng.logistic(size=rows), cuts)
    else:
        x = 0.6 * y + 0.3 * z + rng.normal(size=rows)
    return pd.DataFrame({"y": y, "z": z, "x": x.astype(float)})


def with_holes(table: pd.DataFrame, design: str, rng: np.random.Generator) -> pd.DataFrame:
    """With "chained", z has holes too."""
    chance = special.expit(1.3 * table["y"] - 1.15)
    names = "xz" if design == "chained" else "x"
    return table.assign(**{n: table[n].mask(rng.random(len(table)) < chance) for n in names})


def slope(table: pd.DataFrame | np.ndarray, design: str) -> tuple[float, float]:
    """The coefficient of x, or of its second category, and its HC1 variance."""
    y, z, x = np.asarray(table).T
    matrix = np.column_stack([*([x == 1, x == 2] if design == "unordered" else [x]), z, 0 * z + 1])
    weights = np.linalg.solve(matrix.T @ matrix, matrix.T)
    influence = weights[0] * (y - matrix @ (weights @ y))
    return weights[0] @ y, influence @ influence * len(y) / (len(y) - matrix.shape[1])


def by_us(tables: list[pd.DataFrame], design: str) -> Iterator:
    # One column with holes needs no burn-in. With "chained", the defaults choose everything.
    method = design.partition("-")[0]
    options = {"chained": {}, "mvn": {"burn_in": 20}}.get(method, {"burn_in": 3})
    for seed, table in enumerate(tables):
        yield sj.multiple_impute(table, m=M, method=method, seed=seed, **options).datasets


def by_mice(tables: list[pd.DataFrame], design: str) -> np.ndarray:
    rows, method = len(tables[0]), "norm" if design == "normal" else "pmm"
    with tempfile.TemporaryDirectory() as folder:
        given, completed = Path(folder) / "given", Path(folder) / "completed"
        np.array(tables).mT.tofile(given)
        script = Path(__file__).with_name("peer_methods.R")
        subprocess.run(["Rscript", script, given, completed, str(rows), str(M), method], check=True)
        return np.fromfile(completed).reshape(len(tables), M, 3, rows).mT


def study(design: str, replications: int, rows: int, impute) -> dict:
    rng = np.random.default_rng(DESIGNS.index(design))
    truth, _ = slope(simulate(design, 30_000 if QUICK else 3_000_000, rng), design)
    whole = [simulate(design, rows, rng) for _ in range(replications)]
    tables, pooled = [with_holes(table, design, rng) for table in whole], []
    for completed in impute(tables, design):
        fit = sj.pool([slope(table, design) for table in completed], df=rows - 3)
        pooled.append([fit.params.item(), fit.bse.item(), *fit.conf_int().to_numpy()[0]])
    estimates, errors, lower, upper = np.transpose(pooled)
    before = np.array([slope(table, design)[0] for table in whole])
    naive, variances = np.transpose([slope(table.dropna(), design) for table in tables])
    bias = 100 * (estimates - before) / truth
    return {
        "Design": design,
        "Bias, %": f"{bias.mean():.1f} ± {bias.std() / replications**0.5:.1f}",
        "Coverage": np.mean((lower < truth) & (truth < upper)),
        "Error ÷ true SD": f"{np.sqrt(np.mean(errors**2)) / estimates.std():.2f}",
        "Complete cases: bias, %": f"{100 * (naive - before).mean() / truth:.0f}",
        "Complete cases: coverage": np.mean(np.abs(naive - truth) < 1.96 * variances**0.5),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", sj.SurveyWarning)
    parser = argparse.ArgumentParser()
    parser.add_argument("designs", nargs="*", default=["pmm", "skip"] if QUICK else None)
    parser.add_argument("--replications", type=int, default=5 if QUICK else None)
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--mice", action="store_true")
    options, richer = parser.parse_args(), list(questionnaires.QUESTIONNAIRES)
    asked = options.designs or [*DESIGNS, *([] if options.mice else richer)]
    names = [each for name in asked for each in (richer if name == "questionnaires" else [name])]
    if unknown := set(names) - {*DESIGNS, *([] if options.mice else richer)}:
        parser.error(f"there is no design {min(unknown)!r}{' for mice' * options.mice}")
    header = None
    for name in names if not options.mice or has_r_package("mice") else []:
        if name in richer:
            row = questionnaires.study(name, options.replications or 500, options.rows)
        else:
            impute = by_mice if options.mice else by_us
            row = study(name, options.replications or 1000, options.rows, impute)
        text = markdown(pd.DataFrame([row]))
        print(text.splitlines()[-1] if list(row) == header else f"\n{text}", flush=True)
        header = list(row)
