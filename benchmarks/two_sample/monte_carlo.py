"""Bias, RMSE, coverage and test size of every method, and the study's speed against statsmodels.

python -m benchmarks.two_sample.monte_carlo [--replications 2000] [--looped 40]
"""

import argparse
import time
import warnings
from collections import Counter

import jax
import numpy as np
import pandas as pd
from scipy.special import chdtri

from benchmarks.harness import markdown, record
from samplers.hardware import compute_on
from tests.studies.two_sample.composed import Composed
from tests.studies.two_sample.designs import DESIGNS, SLOPE, Draw, simulate
from tests.studies.two_sample.vmapped import METHODS, run

SCOPES = {"every method": tuple(METHODS), "rrp alone": ("rrp",)}
CRITICAL = {df: chdtri(df, 0.05) for df in (1, 2)}
METHOD = """\
The [Monte Carlo study](methods/two-sample-studies.md), vmapped, against a loop over the same
estimators composed from statsmodels' `WLS` and `GMM`, in one run. The loop does the first
replications of each design, and its time is scaled up. Making the data and placing them on the
device are left out. "rrp alone" includes its double-length test and Fieller statistic. The study
turns off XLA's YNNPACK fusions, which are slow on small batched products."""


def summarise(figures: dict) -> dict[tuple[str, str], float]:
    """Figures by (table, row)."""
    table = {}
    for label in METHODS:
        own = figures[label]
        errors = own["slope"] - SLOPE
        table["Bias", label] = errors.mean()
        table["RMSE", label] = np.sqrt(np.mean(errors**2))
        table["Coverage", label] = np.mean(errors**2 <= CRITICAL[1] * own["se"] ** 2)
        if "fieller" in own:
            critical = CRITICAL[2 if label == "rrp" else 1]
            table["Coverage", f"{label}, Fieller"] = np.mean(own["fieller"] <= critical)
        if "double_length" in own:
            table["Size", "double-length"] = np.mean(own["double_length"] > CRITICAL[1])
        if "hansen" in own:
            table["Size", f"J, {label}"] = np.mean(own["hansen"] > CRITICAL[1])
            table["Not converged", label] = 1 - own["converged"].mean()
    return table


def loop(labels: tuple[str, ...], size: int, surveys: tuple[Draw, Draw], count: int) -> np.ndarray:
    """The slopes, by replication and method."""
    slopes = []
    for number in range(count):
        donor, recipient = (Draw(*(part[number] for part in draws)) for draws in surveys)
        composed = Composed(donor, recipient, size)
        slopes.append([composed.figures(label)["slope"] for label in labels])
    return np.array(slopes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=2000)
    parser.add_argument("--looped", type=int, default=40)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    columns, seconds, programs, worst = {}, {scope: Counter() for scope in SCOPES}, {}, 0.0
    for seed, (name, design) in enumerate(DESIGNS.items()):
        surveys, size = simulate(design, arguments.replications, seed), design.cluster_size
        for scope, labels in SCOPES.items():
            with compute_on():
                placed = jax.block_until_ready(jax.device_put(surveys))
                began, shape = time.perf_counter(), (scope, size, design.donors, design.recipients)
                if shape not in programs:
                    programs[shape] = run.lower(labels, size, *placed).compile()
                compiled = time.perf_counter()
                figures = jax.device_get(programs[shape](*placed))
            finished = time.perf_counter()
            slopes = loop(labels, size, surveys, arguments.looped)
            looped = (time.perf_counter() - finished) * arguments.replications / arguments.looped
            seconds[scope].update(compile=compiled - began, run=finished - compiled, loop=looped)
            if len(labels) > 1:
                columns[name] = summarise(figures)
            if name != "weak":  # there the two GMM searches may end at different optima
                ours = np.column_stack([figures[label]["slope"] for label in labels])
                worst = max(worst, abs(ours[: arguments.looped] - slopes).max())

    results = pd.DataFrame(columns)
    for title in results.index.unique(0):
        print(markdown(results.loc[title].rename_axis(title).reset_index()), end="\n\n")
    speed = pd.DataFrame(seconds).T
    speed["ratio"] = speed["loop"] / speed["run"]
    speed["ratio with compilation"] = speed["loop"] / (speed["run"] + speed["compile"])
    record(
        "two_sample.monte_carlo",
        speed.rename_axis("Seconds").reset_index(),
        title="A vmapped Monte Carlo study",
        method=METHOD,
        remarks=f"With strong proxies, the loop's slopes agree with ours to {worst:.5f}.",
        packages=["statsmodels"],
        digits=1,
    )


if __name__ == "__main__":
    main()
