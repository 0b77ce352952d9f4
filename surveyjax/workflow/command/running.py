"""`surveyjax run`: a config's steps in order, each written out as it ends."""

import hashlib
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from surveyjax.errors import DataError, listing
from surveyjax.io.write.summary import NotedTable
from surveyjax.results.estimates import has_converged
from surveyjax.results.table import Table
from surveyjax.workflow.command.report import RunReport
from surveyjax.workflow.steps.config import Step, read_config
from surveyjax.workflow.steps.linking import check_steps, resolved
from surveyjax.workflow.steps.writing import UNFINISHED, prepare_folder, write_text, write_value


def run_config(config: Path, output: Path, overwrite: bool) -> bool:
    """Whether every fit converged."""
    steps = read_config(config)
    check_steps(steps)
    try:
        report = RunReport(config, steps)
    except OSError as error:
        raise DataError(f"{error.filename} cannot be opened: {error.strerror}.") from None
    # A run that was cut short may be repeated as it stands, so that its checkpoints resume.
    mark, stamp = output / UNFINISHED, hashlib.sha256(repr(report.inputs).encode()).hexdigest()
    with suppress(OSError):
        overwrite = overwrite or mark.read_bytes().strip() == stamp.encode()
    for folder in dict.fromkeys([output, *(output / step.name for step in steps)]):
        prepare_folder(folder, overwrite or folder != output)
    (output / "report.html").unlink(missing_ok=True)  # it would pass for this run's
    write_text(stamp, mark)
    before = _files_in(output)
    earlier: dict[str, Any] = {}
    try:
        for step in steps:
            _run_step(step, output / step.name, earlier, report)
    except (DataError, KeyboardInterrupt) as error:
        if earlier:
            with suppress(DataError):
                cause = str(error) or "it was interrupted."
                write_text(
                    report.page(all(map(has_converged, earlier.values())), cause),
                    output / "report.html",
                )
        raise
    write_text(report.page(all(map(has_converged, earlier.values()))), output / "report.html")
    mark.unlink(missing_ok=True)
    if stale := sorted(name for name, _ in before & _files_in(output)):
        print(f"Left from before, and not this run's: {listing(stale, most=12)}", file=sys.stderr)
    print(f"Results are in {output}; open {output / 'report.html'}")
    return all(map(has_converged, earlier.values()))


def _files_in(folder: Path) -> set[tuple[str, int]]:
    files = (path for path in folder.rglob("*") if path.is_file())
    return {(str(path.relative_to(folder)), path.stat().st_mtime_ns) for path in files}


def _run_step(step: Step, folder: Path, earlier: dict[str, Any], report: RunReport) -> None:
    def keep(value: Any, name: str = "", households: int = 0) -> None:
        write_value(value, folder, name or ("import" if isinstance(value, str) else ""))
        if isinstance(value, NotedTable | Table) or hasattr(type(value), "summary"):
            print(repr(value), end="\n\n")
        shown = folder / f"{name}.png" if hasattr(value, "savefig") else value
        report.add(step, shown, name, households)

    result = earlier[step.name] = step.job(**resolved(step.arguments, earlier, folder))
    if hasattr(type(result), "save"):  # first, so that no later fault loses the fit
        result.save(folder / "result.nc", overwrite=True)
    keep(result)
    nobs = getattr(result, "nobs", None)
    households = nobs if isinstance(nobs, int) and nobs else sys.maxsize
    for call in step.calls:
        value = getattr(result, call.method)(**resolved(call.arguments, earlier, folder))
        earlier[f"{step.name}.{call.name}"] = value
        keep(value, call.name, 0 if "data" in call.arguments else households)
    if hasattr(type(result), "summary") and all(call.method != "plot" for call in step.calls):
        keep(result.plot(), "plot")
