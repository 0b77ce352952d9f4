"""From a job and a grid to tasks, each of which holds all that decides its result."""

import dataclasses
import inspect
import os
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeGuard, TypeVar

import jax
import numpy as np
import pandas as pd

import surveyjax
from surveyjax.data.design import Design, is_design
from surveyjax.data.groups import Key
from surveyjax.errors import DataError
from surveyjax.io.read import as_frame
from surveyjax.validate import require_count
from surveyjax.workflow.batches.fingerprints import fingerprint
from surveyjax.workflow.batches.grid import as_python, cells
from surveyjax.workflow.batches.groups import choose_tables, split_table
from surveyjax.workflow.batches.subpopulations import require_whole_strata, subpopulations
from surveyjax.workflow.steps.config import Call, Output, Step, parse_steps, replace_leaves
from surveyjax.workflow.steps.linking import check_steps

TABLE_ARGUMENTS = ("data", "donor", "recipient", "moments")
SEEDS = 2**31
# Part of every task's id. It is not the package's version: a new value strands all finished tasks.
ID_SCHEME = "0.1.0"

StepOrCall = TypeVar("StepOrCall", Step, Call)


@dataclass(frozen=True)
class Shared:
    """Stands for a value that goes to each worker once. With `file_name`, for a file's bytes."""

    key: str
    file_name: str | None = None


@dataclass(frozen=True)
class Task:
    """One run of a batch's steps. `fault` says why it cannot run, if that is plain beforehand."""

    labels: dict[str, Any]
    steps: list[Step]
    save: bool
    fault: str | None = None
    # A user's own JAX code must keep the precision that they chose where the batch started.
    x64: bool = field(default_factory=lambda: jax.dtypes.canonicalize_dtype(float) == np.float64)

    @cached_property
    def id(self) -> str:
        """The name of the task's folder, from the arguments that were given.

        Defaults, the task's labels and its place in the batch play no part.
        """
        work = [
            (step.name, getattr(step.job, "__name__", step.job), sorted(step.arguments.items()))
            for step in self.steps
        ]
        calls = [step.calls for step in self.steps]
        x64 = self.x64 and self.function is not None  # our jobs choose their own precision
        return fingerprint(repr((ID_SCHEME, work, calls, self.save, x64)))

    @property
    def function(self) -> Shared | None:
        """The user's own function, if that is the job."""
        job: object = self.steps[0].job
        return job if isinstance(job, Shared) else None

    @property
    def seeds(self) -> dict[str, int]:
        return {
            f"{step.name}.seed".lstrip("."): step.arguments["seed"]
            for step in self.steps
            if "seed" in step.arguments
        }

    def shared_keys(self) -> set[str]:
        given = [self.function, *(value for step in self.steps for _, value in step.values())]
        return {value.key for value in given if isinstance(value, Shared)}


def takes(function: Callable[..., Any], argument: str) -> bool:
    return argument in inspect.signature(function).parameters


