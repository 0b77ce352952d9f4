"""What ties steps together: references to earlier results, and checks of all before any runs."""

from pathlib import Path
from typing import Any

from surveyjax.errors import DataError, suggest
from surveyjax.results.writing import format_of
from surveyjax.workflow.steps.config import Output, Step


def check_steps(steps: list[Step]) -> None:
    """A slip in a late step must not come to light only after a long fit."""
    names: list[str] = []
    for step in steps:
        for path in step.inputs():
            if not path.is_file():
                raise DataError(f"{path}: there is no such file.")
        own = [step.name] if step.calls else []
        for _, value in step.values():
            if isinstance(value, str) and value.startswith("@"):
                _require_step(value, [*names, *own])
        writers = [step.arguments] if step.job.__name__ == "write" else []
        for arguments in writers + [c.arguments for c in step.calls if c.method == "write"]:
            format_of(Path(arguments["path"].name))
        names.append(step.name)


def resolved(value: Any, earlier: dict[str, Any], folder: Path) -> Any:
    """The value with each "@step", "@step.call" or "@step.attribute" replaced by what it names."""
    if isinstance(value, Output):
        return folder / value.name
    if isinstance(value, dict):
        return {key: resolved(item, earlier, folder) for key, item in value.items()}
    if isinstance(value, list):
        return [resolved(item, earlier, folder) for item in value]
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
    if callable(found := getattr(earlier[step], attribute)):
        raise DataError(f"{value} is a method. Call it with a table, [steps.{attribute}], first.")
    return found


def _require_step(reference: str, names: list[str]) -> None:
    if (step := reference[1:].partition(".")[0]) not in names:
        hint = suggest(step, names) if any(names) else ""
        raise DataError(f"{reference} names no earlier step. {hint}")
