"""Reading a TOML config into steps, each a public function with its arguments.

A config may come from someone else. It can call only our jobs and their results' methods, and the
files that it names for writing stay inside the output folder.
"""

import inspect
import os
import re
import tomllib
from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import surveyjax
from surveyjax.data.design import Design, is_design
from surveyjax.errors import DataError, suggest
from surveyjax.io.read import Source, read
from surveyjax.io.text import encoding_of

NOT_JOBS = ("batch", "checkpointing")
WRITERS = ("save", "write")
# Read relative to the config, as is any other argument whose annotation admits a path.
PATH_ARGUMENTS = ("data", "donor", "recipient", "moments", "covariance", "checkpoint")
SLIPS = {
    r"design\s*=\s*(\{[^}]*$|\{.*:|(sj\.)?Design\()": (
        'Write a design on one line, as in design = { weights = "w", strata = "s" }.'
    ),
    "[\xa0\u202f\u200b]": "It has a no-break or invisible space: type the line again.",
    "[“”‘’„]": 'It has curly quotes: use straight ones, ".',
    r'"[^"]*\\': "Write a path with /, or in 'single quotes'.",
    "```": "Remove the lines of backticks.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in small letters.",
    r"=\s*[^\W\d]": 'Put text in "quotes".',
}


@dataclass(frozen=True)
class Output:
    """The name of a file to write in a step's folder."""

    name: str


@dataclass(frozen=True)
class Call:
    """A call of one of the result's methods. `name` is also the stem of its files."""

    name: str
    method: str
    arguments: dict[str, Any]


@dataclass(frozen=True)
class Step:
    """A job with its arguments, and the calls to make on its result.

    `name` is empty for the only step of a config without `[[steps]]`.
    """

    name: str
    job: Callable[..., Any]
    arguments: dict[str, Any]
    calls: list[Call]

    def values(self) -> Iterator[tuple[str, object]]:
        """Each value in the job's and the calls' arguments, with the argument's name."""
        for arguments in (self.arguments, *(call.arguments for call in self.calls)):
            for key, value in arguments.items():
                yield from ((key, leaf) for leaf in _leaves(value))

    def inputs(self) -> list[Path]:
        """The files that the step reads."""
        paths = (value for key, value in self.values() if key != "checkpoint")
        return [Path(path) for path in paths if isinstance(path, os.PathLike)]


