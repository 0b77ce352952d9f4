"""The cost of each sampler in 10 to 25,000 dimensions, and the exponents fitted to it.

python -m benchmarks.scaling.dimension
"""

import sys

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from benchmarks.harness import QUICK, record
from benchmarks.scaling import targets
from benchmarks.scaling.walks import Walker
from samplers.hardware import compute_on

DIMENSIONS = (10, 50, 250) if QUICK else (10, 50, 250, 1000, 5000, 25_000)
TARGETS = {
    "Independent": (targets.independent, DIMENSIONS),
    "Badly scaled": (targets.badly_scaled, DIMENSIONS[: 0 if QUICK else None]),
    "Skewed": (targets.skewed, DIMENSIONS[: 0 if QUICK else None]),
    "Imputation": (targets.imputation, DIMENSIONS[1 : 2 if QUICK else None]),
}
SAMPLERS = {
    "Random walk": ("rwmh", False),
    "MALA": ("mala", False),
    "Preconditioned MALA": ("mala", True),
    "Gaussian-invariant MALA": ("gimala", True),
    "NUTS": ("nuts", True),
}
THEORY = {"rwmh": "1", "mala": "1/3", "gimala": "0 if normal, else 1/3", "nuts": "1/4"}
NUMBERS_A_WALK, SECONDS_FOR_CHAINS = (20_000, 0.2) if QUICK else (400_000, 2.0)

EXPONENTS = """\
Every chain starts in equilibrium and is tuned to its sampler's usual acceptance rate, or for
Gaussian-invariant MALA to the step that moves furthest. *Cost* is the
number of evaluations of the gradient (of the density, for the random walk) that an iteration takes,
over the mean squared jump of the slowest quantity in units of its variance. The exponent is the
slope of log cost on log dimension, with a 95% interval from the scatter about the line.

- **Independent:** standard normals.
- **Badly scaled:** normals whose SDs take ten values from 0.1 to 10. The preconditioner is the SDs.
- **Skewed:** logs of independent gamma variables of shape 10, whitened at the mode.
- **Imputation:** the joint posterior of `impute` without controls: 8 globals, a latent value for
  each recipient, and as many donors. The globals start at draws of the collapsed path, and the
  latent values at exact conditional draws. The preconditioner is `standardised`.

The random walk and MALA have no preconditioner, and the others have one. The theory is the limit
for independent coordinates; that of NUTS is for Hamiltonian trajectories of a fixed length. NUTS
doubles its trajectories, so its cost rises in steps and its intervals are wide."""
EFFICIENCY = """\
The same runs, one chain at a time, for the slowest quantity. The autocorrelation time τ comes from
four chains with a bulk ESS of at least 400 and an R-hat of at most 1.05. Where chains that long did
not fit in a few seconds, no ESS is estimated, and "≥" and "≤" mark the bound that the jumps set for
any reversible chain: τ ≥ 4 / jump − 1. Times leave out compilation, and the range of an iteration's
time is the middle half of 32 walks. *First call* is mostly compilation, which samplers and targets
of one shape share."""


def measure(target: str, case: targets.Case, name: str) -> dict:
    walker = Walker(case, *SAMPLERS[name], NUMBERS_A_WALK)
    walker.tune()
    jumps = walker.jumps()
    tau = walker.autocorrelation_time(jumps, SECONDS_FOR_CHAINS)
    row = {
        "target": target,
        "sampler": name,
        "dimension": len(case.sd),
        "acceptance": jumps.acceptance.mean(),
        "jump": jumps.relative.mean(),
        "cost": jumps.evaluations.mean() / jumps.relative.mean(),
        "error": stats.sem(jumps.relative) / jumps.relative.mean(),
        "evaluations": jumps.evaluations.mean(),
        "tau": tau or jumps.autocorrelation_time,
        "is_bound": tau is None,
        "seconds": np.quantile(jumps.seconds, [0.5, 0.25, 0.75]),
        "first_call": walker.first_call_seconds,
    }
    print(*row.values(), file=sys.stderr, flush=True)
    return row


def exponent(dimensions: np.ndarray, costs: np.ndarray) -> tuple[float, float, float]:
    """The slope in logs, with its 95% interval."""
    line = stats.linregress(np.log(dimensions), np.log(costs))
    margin = stats.t.ppf(0.975, len(costs) - 2) * line.stderr
    return line.slope, line.slope - margin, line.slope + margin


def exponent_table(runs: pd.DataFrame) -> pd.DataFrame:
    table = pd.DataFrame({"Theory": [THEORY[kind] for kind, _ in SAMPLERS.values()]}, [*SAMPLERS])
    for (target, name), own in runs.groupby(["target", "sampler"], sort=False):
        if len(own) > 2:
            found = exponent(own["dimension"].to_numpy(), own["cost"].to_numpy())
            table.loc[name, target] = "{:.2f} ({:.2f}–{:.2f})".format(*found)
    return table.rename_axis("Sampler").reset_index()


def efficiency_table(runs: pd.DataFrame) -> pd.DataFrame:
    def figure(value: float) -> str:
        rounded = float(f"{value:.2g}")
        return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:.2g}"

    smallest = runs.groupby("target")["dimension"].transform("min")
    shown = runs[(runs["dimension"] == smallest) | runs["dimension"].isin([1000, 25_000])]
    shown = shown[(shown["target"] != "Independent") | (shown["sampler"] != "Preconditioned MALA")]
    return pd.DataFrame(
        {
            "Target": run.target,
            "Dimension": f"{run.dimension:,}",
            "Sampler": run.sampler,
            "Accepts": run.acceptance,
            "Jump": figure(run.jump),
            "τ": "≥ " * run.is_bound + figure(run.tau),
            "ESS a gradient": "≤ " * run.is_bound + figure(1 / run.tau / run.evaluations),
            "ESS a second": "≤ " * run.is_bound + figure(1 / run.tau / run.seconds[0]),
            "Iteration, µs": "{} ({}–{})".format(*map(figure, 1e6 * run.seconds)),
            "First call, s": f"{run.first_call:.1f}",
        }
        for run in shown.itertuples()
    )


def plot(runs: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    panels = figure.subplots(1, len(TARGETS), sharex=True, sharey=True)
    for axes, target in zip(panels, TARGETS, strict=True):
        for name, style in zip(SAMPLERS, ["o-", "s-", "x--", "d-", "^-"], strict=True):
            own = runs[(runs["target"] == target) & (runs["sampler"] == name)]
            margin = 1.96 * own["error"] * own["cost"]
            axes.errorbar(
                own["dimension"], own["cost"], margin, fmt=style, markersize=5, label=name
            )
        axes.set(xscale="log", yscale="log", title=target, xlabel="Dimension")
        axes.grid(color="0.9")
    panels[0].set_ylabel("Evaluations for a unit of squared jump")
    panels[0].legend(fontsize="small")
    return figure


def main() -> None:
    rows = []
    with compute_on():
        for target, (make, dimensions) in TARGETS.items():
            for case in map(make, dimensions):
                names = list(SAMPLERS)[: -1 if QUICK and rows else None]  # NUTS compiles slowly
                rows += [measure(target, case, name) for name in names]
    runs = pd.DataFrame(rows)
    record(
        "scaling.exponents",
        exponent_table(runs),
        title="Cost against dimension",
        method=EXPONENTS,
        packages=["blackjax"],
        figure=plot(runs),
    )
    record(
        "scaling.efficiency",
        efficiency_table(runs),
        title="Effective draws by gradient and by second",
        method=EFFICIENCY,
        packages=["blackjax"],
    )


if __name__ == "__main__":
    main()
