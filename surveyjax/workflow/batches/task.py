"""Doing one task, wherever it runs, and packing up what it gave."""

import dataclasses
import re
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax
import pandas as pd

import surveyjax
from samplers.devices import find_device
from surveyjax.errors import DataError, sampler_errors_as_data_errors
from surveyjax.results.base import Result
from surveyjax.results.estimates import has_converged
from surveyjax.results.inequality_table import InequalityTable
from surveyjax.workflow.batches.plan import Shared, Task, takes
from surveyjax.workflow.batches.rows import estimates_of, is_numbers
from surveyjax.workflow.steps.config import replace_leaves
from surveyjax.workflow.steps.linking import resolved
from surveyjax.workflow.steps.writing import AnyFigure, write_value

Fetch = Callable[[str], Any]
UNCONVERGED = ("ConvergenceWarning", "IterationLimitWarning")  # ours, and other libraries'


@dataclass(frozen=True)
class Outcome:
    """What a task gave. `files` travel as bytes, so that workers need not see the output folder."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    converged: bool = False
    warnings: list[str] = field(default_factory=list)
    seconds: float = float("nan")
    error: str | None = None
    files: dict[str, bytes] = field(default_factory=dict)
    version: str = field(default_factory=lambda: surveyjax.__version__)


def perform(fetch: Fetch, task: Task, device: str | None) -> Outcome:
    """The task's outcome, also if it fails. `fetch` gives a new copy of a shared value."""
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        with TemporaryDirectory() as inputs, TemporaryDirectory() as outputs:
            values, folder = dict[str, object](), Path(outputs)
            try:
                for source, value in _run(fetch, task, device, Path(inputs), folder):
                    values[source] = value
                    is_own_table = task.function and isinstance(value, InequalityTable)
                    # At once, before a later step can fail.
                    if (
                        task.save
                        and isinstance(value, Result | InequalityTable)
                        and not is_own_table
                    ):
                        value.save(folder / f"{source}.nc", overwrite=True)
                outcome = _packed(task, values, folder)
            except (Exception, SystemExit) as error:
                kind = "" if isinstance(error, DataError) else f"{type(error).__name__}: "
                files = _files(folder) | {"traceback.txt": traceback.format_exc().encode()}
                outcome = Outcome(error=f"{kind}{error}", files=files)
    # A user's function may return only the numbers of a fit that did not converge.
    fell_short = task.function and any(each.category.__name__ in UNCONVERGED for each in caught)
    messages = (" ".join(f"{each.category.__name__}: {each.message}".split()) for each in caught)
    return dataclasses.replace(
        outcome,
        converged=outcome.converged and not fell_short,
        warnings=list(dict.fromkeys(messages)),
        seconds=time.perf_counter() - began,
    )


def _run(
    fetch: Fetch, task: Task, device: str | None, inputs: Path, outputs: Path
) -> Iterator[tuple[str, object]]:
    """The value of each step and call, with the name of its source."""

    def opened(leaf: object) -> Any:
        if not isinstance(leaf, Shared):
            return leaf
        if leaf.file_name is None:
            return fetch(leaf.key)
        path = inputs / f"{leaf.key}-{leaf.file_name}"
        path.write_bytes(fetch(leaf.key))
        return path

    def call(function: Callable[..., Any], arguments: dict[str, Any]) -> Any:
        hardware = {"device": device} if device and takes(function, "device") else {}
        return function(**hardware | replace_leaves(arguments, opened))

    with sampler_errors_as_data_errors():
        placed = jax.default_device(find_device(device)) if device else nullcontext()
    with placed, jax.enable_x64(task.x64):
        values: dict[str, object] = {}
        for step in task.steps:
            arguments = (
                step.arguments if task.function else resolved(step.arguments, values, outputs)
            )
            if isinstance(folder := arguments.get("checkpoint"), str):  # one for each fit
                Path(folder).mkdir(parents=True, exist_ok=True)
                arguments = arguments | {"checkpoint": Path(folder) / f"{task.id}{step.name}"}
            if task.function:
                yield from _sources(call(opened(task.function), arguments)).items()
                return
            name = step.name or step.job.__name__
            values[name] = result = call(step.job, arguments)
            yield name, result
            for method in step.calls:
                name = f"{step.name}.{method.name}".lstrip(".")
                arguments = resolved(method.arguments, values, outputs)
                values[name] = call(getattr(result, method.method), arguments)
                yield name, values[name]


def _sources(returned: object) -> dict[str, object]:
    sources = {"result": returned}
    if isinstance(returned, Mapping) and not is_numbers(returned):
        sources = dict(returned)
    for name, value in sources.items():
        if not isinstance(name, str) or not re.fullmatch(r"[\w-]+", name):
            raise DataError(f"The function's key {name!r} must be of letters, digits, - and _.")
        is_file = isinstance(value, pd.DataFrame | AnyFigure)
        if not is_file and estimates_of(value) is None:
            raise DataError(
                f"The function returned a {type(value).__name__} as its {name}. Return a fit, a "
                "number, a Series, a DataFrame, a figure, or a dict of those."
            )
    return sources


def _packed(task: Task, values: dict[str, object], folder: Path) -> Outcome:
    # Data that only feed a later step can be read or simulated again.
    feeding = {
        step.name for step in task.steps[:-1] if re.match("read|simulate_", step.job.__name__)
    }
    rows: list[dict[str, Any]] = []
    for source, value in values.items():
        if source in feeding:
            continue
        if (table := estimates_of(value)) is not None:
            table = table.rename(columns={"source": "source_", "task": "task_"})
            rows += [row | {"source": source} for row in table.to_dict("records")]
        if task.save and not isinstance(value, Result):
            write_value(value, folder, source)
    files = _files(folder)
    if not rows and not files:
        raise DataError(
            "The task gave nothing to keep: a table enters the results only if it has a column "
            "named estimate. Return one, or pass save=True."
        )
    converged = all(map(has_converged, values.values())) and all(
        row.get("converged", True) for row in rows
    )
    return Outcome(rows, converged, files=files)


def _files(folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
