"""Timing R's mice, on every core."""

import json
import os
import subprocess
from pathlib import Path

from benchmarks.harness import Timed

IN_MICE = {"normal": "norm", "binary": "logreg", "ordered": "polr", "unordered": "polyreg"}
TIMING = """Our time is that of a new process that reads a CSV file, compiles, imputes and builds \
the completed tables. mice's starts once its data are loaded, and its imputations are shared among \
a process for each core. Each ran once, to the end."""


def beside_mice(ours: Timed, path: Path, methods: dict[str, str], **setup: object) -> dict:
    """A row's figures for mice on the table at `path`. `peer_mice.R` describes the `setup`."""
    named = {name: IN_MICE.get(method, method) for name, method in methods.items()}
    options = path.with_suffix(".json")
    options.write_text(json.dumps({"methods": named, "cores": os.cpu_count(), **setup}))
    printed = subprocess.run(
        ["Rscript", Path(__file__).with_suffix(".R"), path, options],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    seconds, cpu = map(float, printed.stdout.split()[-2:])
    return {
        "mice, s": seconds,
        "Ratio": seconds / ours.seconds,
        "Ratio of CPU time": cpu / ours.report["cpu"],
    }