@dataclass
class BatchPlan:
    """The tasks, the values that they share by key, and the rows that fell in no group."""

    by: list[str]
    split: list[str]
    replications: int | None
    save: bool
    by_source: bool = True  # as in `fingerprint`
    tasks: list[Task] = field(default_factory=list)
    values: dict[str, Any] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    _known: dict[Hashable, tuple[object, Shared]] = field(default_factory=dict)
    _pieces: dict[str, dict[Key, pd.DataFrame]] = field(default_factory=dict)
    _whole: dict[tuple[str, Shared], dict[Key, pd.DataFrame]] = field(default_factory=dict)

    def add(self, job: object, arguments: object, grid: Mapping[str, object] | None) -> None:
        config, function = _as_config(job, arguments)
        for labels, filled in cells(config, grid):
            if function:
                steps = [_function_step(function, filled, self.replications is not None)]
            else:
                check_steps(steps := parse_steps(filled, Path()))
            if any("device" in step.arguments for step in steps):
                raise DataError("Give device to the batch, which passes it on to every job.")
            steps = [self._shared_step(step, reads_files=not function) for step in steps]
            for group, grouped, fault in self._groups(steps):
                for number, seeded in self._replicated(grouped, group):
                    named = _joined(labels, group, number)
                    if function:  # it may hold data
                        seeded = [dataclasses.replace(seeded[0], job=self._share(function))]
                    self.tasks.append(Task(named, seeded, self.save, fault))

    def _shared_step(self, step: Step, reads_files: bool) -> Step:
        def place(label: str, name: str, leaf: object) -> object:
            if name == "checkpoint" and isinstance(leaf, str | os.PathLike) and reads_files:
                return str(Path(leaf).expanduser().absolute())
            if isinstance(leaf, os.PathLike) and reads_files:
                return self._share_file(leaf, is_table=name in TABLE_ARGUMENTS)
            return self._share(leaf)

        return _replaced(step, place)

    def _share(self, value: object) -> Any:
        value = as_python(value)
        if value is None or isinstance(value, str | int | float | Output):
            return value
        if id(value) not in self._known:  # the value is kept, so that no other takes its id
            self._known[id(value)] = value, Shared(fingerprint(value, by_source=self.by_source))
        shared = self._known[id(value)][1]
        self.values[shared.key] = value
        return shared

    def _share_file(self, source: os.PathLike[str], is_table: bool) -> Shared:
        """Files are read here, so workers need not see them and an edited file is noticed."""
        known, path = (repr(source), is_table), Path(source)
        if known not in self._known:
            if not is_table and not path.is_file():
                raise DataError(f"{path}: there is no such file.")
            shared = self._share(as_frame(source, "data") if is_table else path.read_bytes())
            self._known[known] = None, Shared(shared.key, None if is_table else path.name)
        return self._known[known][1]

    def _groups(self, steps: list[Step]) -> Iterator[tuple[dict[str, Any], list[Step], str | None]]:
        """Each group's labels and steps, and why it cannot be fitted if a table lacks it."""
        if not self.by:
            yield {}, steps, None
            return
        tables: dict[str, list[str]] = {}

        def note(label: str, name: str, leaf: object) -> None:
            if self._is_table(leaf):
                tables.setdefault(label, []).append(leaf.key)

        for step in steps:
            _replaced(step, note)
        chosen = choose_tables(list(tables), self.split)
        pieces = [(label, self._split(key, label)) for label in chosen for key in tables[label]]
        whole = {
            (label, key): self._subpopulations(steps, label, key)
            for label in chosen
            for key in tables[label]
        }
        for group in dict.fromkeys(group for _, groups in pieces for group in groups):

            def narrow(label: str, name: str, leaf: object, group: Key = group) -> Any:
                if label not in chosen or not self._is_table(leaf):
                    return leaf
                own = self._split(leaf.key, label) | whole[label, leaf.key]
                return self._share(own.get(group))

            lacking = next((label for label, groups in pieces if group not in groups), None)
            yield (
                dict(zip(self.by, map(as_python, group), strict=True)),
                [_replaced(step, narrow) for step in steps],
                lacking and f"{lacking} has no rows in this group.",
            )

    def _subpopulations(self, steps: list[Step], label: str, key: str) -> dict[Key, pd.DataFrame]:
        """The tables of those groups whose rows alone would not hold the design of their job."""
        table, (name, _, side) = self.values[key], label.rpartition(".")
        if (step := next((step for step in steps if step.name == name), None)) is None:
            return {}  # a method's table, such as that of predict
        own = step.arguments.get("design" if side == "data" else f"{side}_design")
        own = own if _drops_zero_weights(step.job) else None
        # A step with no table of its own works on those of earlier ones.
        users = [one for one in steps if one is step or not one.arguments.keys() & TABLE_ARGUMENTS]
        for option, leaf in (item for one in users for item in one.values()):
            design = self.values[leaf.key] if isinstance(leaf, Shared) else None
            is_other_side = is_design(option) and (side == "donor") != (option == "donor_design")
            if isinstance(design, Design) and leaf != own and not is_other_side:
                require_whole_strata(table, label, design, self.by)
        if not isinstance(own, Shared):
            return {}
        if (key, own) not in self._whole:
            self._whole[key, own] = subpopulations(table, label, self.values[own.key], self.by)
        return self._whole[key, own]

    def _is_table(self, leaf: object) -> TypeGuard[Shared]:
        return isinstance(leaf, Shared) and isinstance(self.values[leaf.key], pd.DataFrame)

    def _split(self, key: str, label: str) -> dict[Key, pd.DataFrame]:
        if key not in self._pieces:
            self._pieces[key], lost = split_table(self.values[key], label, self.by)
            if lost:
                reason = f"{label}: {' or '.join(self.by)} is missing"
                self.dropped[reason] = self.dropped.get(reason, 0) + lost
        return self._pieces[key]

    def _replicated(
        self, steps: list[Step], group: dict[str, Any]
    ) -> Iterator[tuple[dict[str, int], list[Step]]]:
        if self.replications is None:
            yield {}, steps
            return
        if not any(takes(step.job, "seed") for step in steps):
            raise DataError("replications would all be alike, since the job has no seed argument.")
        for number in range(self.replications):
            seeded = [_seeded(step, group, number) for step in steps]
            yield {"replication": number}, seeded


