"""Saved results: one NetCDF file with a format version and no pickle.

The attribute `manifest` is JSON that describes the result field by field. Arrays are variables of
the group `arrays`, and tables are Parquet bytes there. A Bayesian fit's draws are repeated in the
group `posterior`, where ArviZ looks. Records are stored under their class's path and their fields'
names, so moving or renaming either needs a migration here.
"""

import dataclasses
import importlib
import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from surveyjax.results.base import Result
from surveyjax.results.bayesian import BayesianResult
from surveyjax.results.typed_table import TypedTable
from surveyjax.trouble import DataError

FORMAT_VERSION = 1
OUR_PACKAGES = ("estimators", "jaxmodels", "samplers", "surveyjax")


@contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[Path]:
    """A scratch path that takes the place of `path` only once it is written whole."""
    if path.exists() and not overwrite:
        raise DataError(f"{path} exists. Choose another name, or pass overwrite=True.")
    scratch = path.with_name(f".{os.getpid()}.partial.{path.name}")
    try:
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise DataError(f"{path} cannot be written: {error.strerror or error}.") from None
    finally:
        if scratch.exists():
            scratch.unlink()


def save(result: Result, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    import xarray

    arrays: dict[str, np.ndarray] = {}
    manifest = json.dumps(_pack(result, arrays))
    groups = {
        "/": xarray.Dataset(attrs={"surveyjax_format": FORMAT_VERSION, "manifest": manifest}),
        "arrays": xarray.Dataset({name: (f"{name}_size", flat) for name, flat in arrays.items()}),
    }
    if isinstance(result, BayesianResult):
        chains, draws, _ = result._draws.shape
        groups["posterior"] = xarray.Dataset(
            {"params": (("chain", "draw", "term"), result._draws)},
            {"chain": range(chains), "draw": range(draws), "term": list(result._names)},
        )
    with replacing(Path(path), overwrite) as scratch:
        xarray.DataTree.from_dict(groups).to_netcdf(scratch, engine="h5netcdf")


def load(path: str | os.PathLike[str]) -> Any:
    """Open a result written by its `save` method."""
    import xarray

    if not Path(path).is_file():
        raise DataError(f"{path}: there is no such file.")
    try:
        with xarray.open_datatree(path, engine="h5netcdf", decode_cf=False) as tree:
            version = int(tree.attrs["surveyjax_format"])
            if version > FORMAT_VERSION:
                raise DataError(
                    f"{path} has format {version}, and this surveyjax reads up to "
                    f"{FORMAT_VERSION}. Upgrade surveyjax."
                )
            arrays = {name: array.to_numpy() for name, array in tree["arrays"].data_vars.items()}
            return _unpack(json.loads(tree.attrs["manifest"]), arrays)
    except DataError:
        raise
    except (OSError, KeyError, ValueError, TypeError, AttributeError, ImportError) as error:
        raise DataError(f"{path} is damaged, or is not a saved result ({error}).") from None


def _pack(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    def stored(array: np.ndarray) -> dict[str, Any]:
        name = f"array_{len(arrays)}"
        arrays[name] = array.ravel().astype(np.uint8) if array.dtype == bool else array.ravel()
        return {"name": name, "shape": array.shape, "dtype": array.dtype.name}

    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": stored(value)}
    if isinstance(value, pd.DataFrame) and "category" in map(str, value.dtypes):
        return {"typed_table": _pack(TypedTable.of(value), arrays)}
    if isinstance(value, pd.DataFrame):
        labels = _pack(list(value.columns), arrays)
        return {"table": stored(np.frombuffer(_parquet(value), np.uint8)), "columns": labels}
    if names := _field_names(type(value)):
        fields = {name: _pack(getattr(value, name), arrays) for name in names}
        return {"record": f"{type(value).__module__}:{type(value).__name__}", "fields": fields}
    if isinstance(value, dict):
        return {"dict": [_pack(list(item), arrays) for item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": _pack(list(value), arrays)}
    if isinstance(value, list):
        return [_pack(item, arrays) for item in value]
    raise DataError(f"The result holds a {type(value).__name__}, which cannot be saved.")


def _unpack(packed: Any, arrays: dict[str, np.ndarray]) -> Any:
    match packed:
        case {"array": {"name": name, "shape": shape, "dtype": dtype}}:
            return arrays[name].astype(dtype, copy=False).reshape(shape)
        case {"table": {"name": name}, "columns": columns}:
            table = pd.read_parquet(io.BytesIO(arrays[name].tobytes()))
            return table.set_axis(_unpack(columns, arrays), axis=1)
        case {"typed_table": table}:
            return _unpack(table, arrays).frame
        case {"record": path, "fields": fields}:
            module, name = path.split(":")
            ours = module.split(".")[0] in OUR_PACKAGES and "__main__" not in module
            if not ours or not _field_names(kind := getattr(importlib.import_module(module), name)):
                raise ValueError(f"unknown record {path}")
            return kind(**{field: _unpack(value, arrays) for field, value in fields.items()})
        case {"dict": items}:
            return dict(_unpack(items, arrays))
        case {"tuple": items}:
            return tuple(_unpack(items, arrays))
        case list():
            return [_unpack(item, arrays) for item in packed]
    return packed


def _field_names(kind: Any) -> tuple[str, ...]:
    """The fields of one of our dataclasses or named tuples; none for any other type."""
    if not isinstance(kind, type) or kind.__module__.split(".")[0] not in OUR_PACKAGES:
        return ()
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return getattr(kind, "_fields", ())


def _parquet(table: pd.DataFrame) -> bytes:
    import pyarrow

    # Parquet needs distinct text names, so the real ones travel in the manifest.
    numbered = table.set_axis([f"column_{place}" for place in range(table.shape[1])], axis=1)
    try:
        return numbered.to_parquet(index=True)
    except pyarrow.ArrowException as error:
        place = str(error).partition("column column_")[2].partition(" ")[0]
        culprit = f"the column {table.columns[int(place)]!r}" if place.isdigit() else "the index"
        raise DataError(
            f"The result cannot be saved because {culprit} mixes types, such as numbers and "
            "text. Convert it to one type, or leave it out of the data."
        ) from None
