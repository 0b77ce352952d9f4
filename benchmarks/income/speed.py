"""Cells of Tables 1-3, against a plain NumPy and SciPy loop over the grid.

OPENBLAS_NUM_THREADS=1 python -m benchmarks.income.speed [--loop-replications 2]
"""

import argparse
import time

import jax
import numpy as np
import pandas as pd
from scipy import linalg, optimize

from benchmarks.harness import QUICK, record
from benchmarks.income.paper import WEIGHTINGS, Design
from benchmarks.income.tables import grid_estimates
from estimators.income.quasidifferences import PAPER_GRID
from samplers.hardware import compute_on

# Like the tables, the sample has both sizes, and three short panels to each long one.
SAMPLE = [
    Design(rho, households, row, window)
    for households in (1000, 10_000)
    for rho, row, window in [
        (0.9, 1, "1-30"),
        (0.9, 3, "1-15"),
        (0.995, 5, "16-30"),
        (0.995, 1, "nonzero"),
    ]
]
METHOD = """\
Eight designs of the [replication](methods/income-replication.md), each with {replications}
replications under all three weightings, against a plain NumPy and SciPy loop over the grid, in
one run. Our times include compilation. The loop does {loop_replications} replications of each
design, must choose the same ρ, and has its time scaled up.

A plain loop forms and inverts the covariance of the moments at every grid point. On a balanced
panel with white noise and constant variances, surveyjax inverts that of levels once and maps the
inverse to each ρ. Other models form the fourth moments once, but still invert at each point."""


def plain_loop(incomes: np.ndarray) -> dict[str, float]:
    """Section 3.5 as written, with one covariance and one inverse shared by the weightings."""
    first, second = np.triu_indices(incomes.shape[1] - 1)
    distances = []
    for rho in PAPER_GRID:
        changes = incomes[:, 1:] - rho * incomes[:, :-1]
        products = changes[:, first] * changes[:, second]
        weights = linalg.inv(np.cov(products, rowvar=False) / len(incomes))
        same, adjacent = first == second, second == first + 1
        fixed, transitory = (
            np.full(len(first), (1 - rho) ** 2),
            (1 + rho**2) * same - rho * adjacent,
        )
        columns = np.column_stack([fixed, same, transitory, products.mean(axis=0)])
        scaled = (
            columns,
            linalg.cholesky(weights) @ columns,
            np.diag(weights)[:, None] ** 0.5 * columns,
        )
        distances.append([optimize.nnls(part[:, :3], part[:, 3])[1] for part in scaled])
    return dict(zip(WEIGHTINGS, PAPER_GRID[np.argmin(distances, axis=0)], strict=True))


def run(design: Design, estimate, count: int) -> tuple[list[dict[str, float]], np.ndarray]:
    """The estimates, and the wall and CPU seconds that they took."""
    rng, found, seconds = design.generator(0), [], np.zeros(2)
    for _ in range(count):
        incomes = design.incomes(rng)
        began = np.array([time.time(), time.process_time()])
        found.append(estimate(incomes))
        seconds += [time.time(), time.process_time()] - began
    return found, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--loop-replications", type=int, default=2)
    options = parser.parse_args()
    jax.config.update("jax_enable_compilation_cache", False)
    rows = []
    for design in SAMPLE[1:2] if QUICK else SAMPLE:
        with compute_on():
            ours, taken = run(design, lambda x: grid_estimates(x)[1], options.replications)
        theirs, loop = run(design, plain_loop, options.loop_replications)
        if theirs != ours[: len(theirs)]:
            raise RuntimeError(f"The loop disagrees in {design}: {theirs} against {ours}")
        rows.append(
            [f"{design.households:,}", design.window, *taken, *loop * len(ours) / len(theirs)]
        )
        print(f"done: {design}, seconds {np.round(rows[-1][2:], 1)}", flush=True)
    names = ["households", "years", "ours", "ours_cpu", "loop", "loop_cpu"]
    table = pd.DataFrame(rows, columns=names)
    table.loc[len(table)] = ["all", "", *table[names[2:]].sum()]
    shown = {
        "N": table.households,
        "Years": table.years,
        "surveyjax, s": table.ours,
        "Loop, s": table.loop,
        "Ratio": table.loop / table.ours,
        "Ratio of CPU times": table.loop_cpu / table.ours_cpu,
    }
    record(
        "income.speed",
        pd.DataFrame(shown),
        title="Quasidifferences against a loop",
        method=METHOD.format(**vars(options)),
        packages=["numpy", "scipy"],
        digits=1,
    )


if __name__ == "__main__":
    main()
