"""A grid of settings, and the config that each of its cells stands for."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from surveyjax.data.design import Design
from surveyjax.errors import DataError, suggest
from surveyjax.workflow.batches.fingerprints import fingerprint
from surveyjax.workflow.steps.config import replace_leaves


def cells(
    config: dict[str, Any], grid: Mapping[str, object] | None
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Each combination's labels, with a copy of the config that has its values filled in.

    >>> list(cells({"m": 5}, {"regress.errors": ["robust"]}))
    [({'regress.errors': 'robust'}, {'m': 5, 'regress': {'errors': 'robust'}})]
    """
    if grid is not None and not isinstance(grid, Mapping):
        raise DataError('grid must map arguments to lists, such as {"seed": [0, 1, 2]}.')
    axes = dict(_axes(grid or {}, ""))
    named = (zip(_labels(values), values, strict=True) for values in axes.values())
    for chosen in itertools.product(*named):
        filled, labels = _copied(config), {}
        for key, (label, value) in zip(axes, chosen, strict=True):
            _fill(filled, key, _copied(value))
            labels[key] = label
        yield labels, filled


def as_python(value: object) -> object:
    """A NumPy scalar as Python's own, so that both have one label and one digest."""
    return value.item() if isinstance(value, np.generic) else value


def _axes(grid: Mapping[str, object], prefix: str) -> Iterator[tuple[str, list[object]]]:
    for name, values in grid.items():
        key = f"{prefix}{name}"
        if isinstance(values, Mapping):  # as TOML reads a dotted key
            yield from _axes(values, f"{key}.")
            continue
        if not isinstance(values, list | tuple | range | np.ndarray | pd.Series | pd.Index):
            raise DataError(f"grid: {key} must be a list of values, not {type(values).__name__}.")
        values = list(map(as_python, values))
        if not values:
            raise DataError(f"grid: {key} has no values.")
        if len(set(map(fingerprint, values))) < len(values):
            raise DataError(f"grid: {key} lists a value twice. For repeats, pass replications.")
        yield key, values


def _fill(config: dict[str, Any], key: str, value: object) -> None:
    table, path = config, key.split(".")
    if "job" not in config and isinstance(config.get("steps"), list):
        steps = {step.get("name", step.get("job")): step for step in config["steps"]}
        if path[0] not in steps or not path[1:]:
            raise DataError(
                f"grid: with steps, write {key!r} as step.argument. {suggest(path[0], steps)}"
            )
        table = steps[path.pop(0)]
    for name in path[:-1]:
        if isinstance(table.get(name), Design):
            table[name] = table[name].given
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise DataError(f"grid: {key} cannot be set, because {name} is not a single table.")
    if path[-1] in table:
        raise DataError(f"{key} is both in the grid and among the arguments. Keep one of them.")
    table[path[-1]] = value


def _copied(value: Any) -> Any:
    """New lists and dicts around the same data."""
    return replace_leaves(value, lambda leaf: leaf)


def _labels(values: list[object]) -> list[object]:
    """Values that would read alike are told apart by their places.

    >>> _labels([abs, [1], "[1]"])
    ['abs', '[1]#1', '[1]#2']
    """
    labels = [_label(value, place) for place, value in enumerate(values)]
    counts = Counter(map(str, labels))
    return [f"{text}#{at}" if counts[str(text)] > 1 else text for at, text in enumerate(labels)]


def _label(value: object, place: int) -> object:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, pd.DataFrame | pd.Series | np.ndarray) or callable(value):
        name = getattr(value, "__name__", "") if callable(value) else ""
        return name if name.isidentifier() else f"#{place}"
    return str(value)
