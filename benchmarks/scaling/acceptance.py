"""The acceptance rate at which the random walk and MALA are most efficient.

python -m benchmarks.scaling.acceptance
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.polynomial import Polynomial
from scipy.special import ndtri

from benchmarks.harness import QUICK, record
from benchmarks.scaling.targets import independent
from benchmarks.scaling.walks import POWERS, Walker
from samplers.hardware import compute_on

SAMPLERS = {"Random walk": ("rwmh", 0.234), "MALA": ("mala", 0.574)}
DIMENSIONS, NUMBERS_A_WALK = ((50,), 10_000) if QUICK else ((10, 100, 1000), 600_000)
RATES = np.array([0.03, 0.06, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.55, 0.6, 0.7, 0.8, 0.9, 0.95])
NEAR_THE_TOP, RESAMPLES = 0.65, 400

METHOD = """\
The mean squared jump on independent normals at 15 step sizes, each from the same 32 starts in
equilibrium. The peak is that of a cubic through the points near the top, and its 95% interval comes
from resampling the starts. The theory is the limit in high dimensions, which the lines in the
figure show."""


def curve(sampler: str, best: float, dimension: int, numbers: int) -> np.ndarray:
    """Acceptance rates and jumps, with axes (which of the two, step size, start)."""
    walker = Walker(independent(dimension), sampler, False, numbers)
    steps = walker.step * (ndtri(RATES / 2) / ndtri(best / 2)) ** (1 / POWERS[sampler])
    found = []
    for walker.step in steps:
        jumps = walker.jumps()
        found.append([jumps.acceptance, jumps.relative])
    return np.swapaxes(found, 0, 1)


def peak(rates: np.ndarray, jumps: np.ndarray) -> float:
    near = jumps > NEAR_THE_TOP * jumps.max()
    grid = np.linspace(rates[near].min(), rates[near].max(), 1000)
    # In the root of the rate, both samplers' curves are close to cubics.
    return grid[Polynomial.fit(np.sqrt(rates[near]), jumps[near], 3)(np.sqrt(grid)).argmax()]


def main() -> None:
    rng, rows = np.random.default_rng(0), []
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (name, (sampler, best)) in zip(
        figure.subplots(1, 2, sharey=True), SAMPLERS.items(), strict=True
    ):
        row = {"Sampler": name, "Theory": f"{best}"}
        for dimension in DIMENSIONS:
            with compute_on():
                found = curve(sampler, best, dimension, NUMBERS_A_WALK)
            picks = rng.integers(found.shape[2], size=(RESAMPLES, found.shape[2]))
            peaks = [peak(*found[..., pick].mean(axis=2)) for pick in picks]
            (low, high), (rates, jumps) = np.quantile(peaks, [0.025, 0.975]), found.mean(axis=2)
            label = f"{dimension:,} dimensions"
            row[label] = f"{peak(rates, jumps):.3f} ({low:.3f}–{high:.3f})"
            axes.plot(rates, jumps / jumps.max(), "o", markersize=4, label=label)
        rates = np.linspace(0.001, 0.999, 300)
        limit = rates * (-ndtri(rates / 2)) ** (2 / POWERS[sampler])
        axes.plot(rates, limit / limit.max(), color="0.4", linewidth=1, label="Limit", zorder=0)
        axes.axvline(best, color="0.7", linestyle=":")
        axes.set(title=name, xlabel="Acceptance rate", ylabel="Squared jump over its largest")
        axes.label_outer()
        rows.append(row)
    axes.legend(fontsize="small", loc="lower center")
    title = "Efficiency against acceptance rate"
    table = pd.DataFrame(rows)
    record("scaling.acceptance", table, title=title, method=METHOD, figure=figure, timed=False)


if __name__ == "__main__":
    main()
