"""A result as JSON and arrays, and back.

Numbers, text, None and lists stand for themselves. Anything else is an object that says what it is:

    {"kind": a kind of the schema, "values": {key: value}}
    {"array": {"name": its variable, "shape": [...], "dtype": NumPy's name}}
    {"frame": {part: value}}    {"series": [frame, name]}
    {"dict": [[key, value], ...]}    {"tuple": [...]}

A variable is named by the keys that lead to it, as in `fitted.donor.rows.weights`.
"""

import dataclasses
import pkgutil
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from samplers.programs import OUR_PACKAGES
from surveyjax.errors import DataError, listing
from surveyjax.io.saved import tables
from surveyjax.io.saved.schema import POSTERIOR, SCHEMA

Arrays = dict[str, np.ndarray]


class UnknownRecord(Exception):
    """A sound file names a kind or a key that the schema lacks."""


def pack(value: object) -> tuple[Any, Arrays]:
    """The value's manifest, and the arrays that it names."""
    arrays: Arrays = {}
    kinds = {record.where: kind for kind, record in SCHEMA.items()}

    def each(items: Any, path: tuple[str, ...]) -> list[Any]:
        return [packed(item, (*path, str(place))) for place, item in enumerate(items)]

    def by_key(values: Mapping[str, Any], path: tuple[str, ...]) -> dict[str, Any]:
        return {key: packed(item, (*path, key)) for key, item in values.items()}

    def packed(value: Any, path: tuple[str, ...]) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            arrays[name := ".".join(path) or "value"] = value
            return {"array": {"name": name, "shape": value.shape, "dtype": value.dtype.name}}
        if kind := kinds.get(where := f"{type(value).__module__}:{type(value).__qualname__}"):
            value = value.as_saved() if hasattr(type(value), "as_saved") else value
            return {"kind": kind, "values": by_key(_values(value, kind), path)}
        if isinstance(value, pd.DataFrame):
            return {"frame": by_key(tables.take_apart(value), path)}
        if isinstance(value, pd.Series):
            return {"series": each([value.to_frame(0), value.name], path)}
        if isinstance(value, dict):
            items = [
                [packed(key, path), packed(item, (*path, _word(key) or str(place)))]
                for place, (key, item) in enumerate(value.items())
            ]
            return {"dict": items}
        if isinstance(value, tuple) and where.partition(".")[0] not in OUR_PACKAGES:
            return {"tuple": each(value, path)}
        if isinstance(value, list):
            return each(value, path)
        raise DataError(
            f"The result cannot be saved: {'.'.join(path) or 'it'} is a {type(value).__name__}, "
            "which the schema of saved results does not declare."
        )

    return packed(value, ()), arrays


def unpack(packed: Any, arrays: Arrays) -> Any:
    """The value that a manifest describes. Only the schema's classes are ever imported."""

    def by_key(values: Mapping[str, Any]) -> dict[str, Any]:
        return {key: unpack(value, arrays) for key, value in values.items()}

    match packed:
        case {"kind": str(kind), "values": dict(values)}:
            if kind not in SCHEMA:
                raise UnknownRecord(repr(kind))
            record = SCHEMA[kind]
            if unknown := sorted(values.keys() - record.fields.keys()):
                raise UnknownRecord(f"{kind!r} with {listing(unknown)}")
            fields = {record.fields[key]: value for key, value in by_key(values).items()}
            return pkgutil.resolve_name(record.where)(**fields, **dict.fromkeys(record.unsaved))
        case {"array": {"name": name, "shape": shape, "dtype": dtype}}:
            return np.asarray(arrays[name], dtype).reshape(shape)
        case {"frame": dict(parts)}:
            return tables.put_together(**by_key(parts))
        case {"series": parts}:
            frame, name = unpack(parts, arrays)
            return frame[0].rename(name)
        case {"dict": items}:
            return dict(unpack(items, arrays))
        case {"tuple": items}:
            return tuple(unpack(items, arrays))
        case dict():
            raise UnknownRecord(f"a value with {listing(packed)}")
        case list():
            return [unpack(item, arrays) for item in packed]
    return packed


def posterior_terms(packed: Any) -> list[str] | None:
    """The names of the parameters, if the manifest is that of a Bayesian fit."""
    match packed:
        case {"values": dict(values)} if POSTERIOR.keys() <= values.keys():
            return values["names"]["tuple"]
    return None


def _values(value: object, kind: str) -> dict[str, Any]:
    """A record's values by key. A field that the schema lacks would be lost in silence."""
    record = SCHEMA[kind]
    if lacking := sorted(set(_fields(value)) - {*record.fields.values(), *record.unsaved}):
        raise DataError(
            f"The result cannot be saved: the schema's {kind!r} lacks {listing(lacking)}."
        )
    return {key: getattr(value, field) for key, field in record.fields.items()}


def _fields(value: Any) -> tuple[str, ...]:
    if dataclasses.is_dataclass(value):
        return tuple(field.name for field in dataclasses.fields(value))
    return getattr(value, "_fields", ())


def _word(key: object) -> str | None:
    """A dict's key, if it is fit for a variable's name."""
    return key if isinstance(key, str) and re.fullmatch(r"[A-Za-z]\w{0,39}", key, re.A) else None