def replace_leaves(value: Any, replace: Callable[[Any], object]) -> Any:
    """New dicts, lists and tuples, with `replace(leaf)` for everything else in them."""
    if type(value) is dict:
        return {key: replace_leaves(item, replace) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(replace_leaves(item, replace) for item in value)
    return replace(value)


def read_config(path: Path) -> list[Step]:
    """All the steps, checked as far as they can be before any work starts."""
    return parse_steps(read_toml(path), path.parent)


def config_text(path: Path) -> str:
    try:
        content = path.read_bytes()
        encoding = encoding_of(content)
        text = content.decode("utf_8" if encoding in (None, "cp1252") else str(encoding))
        return re.sub(r"\r\n?", "\n", text.lstrip("\ufeff"))
    except OSError as error:
        raise DataError(f"{path} cannot be opened: {error.strerror}.") from None
    except UnicodeError:
        raise DataError(f"{path} is not in UTF-8. Save it in that encoding.") from None


def read_toml(path: Path) -> dict[str, Any]:
    text = config_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else ""
        advice = next((advice for slip, advice in SLIPS.items() if re.search(slip, line)), "")
        raise DataError(f"{path} is not TOML: {error}. {advice}".rstrip()) from None


def parse_steps(config: dict[str, Any], folder: Path) -> list[Step]:
    """The steps of a config, which is consumed. Its paths are relative to `folder`."""
    if "batch" in config:
        raise DataError("The config has a [batch] table: run it with `surveyjax batch`.")
    if "steps" not in config:
        return [_step("", config, folder)]
    if len(config) > 1 or not _is_tables(config["steps"]):
        raise DataError("With [[steps]], every other key belongs inside a step.")
    steps: dict[str, Step] = {}
    for table in config["steps"]:
        name = _file_name(table.pop("name", table.get("job", "step")), steps)
        steps[name] = _step(name, table, folder)
    return list(steps.values())


def _step(name: str, table: dict[str, Any], folder: Path) -> Step:
    jobs = [export for export in surveyjax.__all__ if export.islower() and export not in NOT_JOBS]
    job_name = table.pop("job", None)
    if not isinstance(job_name, str) or job_name not in jobs:
        raise DataError(
            f'The config needs a job, such as job = "impute". {suggest(job_name, jobs)}'
        )
    job = getattr(surveyjax, job_name)
    signature = inspect.signature(job)
    members = inspect.getmembers(signature.return_annotation, inspect.isfunction)
    methods = {
        method: function
        for method, function in members
        # A DataFrame's own methods, such as eval and to_pickle, are not on offer.
        if not method.startswith("_") and function.__module__.startswith("surveyjax.")
    }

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
                given = _with_designs(_with_paths(methods[key], given, folder))
                calls[label] = Call(label, key, given)
        else:
            arguments[key] = value
    _check_arguments(job_name, job, arguments, also=list(methods))
    arguments = _with_paths(job, arguments, folder)
    if not job_name.startswith("simulate_"):  # a simulator's `design` names an experiment
        arguments = _with_designs(arguments)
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


def _with_designs(given: dict[str, Any]) -> dict[str, Any]:
    """With each design's table checked, and made a `Design`."""
    designs = {}
    for key, value in given.items():
        if is_design(key) and value is not None and value is not False:
            if not isinstance(value, Mapping | Design):
                raise DataError(f'{key} must be a table, such as {key} = {{ weights = "w" }}.')
            side = key.removesuffix("design")
            designs[key] = Design.of(value, None, None, side)
            Design.of(value, given.get(f"{side}weights"), given.get(f"{side}cluster"), side)
    return given | designs


def _with_paths(
    function: Callable[..., Any], given: dict[str, Any], folder: Path
) -> dict[str, Any]:
    if function.__name__ in WRITERS:
        name = given["path"]
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w .+-]*", name):
            raise DataError(
                f"path = {name!r} must be a file's name alone, since it is written in the output "
                "folder."
            )
        if "overwrite" in given:
            raise DataError("overwrite is not a key of a config. Pass --overwrite to the command.")
        return given | {"path": Output(name), "overwrite": True}
    parameters = inspect.signature(function).parameters
    return {
        key: _relative_to(folder, value)
        if key in PATH_ARGUMENTS or "PathLike" in str(parameters[key].annotation)
        else value
        for key, value in given.items()
    }


def _relative_to(folder: Path, value: object) -> Any:
    """Paths, alone, listed or named. A table with a `path` gives one with the options of `read`."""
    if isinstance(value, list | tuple):
        return [_relative_to(folder, item) for item in value]
    if isinstance(value, dict) and isinstance(value.get("path"), str):
        _check_arguments(f"The table of {value['path']}", read, value, also=[])
        options = {key: option for key, option in value.items() if key != "path"}
        return Source(_relative_to(folder, value["path"]), options)
    if isinstance(value, dict):
        return {name: _relative_to(folder, item) for name, item in value.items()}
    if not isinstance(value, str) or value.startswith("@"):
        return value
    if re.search(r"[\0-\x1f]", value):
        raise DataError(f"The path {value!r} holds an escape. Write it with /, not \\.")
    return folder / os.path.expanduser(value.replace("\\", "/"))


def _leaves(value: object) -> list[object]:
    leaves: list[object] = []
    replace_leaves(value, leaves.append)
    return leaves


def _file_name(name: object, taken: Container[str]) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[\w-]+", name) or name in taken:
        raise DataError(f"name = {name!r} must be unique, and of letters, digits, - and _ only.")
    return name


def _is_tables(value: object) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, dict) for v in value)
