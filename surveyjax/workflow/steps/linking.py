"""What ties steps together: references to earlier results, and checks of all before any runs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from surveyjax.errors import DataError, suggest
from surveyjax.results.formats import format_of
from surveyjax.workflow.steps.config import Output, Step, replace_leaves


def check_steps(steps: list[Step]) -> None:
    """Check the steps' files and references, so that no slip shows only after a long fit."""
    names: list[str] = []
    for step in steps:
        for path in step.inputs():
            if not path.is_file():
                raise DataError(f"{path}: there is no such file.")
        current = [step.name] if step.calls else []
        for _, value in step.values():
            if isinstance(value, str) and value.startswith("@"):
                _require_step(value, [*names, *current])
        writers = [step.arguments] if step.job.__name__ == "write" else []
        for arguments in writers + [c.arguments for c in step.calls if c.method == "write"]:
            format_of(Path(arguments["path"].name))
        names.append(step.name)


def resolved(
    arguments: dict[str, Any], earlier: Mapping[str, object], folder: Path
) -> dict[str, Any]:
    """With each "@step", "@step.call" or "@step.attribute" replaced by what it names."""
    return replace_leaves(arguments, lambda leaf: _resolved(leaf, earlier, folder))


def _resolved(value: object, earlier: Mapping[str, object], folder: Path) -> object:
    if isinstance(value, Output):
        return folder / value.name
    if not isinstance(value, str) or not value.startswith("@"):
        return value
    name = value[1:]
    step, _, attribute = name.partition(".")
    if name in earlier:
        return earlier[name]
    _require_step(value, list(earlier))
    public = [member for member in dir(earlier[step]) if not member.startswith("_")]
    if attribute not in public:
        raise DataError(f"The result of {step} has no {attribute!r}. {suggest(attribute, public)}")
    if callable(named := getattr(earlier[step], attribute)):
        raise DataError(f"{value} is a method. Call it with a table, [steps.{attribute}], first.")
    return named


def _require_step(reference: str, names: list[str]) -> None:
    if (step := reference[1:].partition(".")[0]) not in names:
        hint = suggest(step, names) if any(names) else ""
        raise DataError(f"{reference} names no earlier step. {hint}")