def _drops_zero_weights(job: Callable[..., Any]) -> bool:
    """Whether rows of weight zero play no part in a job's estimates. `multiple_impute` uses all."""
    module = getattr(job, "__module__", None) or ""
    return module.startswith("surveyjax.jobs.") and job.__name__ != "multiple_impute"


def _as_config(job: object, arguments: object) -> tuple[dict[str, Any], Callable[..., Any] | None]:
    """The job as the command's config, or else the user's function with its arguments."""
    if arguments is not None and not isinstance(arguments, Mapping):
        raise DataError(f"arguments must be a dict, not {type(arguments).__name__}.")
    if isinstance(job, list):
        if arguments:
            raise DataError("With a list of steps, each argument belongs inside its step.")
        if not job or not all(isinstance(step, dict) for step in job):
            raise DataError('Each step must be a dict, such as {"job": "simulate_panel"}.')
        return {"steps": job}, None
    name = getattr(job, "__name__", None)
    if name in surveyjax.__all__ and getattr(surveyjax, name) is job:
        job = name
    if callable(job):
        return dict(arguments or {}), job
    if "job" in (arguments or {}):
        raise DataError("The job is the batch's first argument, and not one of its own arguments.")
    return {**(arguments or {}), "job": job}, None


def _replaced(step: Step, replace: Callable[[str, str, object], object]) -> Step:
    """With `replace(label, argument, value)` for each value given to the job and to its calls."""

    def within(record: StepOrCall, *path: str) -> StepOrCall:
        arguments = {
            name: replace_leaves(value, partial(replace, ".".join([*path, name]).lstrip("."), name))
            for name, value in record.arguments.items()
        }
        return _with(record, arguments)

    calls = [within(call, step.name, call.name) for call in step.calls]
    return dataclasses.replace(within(step, step.name), calls=calls)


def _function_step(
    function: Callable[..., Any], arguments: dict[str, Any], is_seeded: bool
) -> Step:
    # The batch supplies these two where they are wanted.
    names = ("seed", "device") if is_seeded else ("device",)
    supplied = {name: None for name in names if takes(function, name)}
    try:
        inspect.signature(function).bind(**supplied | arguments)
    except TypeError as error:
        raise DataError(f"The function cannot take the arguments given: {error}.") from None
    return Step("", function, arguments, [])


def _with(record: StepOrCall, arguments: Mapping[str, object]) -> StepOrCall:
    return dataclasses.replace(record, arguments={**record.arguments, **arguments})


def _seeded(step: Step, group: dict[str, Any], number: int) -> Step:
    """The step with a stream of its own in this replication. The grid's cells share streams."""

    def seed(name: str, arguments: dict[str, Any]) -> dict[str, int]:
        root = require_count("seed", arguments.get("seed", 0), 0)
        first = int(fingerprint([root, name, list(map(str, group.values()))]), 16)
        return {"seed": (first + number) % SEEDS}

    result = inspect.signature(step.job).return_annotation
    calls = [
        _with(call, seed(f"{step.name}.{call.name}", call.arguments))
        if takes(getattr(result, call.method), "seed")
        else call
        for call in step.calls
    ]
    step = dataclasses.replace(step, calls=calls)
    return _with(step, seed(step.name, step.arguments)) if takes(step.job, "seed") else step


def _joined(*labels: dict[str, Any]) -> dict[str, Any]:
    """One dict, in which a name that is already taken gains an underscore."""
    joined: dict[str, Any] = {}
    for name, value in (item for part in labels for item in part.items()):
        joined[f"{name}_" if name in joined else name] = value
    return joined
