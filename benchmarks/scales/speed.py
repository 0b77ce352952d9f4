"""Time to converged scales at the chapter's size, each in a new process with no cache.

python -m benchmarks.scales.speed [nuts] [gibbs] [eleven] [households]
"""

import statistics
import sys

import pandas as pd

from benchmarks.harness import PATIENCE, QUICK, REPEATS, Timed, available, record, run_cold, spread

OURS, PEER = "benchmarks.scales.ours", "benchmarks.scales.peer_numpyro"
HOUSEHOLDS, FEW = 5532, 1000
METHOD = """\
Time from a cold start to a bulk ESS of 1,000 and an R-hat of 1.01 for every scale, with the 8 types
and 4 goods of Valenzuela's chapter, which has 5,532 households. Ours also wait for the slopes,
intercepts and probabilities to meet those targets. Only the default is repeated, and ratios are to
it at the same size. NUTS has fewer households, so that it can finish, with standardised data, a
start at the moments, four parallel chains and 400 warm-up iterations; ">" marks a run that was
stopped unconverged."""


def rows_at(households: int, rivals: dict[str, Timed]) -> list[dict]:
    defaults = [run_cold(OURS, "auto", 4, households) for _ in range(REPEATS)]
    seconds = [run.seconds for run in defaults]
    rows = [
        {
            "Households": f"{households:,}",
            "Sampler": name,
            "Seconds": f"{'> ' * run.stopped}{run.seconds:.1f}",
            "Ratio": f"{'> ' * run.stopped}{run.seconds / statistics.median(seconds):.1f}",
            "Converged": "yes" if run.report.get("converged") else "no",
            "General scale, couple+1": run.report.get("general", float("nan")),
        }
        for name, run in {"Default, on cross-products": defaults[0], **rivals}.items()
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
    rows = rows_at(HOUSEHOLDS, runs)
    if "nuts" in parts and available("numpyro"):
        rows += rows_at(FEW, {"NumPyro's NUTS, row by row": run_cold(PEER, FEW, limit=PATIENCE)})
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
