"""`surveyjax run`: a config's steps in order, each written out as it ends."""

import hashlib
import sys
from contextlib import suppress
from pathlib import Path

import pandas as pd

from surveyjax.errors import DataError, listing
from surveyjax.io.write.atomic import write_text
from surveyjax.io.write.summary import NotedData, NotedTable
from surveyjax.results.base import Result
from surveyjax.results.comparison import Comparison
from surveyjax.results.estimates import has_converged
from surveyjax.results.inequality_table import InequalityTable
from surveyjax.results.table import Table
from surveyjax.workflow.command.report import RunReport
from surveyjax.workflow.steps.config import Step, read_config
from surveyjax.workflow.steps.linking import check_steps, resolved
from surveyjax.workflow.steps.writing import (
    UNFINISHED,
    AnyFigure,
    is_bookkeeping,
    prepare_folder,
    reserved,
    write_value,
)


def run_config(config: Path, output: Path, overwrite: bool) -> bool:
    """Run the config, and say whether every fit converged."""
    steps = read_config(config)
    check_steps(steps)
    try:
        report = RunReport(config, steps)
    except OSError as error:
        raise DataError(f"{error.filename} cannot be opened: {error.strerror}.") from None
    with reserved(output):
        return _run_steps(steps, report, output, overwrite)


def _run_steps(steps: list[Step], report: RunReport, output: Path, overwrite: bool) -> bool:
    # A run that was cut short may be repeated as it stands, so that its checkpoints resume.
    mark, stamp = output / UNFINISHED, hashlib.sha256(repr(report.inputs).encode()).hexdigest()
    with suppress(OSError):
        overwrite = overwrite or mark.read_bytes().strip() == stamp.encode()
    if not overwrite and _files_in(output):
        raise DataError(f"{output} already holds files. Pass --overwrite, or another --output.")
    for step in steps:
        prepare_folder(output / step.name)
    (output / "report.html").unlink(missing_ok=True)  # it would pass for this run's
    write_text(stamp, mark)
    before = _files_in(output)
    earlier: dict[str, object] = {}

    def write_report(stopped: str | None = None) -> bool:
        converged = all(map(has_converged, earlier.values()))
        write_text(report.page(converged, stopped), output / "report.html")
        return converged

    try:
        for step in steps:
            _run_step(step, output / step.name, earlier, report)
    except (DataError, KeyboardInterrupt) as error:
        if earlier:
            with suppress(DataError):
                write_report(str(error) or "it was interrupted.")
        raise
    converged = write_report()
    mark.unlink(missing_ok=True)
    if stale := sorted(name for name, _ in before & _files_in(output)):
        print(f"Left from before, and not this run's: {listing(stale, most=12)}", file=sys.stderr)
    print(f"Results are in {output}; open {output / 'report.html'}")
    return converged


def _files_in(folder: Path) -> set[tuple[str, int]]:
    files = (path for path in folder.rglob("*") if path.is_file() and not is_bookkeeping(path))
    return {(str(path.relative_to(folder)), path.stat().st_mtime_ns) for path in files}


def _run_step(step: Step, folder: Path, earlier: dict[str, object], report: RunReport) -> None:
    def keep(value: object, name: str = "", households: int = 0) -> None:
        write_value(value, folder, name or ("import" if isinstance(value, str) else ""))
        is_shown = isinstance(value, NotedTable | Table | Result | Comparison)
        if is_shown and not isinstance(value, NotedData):
            print(repr(value), end="\n\n")
        elif isinstance(value, pd.Series) and value.name == "wald":
            print(name, value.to_string(), sep="\n", end="\n\n")
        shown = folder / f"{name}.png" if isinstance(value, AnyFigure) else value
        report.add(step, shown, name, households)

    result = earlier[step.name] = step.job(**resolved(step.arguments, earlier, folder))
    if is_fit := isinstance(result, Result | Comparison | InequalityTable):
        result.save(folder / "result.nc", overwrite=True)  # first, so that no later fault loses it
    keep(result)
    households = result.nobs if isinstance(result, Result) and result.nobs else sys.maxsize
    for call in step.calls:
        value = getattr(result, call.method)(**resolved(call.arguments, earlier, folder))
        earlier[f"{step.name}.{call.name}"] = value
        keep(value, call.name, 0 if "data" in call.arguments else households)
    if is_fit and all(call.method != "plot" for call in step.calls):
        keep(result.plot(), "plot")
