"""Time to converged scales at the chapter's size, each in a new process with no cache.

python -m benchmarks.scales.speed [nuts] [gibbs] [eleven] [households]
"""

import statistics
import sys

import pandas as pd

from benchmarks.harness import PATIENCE, QUICK, REPEATS, available, record, run_cold, spread

OURS, PEER = "benchmarks.scales.ours", "benchmarks.scales.peer_numpyro"
METHOD = """\
Time from a cold start to a bulk ESS of 1,000 and an R-hat of 1.01 for every scale, at the size of
Valenzuela's chapter (5,532 households, 8 types, 4 goods). Ours also wait for the slopes, intercepts
and probabilities to meet those targets. Only the default is repeated. NUTS has standardised data, a
start at the moments, four parallel chains and 400 warm-up iterations; ">" marks a run that was
stopped unconverged."""


def main(parts):
    defaults = [run_cold(OURS, "auto", 4) for _ in range(REPEATS)]
    seconds = statistics.median(run.seconds for run in defaults)
    runs = {"Default, on cross-products": defaults[0]}
    if "gibbs" in parts:
        runs["The chapter's Gibbs sampler"] = run_cold(OURS, "gibbs", 4)
    if "nuts" in parts and available("numpyro"):
        runs["NumPyro's NUTS, row by row"] = run_cold(PEER, limit=PATIENCE)
    if "eleven" in parts:
        eleven = run_cold(OURS, "auto", 11)
        runs[f"Default, with 11 goods in {eleven.report['patterns']} patterns of zeros"] = eleven
    rows = [
        {
            "Sampler": name,
            "Seconds": f"{'> ' * run.stopped}{run.seconds:.1f}",
            "Ratio": f"{'> ' * run.stopped}{run.seconds / seconds:.1f}",
            "Converged": "yes" if run.report.get("converged") else "no",
            "General scale, couple+1": run.report.get("general", float("nan")),
        }
        for name, run in runs.items()
    ]
    rows[0] |= {"Seconds": spread([run.seconds for run in defaults], 1), "Ratio": "1"}
    remarks = ""
    if "households" in parts:
        by_size = run_cold(OURS, "auto", 4, 1, 100).report["by_size"].items()
        costs = [f"{1000 * each:.2f} ms with {int(size):,} households" for size, each in by_size]
        remarks = f"Once compiled, an iteration of the default takes {', and '.join(costs)}."
    record(
        "scales.speed",
        pd.DataFrame(rows),
        title="Equivalence scales against Gibbs and NUTS",
        method=METHOD,
        remarks=remarks,
        packages=["numpyro"],
        digits=3,
    )


if __name__ == "__main__":
    main(sys.argv[1:] or ([] if QUICK else ["nuts", "gibbs", "eleven", "households"]))
