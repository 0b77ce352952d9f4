"""Time to converge beside NumPyro and nutpie.

    python -m benchmarks.imputation.speed [default] [paper] [joint]

Converged means R-hat <= 1.01 and bulk ESS >= 1,000 for every global parameter, over four chains.
Each contender runs alone in a new process. Ours starts from CSV files and formulas; the peers are
handed finished arrays, and their convergence checks are not counted.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import surveyjax as sj
from benchmarks.harness import PATIENCE, QUICK, REPEATS, available, record, run_cold
from surveyjax.data.design import NO_DESIGN
from surveyjax.data.two_surveys import Pair, Roles, TwoSurveys, open_surveys
from surveyjax.jobs.imputation.standardising import standardise
from surveyjax.log import Log

OURS = "benchmarks.imputation.ours"
PEERS = {
    "NumPyro": "benchmarks.imputation.peer_numpyro",
    "nutpie": "benchmarks.imputation.peer_nutpie",
}
ROWS, FEW_ROWS = (8600, 15_500), (172, 310)


def write_inputs(folder: Path, design: str, rows: tuple[int, int]) -> None:
    surveys = sj.simulate_surveys(design=design, donor_rows=rows[0], recipient_rows=rows[1])
    surveys.donor.to_csv(folder / "donor.csv", index=False)
    surveys.recipient.to_csv(folder / "recipient.csv", index=False)
    (folder / "controls.txt").write_text(surveys.controls)
    tables, designs = Pair(surveys.donor, surveys.recipient), Pair(NO_DESIGN, NO_DESIGN)
    roles = Roles.of(["log(ndur)"], "log(food)", surveys.controls, "log(income)")
    prepared = TwoSurveys.of(open_surveys(tables, None, designs, None, Log()), roles)
    data = standardise(prepared, Log())
    np.savez(
        folder / "arrays.npz",
        donor=data.donor.values,
        recipient=data.recipient.values,
        embedding=data.embedding,
        slope_units=data.units.proxy_scale[0] / data.units.outcome_scale,
        donor_controls=prepared.donor.controls.matrix,
        recipient_controls=prepared.recipient.controls.matrix,
        donor_food=prepared.donor.proxies.matrix[:, 0],
        recipient_food=prepared.recipient.proxies.matrix[:, 0],
        outcome=prepared.outcome,
    )


def row(name, cold, sampling=None, ours=None, stopped=False, slope=None) -> dict:
    def cells(seconds, own):
        if seconds is None:
            return "", ""
        bound = "> " * stopped
        return f"{bound}{seconds:.2f}", f"{bound}{seconds / own:.1f}×" if own else ""

    figures = [*cells(cold, ours and ours[0]), *cells(sampling, ours and ours[1])]
    columns = ["Contender", "Cold, s", "Cold ratio", "Sampling, s", "Sampling ratio", "Mean of γ"]
    line = dict(
        zip(columns, [name, *figures, "" if slope is None else f"{slope:.4f}"], strict=True)
    )
    print(line, file=sys.stderr, flush=True)
    return line


def time_ours(folder: Path, variant: str) -> tuple[tuple[float, float], dict]:
    runs = [run_cold(OURS, folder, variant) for _ in range(REPEATS)]
    cold = [run.seconds - run.report["uncounted"] for run in runs]
    times = float(np.median(cold)), float(np.median([run.report["sampling"] for run in runs]))
    name = f"surveyjax (median of {REPEATS}; cold {min(cold):.1f}–{max(cold):.1f} s)"
    return times, row(name, *times, slope=runs[0].report["slope"])


def time_peers(folder: Path, form: str, ours: tuple[float, float]) -> list[dict]:
    rows = []
    for name, module in PEERS.items():
        if not available(name.lower()):
            continue
        run = run_cold(module, folder, form, limit=PATIENCE)
        label, found = f"{name}, {form}", run.report
        if run.stopped:
            rows.append(row(label, run.seconds, None, ours, stopped=True))
        else:
            cold = run.seconds - found["uncounted"]
            rows.append(row(label, cold, found["sampling"], ours, slope=found["slope"]))
    return rows


def default_model(folder: Path) -> list[dict]:
    write_inputs(folder, "default", ROWS)
    ours, first = time_ours(folder, "default")
    forms = ["cross-products"] if QUICK else ["orthonormal", "cross-products"]
    return [first, *(line for form in forms for line in time_peers(folder, form, ours))]


def paper_model(folder: Path) -> list[dict]:
    write_inputs(folder, "smith-tonetti", FEW_ROWS)
    ours, first = time_ours(folder, "paper")
    return [first, *time_peers(folder, "joint", ours)]


def joint_kernels(folder: Path) -> list[dict]:
    write_inputs(folder, "smith-tonetti", FEW_ROWS)
    kernels = {"Standardised HMC": "joint-hmc", "The paper's diagonal MALA": "joint-diagonal"}
    rows, ours = [], None
    for name, variant in kernels.items():
        found = run_cold(OURS, folder, variant).report
        line = row(name, None, found["sampling"], ours, not found["converged"], found["slope"])
        rows.append(
            line | {"Largest R-hat": found["r_hat"], "Smallest ESS": f"{found['ess']:,.0f}"}
        )
        ours = ours or (None, found["sampling"])
    return rows


CONVERGED = """Converged means R-hat ≤ 1.01 and bulk ESS ≥ 1,000 for every global parameter, over
four chains, with 8,600 and 15,500 rows and 24 controls. *Cold* is a new process, with imports and
compilation; *sampling* leaves both out, and for us includes the mode and the convergence checks.
Ratios are the rival's time over ours."""
PARTS = {
    "default": (
        default_model,
        "The default imputation",
        f"""{CONVERGED} We start from CSV files.
The peers are handed finished arrays, and run NUTS on
the same posterior, with the latent values integrated out by hand. How fast they are depends on how
much of our method they are given: rows in our orthonormal basis, or that basis and our
cross-products.""",
    ),
    "paper": (
        paper_model,
        "The model of Smith and Tonetti",
        "As for the default imputation, with a fiftieth of the rows so that a peer can finish. "
        "They sample the model's joint form, with the controls whitened and the slope centred. "
        "NumPyro compiles again each time that its run is extended, which is most of its cold "
        "time.",
    ),
    "joint": (
        joint_kernels,
        "The joint path's kernels",
        "Time to converge on the model of Smith and Tonetti (2014), without compilation, at a "
        "fiftieth of its rows. The diagonal MALA is stopped after 500,000 iterations of each "
        'chain. ">" marks a bound: chains that have not met give no estimate of effective draws a '
        "second.",
    ),
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        measure, title, method = PARTS[part]
        with tempfile.TemporaryDirectory() as scratch:
            table = pd.DataFrame(measure(Path(scratch)))
        table = table.loc[:, (table != "").any()]
        packages = [] if part == "joint" or QUICK else ["numpyro", "pymc", "nutpie"]
        record(f"imputation.{part}", table, title=title, method=method, packages=packages)
