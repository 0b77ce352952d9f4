"""Reading a TOML config into steps, each a public function with its arguments."""

import inspect
import re
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import surveyjax
from surveyjax.trouble import DataError, suggest

# Arguments whose text is a path, to be read relative to the config.
PATH_ARGUMENTS = ("data", "donor", "recipient", "moments", "covariance")


@dataclass(frozen=True)
class Call:
    """A call of one of the result's methods. `name` is also the stem of its files."""

    name: str
    method: str
    arguments: dict[str, Any]


@dataclass(frozen=True)
class Step:
    """`name` is empty for the only step of a config without `[[steps]]`."""

    name: str
    job: Callable[..., Any]
    arguments: dict[str, Any]
    calls: list[Call]


def read_config(path: Path) -> list[Step]:
    """All the steps, checked as far as they can be before any work starts."""
    try:
        config = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise DataError(f"{path} cannot be opened: {error.strerror}.") from None
    except ValueError as error:
        raise DataError(f"{path} is not TOML in UTF-8: {error}.") from None
    if "steps" not in config:
        return [_step("", config, path.parent)]
    if len(config) > 1 or not _is_tables(config["steps"]):
        raise DataError(f"{path}: with [[steps]], every other key belongs inside a step.")
    steps: dict[str, Step] = {}
    for table in config["steps"]:
        name = _file_name(table.pop("name", table.get("job", "step")), steps)
        steps[name] = _step(name, table, path.parent)
    return list(steps.values())


def _step(name: str, table: dict[str, Any], folder: Path) -> Step:
    jobs = [export for export in surveyjax.__all__ if export.islower()]
    job_name = table.pop("job", None)
    if not isinstance(job_name, str) or job_name not in jobs:
        raise DataError(
            f'The config needs a job, such as job = "impute". {suggest(job_name, jobs)}'
        )
    job = getattr(surveyjax, job_name)
    signature = inspect.signature(job)
    members = inspect.getmembers(signature.return_annotation, inspect.isfunction)
    methods = {method: function for method, function in members if not method.startswith("_")}

    arguments, calls = {}, dict[str, Call]()
    for key, value in table.items():
        if key in methods and key not in signature.parameters:
            tables = [value] if isinstance(value, dict) else value
            if not _is_tables(tables):
                raise DataError(f"{key} is a method of the result: write it as a table, [{key}].")
            for number, given in enumerate(tables, 1):
                label = _file_name(
                    given.pop("name", f"{key}_{number}" if tables[1:] else key), calls
                )
                _check_arguments(f"[{key}]", methods[key], {"self": None} | given)
                calls[label] = Call(label, key, given)
        else:
            is_path = key in PATH_ARGUMENTS or (key == "path" and job_name in ("read", "load"))
            arguments[key] = _relative_to(folder, value) if is_path else value
    _check_arguments(job_name, job, arguments, also=list(methods))
    return Step(name, job, arguments, list(calls.values()))


def _check_arguments(
    where: str, function: Callable[..., Any], given: dict[str, Any], also: list[str] | None = None
) -> None:
    parameters = inspect.signature(function).parameters
    for key in given:
        if key not in parameters:
            known = [name for name in [*parameters, *(also or [])] if name != "self"]
            order = "" if also is not None else " Keys of the job go above the first [table]."
            raise DataError(f"{where} has no key {key!r}. {suggest(key, known)}{order}")
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in given:
            raise DataError(f"{where} needs the key {name!r}.")


def _relative_to(folder: Path, value: Any) -> Any:
    if isinstance(value, list):
        return [_relative_to(folder, item) for item in value]
    is_path = isinstance(value, str) and not value.startswith("@")
    return folder / Path(value).expanduser() if is_path else value


def _file_name(name: Any, taken: dict[str, Any]) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[\w-]+", name) or name in taken:
        raise DataError(f"name = {name!r} must be unique, and of letters, digits, - and _ only.")
    return name


def _is_tables(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, dict) for v in value)
