"""Handing two surveys to a contender in a new process, and reading its answer.

microimpute and svy-sae need Python 3.12, and svy-sae an older svy than the other benchmarks use. So
the peers have an environment of their own, whose Python `BENCHMARK_PEERS` names.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from benchmarks.harness import Timed, run_cold

PEERS_PYTHON = os.environ.get("BENCHMARK_PEERS")
INSTALL = "pip install microimpute svy-sae quantile-forest scikit-learn pyarrow"


def have_peers() -> bool:
    if not PEERS_PYTHON:
        print(f"skipped: the peers. In Python 3.12, {INSTALL}; set BENCHMARK_PEERS to that Python.")
    return bool(PEERS_PYTHON)


@contextmanager
def written(donor: pd.DataFrame, recipient: pd.DataFrame) -> Iterator[Path]:
    """A folder with both surveys, the recipient without its outcome."""
    with tempfile.TemporaryDirectory() as scratch:
        donor.to_parquet(Path(scratch) / "donor.parquet", index=False)
        recipient.drop(columns="per_head").to_parquet(
            Path(scratch) / "recipient.parquet", index=False
        )
        yield Path(scratch)


def ask_peer(folder: Path, name: str) -> tuple[pd.DataFrame, Timed]:
    run = run_cold("benchmarks.covariate_imputation.peers", folder, name, python=PEERS_PYTHON)
    return pd.read_parquet(folder / "answer.parquet"), run
