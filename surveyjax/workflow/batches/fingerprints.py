"""Digests that are the same in every process, and change when a value does.

A finished task is known by the digest of all that went into it. A digest that changes needlessly
costs a second run, but one that fails to change would serve a stale result.
"""

import functools
import hashlib
import inspect
import pickle
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from surveyjax.compat import ANNOTATION_FUNCTIONS
from surveyjax.data.design import Design
from surveyjax.workflow.batches.own_code import (
    definition_of,
    imported_inside,
    is_installed,
    nested,
    source_of,
)


@dataclass
class _Walk:
    """The modules, functions and objects met so far, and how functions are known."""

    by_source: bool
    seen: set[int] = field(default_factory=set)

    def is_new(self, value: object) -> bool:
        is_new = id(value) not in self.seen
        self.seen.add(id(value))
        return is_new


def fingerprint(value: object, *, by_source: bool = True) -> str:
    """A digest of data, or of a function with the code and the variables that it refers to.

    A function is known by its text in its file. One that no file holds, and any without
    `by_source`, is known by its bytecode, which changes with the version of Python.

    >>> table = pd.DataFrame({"x": [1.0, 2.0]})
    >>> fingerprint(table) == fingerprint(table.copy()) != fingerprint(table + 1)
    True
    """
    digest = hashlib.sha256()
    for part in _parts(value, _Walk(by_source)):
        data = part.encode() if isinstance(part, str) else part
        digest.update(len(data).to_bytes(8))
        digest.update(data)
    return digest.hexdigest()[:20]


def _parts(value: object, walk: _Walk) -> Iterator[str | bytes]:
    yield type(value).__name__
    if value is None or isinstance(value, str | int | float | Path):
        yield repr(value)
    elif isinstance(value, bytes):
        yield value
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield from (f"{value.dtype}{value.shape}", value.tobytes())
    elif isinstance(value, set | frozenset):
        yield " ".join(sorted(fingerprint(item, by_source=walk.by_source) for item in value))
    elif (contents := _contents(value, walk)) is not None:
        yield str(len(contents))
        for item in contents:
            yield from _parts(item, walk)
    else:
        with suppress(TypeError, pickle.PicklingError):  # such as a lock that a function uses
            yield cloudpickle.dumps(value)


def _contents(value: Any, walk: _Walk) -> list[object] | None:
    """The simpler values that make up this one, or None if only its pickle can tell."""
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, pd.DataFrame):
        cells = [_column(column) for _, column in value.items()]
        return [list(map(repr, value.columns)), _index(value.index), cells, value.attrs]
    if isinstance(value, pd.Series):
        return [value.to_frame()]
    if isinstance(value, Design):  # so that a release with more options keeps the digest
        return [*sorted(value.given.items())]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, CodeType):  # without its file and line, which a notebook changes
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, ModuleType):
        if is_installed(value) or not walk.is_new(value):
            return [value.__name__]
        return [value.__name__, source_of(value), _members(vars(value))]
    if hasattr(value, "__wrapped__") and not isinstance(value, FunctionType | type):  # such as jit
        return [value.__wrapped__]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, FunctionType | type):
        if is_installed(inspect.getmodule(value)) or not walk.is_new(value):
            return [value.__module__, value.__qualname__]
        return (
            _function(value, walk.by_source) if isinstance(value, FunctionType) else _class(value)
        )
    if not is_installed(inspect.getmodule(type(value))) and hasattr(value, "__dict__"):
        return [type(value), vars(value)] if walk.is_new(value) else []
    return None


def _column(column: pd.Series) -> list[object]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = _index(column.cat.categories)
        return [column.cat.codes.to_numpy(), levels, column.cat.ordered]
    if pd.api.types.is_object_dtype(column):  # pandas would hash 1 and "1" alike
        column = column.map(repr)
    return [str(column.dtype), pd.util.hash_pandas_object(column, index=False).to_numpy()]


def _index(index: pd.Index) -> list[object]:
    levels = [pd.Series(index.get_level_values(level)) for level in range(index.nlevels)]
    return [list(map(repr, index.names)), *map(_column, levels)]


def _function(function: FunctionType, by_source: bool) -> list[object]:
    used = {name for code in nested(function.__code__) for name in code.co_names}
    names = sorted(used & set(function.__globals__))
    return [
        (by_source and definition_of(function.__code__)) or function.__code__,
        function.__defaults__,
        function.__kwdefaults__,
        [cell.cell_contents for cell in function.__closure__ or ()],
        {name: function.__globals__[name] for name in names},
        imported_inside(function),
    ]


def _class(kind: type) -> list[object]:
    members = {
        name: getattr(member, "fget", None) or getattr(member, "__func__", member)
        for name, member in vars(kind).items()
    }
    return [kind.__qualname__, kind.__bases__, _members(members)]


def _members(members: Mapping[str, object]) -> dict[str, object]:
    """All but what Python adds, such as the file and the line."""
    return {
        name: member
        for name, member in members.items()
        if not name.startswith("__")
        or (isinstance(member, FunctionType) and not name.startswith(ANNOTATION_FUNCTIONS))
    }
