"""`surveyjax batch`: a config whose `[batch]` table holds the options of `surveyjax.batch`."""

import contextlib
import inspect
import warnings
from pathlib import Path

from surveyjax.errors import DataError, SurveyWarning, suggest
from surveyjax.workflow.batches.api import batch
from surveyjax.workflow.batches.result import Batch
from surveyjax.workflow.steps.config import read_toml


def run_sweep(path: Path, output: Path | None, workers: int | None, scheduler: str | None) -> Batch:
    """Run the config's batch and print its summary. `workers` replaces the config's."""
    config = read_toml(path)
    options = config.pop("batch", None)
    if not isinstance(options, dict):
        raise DataError(f"{path} needs a [batch] table. For one job alone, use `surveyjax run`.")
    known = list(inspect.signature(batch).parameters)[2:]
    for key in options:
        if key in ("output", "scheduler"):  # someone else's config must not choose where data go
            raise DataError(f"{key} is not a key of a config. Pass --{key} to the command.")
        if key not in known:
            raise DataError(
                f"[batch] has no key {key!r}. {suggest(key, known)} Keys of the job go above the "
                "first [table]."
            )
    options["output"] = (output or Path(f"{path.stem}-results")).absolute()
    if workers is not None:
        options["workers"] = workers
    if scheduler is not None:
        is_file = scheduler.endswith(".json")
        options["scheduler"] = Path(scheduler).expanduser().absolute() if is_file else scheduler
    job = config.pop("steps") if "steps" in config else config.pop("job", None)
    # Paths are relative to the config, and the summary repeats the batch's warnings.
    with contextlib.chdir(path.parent), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"[\d,]+ of [\d,]+ tasks", SurveyWarning)
        done = batch(job, config, **options)
    print(done)
    return done
