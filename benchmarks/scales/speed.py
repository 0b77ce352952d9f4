"""Time to converged scales at the chapter's size, each in a new process with no cache.

python -m benchmarks.scales.speed [nuts] [gibbs] [eleven] [households]
"""

import sys

import pandas as pd

from benchmarks.harness import describe_machine, markdown, run_cold

OURS, PEER = "benchmarks.scales.ours", "benchmarks.scales.peer_numpyro"
PATIENCE = 20  # a rival is stopped at this multiple of the default's time


def main(parts):
    default = run_cold(OURS, "hmc", 4)
    runs = {"Default (HMC on cross-products)": default}
    if "gibbs" in parts:
        runs["The chapter's Gibbs sampler"] = run_cold(OURS, "gibbs", 4)
    if "nuts" in parts:
        runs["NumPyro's NUTS, row by row"] = run_cold(PEER, limit=PATIENCE * default.seconds)
    if "eleven" in parts:
        runs["Default, eleven goods"] = run_cold(OURS, "hmc", 11)
    rows = [
        {
            "Sampler": name,
            "Seconds": f"{'over ' * run.stopped}{run.seconds:.1f}",
            "Ratio": f"{'over ' * run.stopped}{run.seconds / default.seconds:.1f}",
            "Converged": run.report.get("converged", False),
            "Least ESS of a scale": round(run.report.get("ess", 0)),
            "General scale, couple+1": run.report.get("general", float("nan")),
            "Patterns": run.report.get("patterns", ""),
        }
        for name, run in runs.items()
    ]
    print(describe_machine(["numpyro"]), markdown(pd.DataFrame(rows)), sep="\n\n", flush=True)
    if "households" in parts:
        for households, seconds in run_cold(OURS, "hmc", 4, 1, 100).report["by_size"].items():
            print(f"{int(households):,} households: {1000 * seconds:.2f} ms an iteration")


if __name__ == "__main__":
    main(sys.argv[1:] or ["nuts", "gibbs", "eleven", "households"])
