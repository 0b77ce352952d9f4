"""The multinomial probit on the detergent data, beside R's MNP: speed and posterior means.

    python -m benchmarks.choice.detergent [SWEEPS_OF_OURS SWEEPS_OF_MNP]

Both have the same prior, keep every tenth sweep, and are diagnosed by the same code. Our time is
that of a new process, compilation included; MNP's is that of its one call.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import samplers
import surveyjax as sj
from benchmarks.harness import SHARED_DATA, describe_machine, markdown, report, run_cold

BRANDS = ["All", "EraPlus", "Solo", "Surf", "Tide", "Wisk"]
CHAINS, WARMUP, THIN = 4, 2000, 10
MANUAL = {"price": -80.9} | {
    f"{brand}:Intercept": mean
    for brand, mean in zip(BRANDS[1:], [2.54, 1.72, 1.56, 2.70, 1.62], strict=True)
}


def ours(sweeps: int) -> None:
    warnings.simplefilter("ignore", sj.ConvergenceWarning)  # the length is fixed here
    fit = sj.multinomial_probit(
        SHARED_DATA / "detergent.csv",
        choice="choice",
        attributes={"price": {brand: f"{brand}Price" for brand in BRANDS}},
        base="All",
        target_ess=1e6,
        max_draws=(sweeps // CHAINS - WARMUP) // THIN,
    )
    report(table=fit.table().to_dict())


def run_mnp(sweeps: int) -> tuple[pd.DataFrame, float, str]:
    with tempfile.TemporaryDirectory() as folder:
        script, output = Path(__file__).with_name("peer_mnp.R"), Path(folder) / "draws.csv"
        command = ["Rscript", script, SHARED_DATA / "detergent.csv", sweeps, WARMUP, output]
        seconds, version = subprocess.check_output(list(map(str, command)), text=True).split()
        draws = pd.read_csv(output).drop(columns="EraPlus:EraPlus").rename(columns=our_name)
    found = samplers.diagnose(draws.to_numpy()[None])
    table = pd.DataFrame({"estimate": draws.mean(), "mcse": found.mcse, "ess_bulk": found.ess_bulk})
    return table, float(seconds), version


def our_name(name: str) -> str:
    first, _, second = name.partition(":")
    if first == "(Intercept)":
        return f"{second}:Intercept"
    return name if not second else f"var[{first}]" if first == second else f"cov[{first},{second}]"


def main(our_sweeps: int = 120_000, their_sweeps: int = 50_000) -> None:
    timed = run_cold("benchmarks.choice.detergent", "child", our_sweeps)
    mine, (theirs, seconds, version) = pd.DataFrame(timed.report["table"]), run_mnp(their_sweeps)
    speeds = pd.DataFrame(
        {
            "Program": ["surveyjax", f"MNP {version}"],
            "Sweeps": [our_sweeps, their_sweeps],
            "Seconds": [timed.seconds, seconds],
            "Smallest ESS": [mine["ess_bulk"].min(), theirs["ess_bulk"].min()],
            "Median ESS": [mine["ess_bulk"].median(), theirs["ess_bulk"].median()],
        }
    )
    print(markdown(speeds.assign(**{"Smallest a second": speeds.eval("`Smallest ESS` / Seconds")})))
    means = mine[["estimate", "sd", "mcse"]].join(theirs[["estimate", "mcse"]].add_prefix("MNP "))
    errors = (mine["mcse"] ** 2 + theirs["mcse"] ** 2) ** 0.5
    means = means.assign(
        z=(mine["estimate"] - theirs["estimate"]) / errors, manual=pd.Series(MANUAL)
    )
    print("", markdown(means.reset_index()), describe_machine(), sep="\n")


if __name__ == "__main__":
    ours(int(sys.argv[2])) if sys.argv[1:2] == ["child"] else main(*map(int, sys.argv[1:]))
