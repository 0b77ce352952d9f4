"""Time to converged scales at the chapter's size, each in a new process with no cache.

python -m benchmarks.scales.speed [nuts] [gibbs] [eleven] [households]
"""

import statistics
import sys

import pandas as pd

from benchmarks.harness import PATIENCE, QUICK, REPEATS, Timed, available, record, run_cold, spread

OURS, PEER = "benchmarks.scales.ours", "benchmarks.scales.peer_numpyro"
HOUSEHOLDS = 5532
METHOD = """\
Time from a cold start to a bulk ESS of 1,000 and an R-hat of 1.01 for every scale, with the 8 types
and 4 goods of Valenzuela's chapter, which has 5,532 households. Ours also wait for the slopes,
intercepts and probabilities to meet those targets. Only the default is repeated, and ratios are to
it. NUTS has standardised data, a start at the moments, four parallel chains and 400 warm-up
iterations. ESS/s is the smallest bulk ESS over the whole time."""


def beside_the_default(rivals: dict[str, Timed]) -> list[dict]:
    defaults = [run_cold(OURS, "auto", 4, HOUSEHOLDS) for _ in range(REPEATS)]
    seconds = [run.seconds for run in defaults]
    default = defaults[0]._replace(seconds=statistics.median(seconds))
    rows = [
        {
            "Sampler": name,
            "Seconds": f"{'> ' * run.stopped}{run.seconds:.1f}",
            "Ratio": f"{'> ' * run.stopped}{run.seconds / default.seconds:.1f}",
            "ESS/s": f"{run.report.get('ess', float('nan')) / run.seconds:.1f}",
            "Converged": "yes" if run.report.get("converged") else "no",
            "General scale, couple+1": run.report.get("general", float("nan")),
        }
        for name, run in {"Default, on cross-products": default, **rivals}.items()
    ]
    rows[0] |= {"Seconds": spread(seconds, 1), "Ratio": "1"}
    return rows


def main(parts):
    runs = {}
    if "gibbs" in parts:
        runs["The chapter's Gibbs sampler"] = run_cold(OURS, "gibbs", 4, HOUSEHOLDS)
    if "eleven" in parts:
        eleven = run_cold(OURS, "auto", 11, HOUSEHOLDS)
        runs[f"Default, with 11 goods in {eleven.report['patterns']} patterns of zeros"] = eleven
    if "nuts" in parts and available("numpyro"):
        runs["NumPyro's NUTS, row by row"] = run_cold(PEER, HOUSEHOLDS, limit=PATIENCE)
    rows = beside_the_default(runs)
    remarks = ""
    if "households" in parts:
        by_size = run_cold(OURS, "auto", 4, HOUSEHOLDS, 1, 100).report["by_size"].items()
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
