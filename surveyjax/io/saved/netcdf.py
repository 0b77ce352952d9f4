"""A saved result's file, as plain data.

The attribute `manifest` is JSON that describes the result, and its arrays are the variables of the
group `arrays`. A Bayesian fit's draws are repeated in the group `posterior`, where ArviZ looks. The
file ends with its own SHA-256, which HDF5 ignores.
"""

import hashlib
import io
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import surveyjax
from surveyjax.errors import DataError

FORMAT_VERSION = 2
SEAL = b"\nsurveyjax sha256 "
SEAL_BYTES = len(SEAL) + 64


class StoredResult(NamedTuple):
    """A file's contents, with its format and the version of surveyjax that saved it."""

    format: int
    version: str
    manifest: Any
    arrays: dict[str, np.ndarray]


def write(
    path: Path, manifest: Any, arrays: Mapping[str, np.ndarray], terms: Sequence[str] | None
) -> None:
    """With `terms`, the array `draws` is the posterior of those.

    The file is built in memory, since HDF5 can crash the process when the disk fills under it.
    xarray is not used: beside a Dask client, it would take its locks through the scheduler.
    """
    import h5netcdf
    import h5py

    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        file.attrs["surveyjax_format"] = FORMAT_VERSION
        file.attrs["surveyjax_version"] = surveyjax.__version__
        file.attrs["manifest"] = json.dumps(manifest)
        group = file.create_group("arrays")
        for name, array in arrays.items():
            sizes = {f"axis{axis}_of_{size}": size for axis, size in enumerate(array.shape)}
            for axis in sorted(sizes.keys() - set(group.dimensions)):
                group.dimensions[axis] = sizes[axis]
            numbers = array.astype(np.uint8) if array.dtype == bool else array
            group.create_variable(name, tuple(sizes), data=numbers)
        if terms is not None:
            group, draws = file.create_group("posterior"), arrays["draws"]
            group.dimensions = dict(zip(("chain", "draw", "term"), draws.shape, strict=True))
            for axis, size in zip(("chain", "draw"), draws.shape, strict=False):
                group.create_variable(axis, (axis,), data=np.arange(size))
            labels = group.create_variable("term", ("term",), h5py.string_dtype())
            labels[:] = np.array(terms, object)
            group.create_variable("params", ("chain", "draw", "term"), data=draws)
    with path.open("wb") as sealed:
        sealed.write(content.getbuffer())
        sealed.write(SEAL + hashlib.sha256(content.getbuffer()).hexdigest().encode())


def read(path: Path) -> StoredResult:
    import h5netcdf

    _check_seal(path)
    with h5netcdf.File(path, "r") as file:
        if (number := int(file.attrs["surveyjax_format"])) > FORMAT_VERSION:
            raise DataError(
                f"{path} has format {number}, and this surveyjax reads up to {FORMAT_VERSION}. "
                "Upgrade surveyjax."
            )
        arrays = {name: array[...] for name, array in file["arrays"].variables.items()}
        version = file.attrs.get("surveyjax_version", "0.1.0")
        return StoredResult(number, version, json.loads(file.attrs["manifest"]), arrays)


def _check_seal(path: Path) -> None:
    """HDF5 would read a changed number in silence. A file that it has rewritten has no seal."""
    size, digest = path.stat().st_size - SEAL_BYTES, hashlib.sha256()
    with path.open("rb") as file:
        while file.tell() < size:
            digest.update(file.read(min(size - file.tell(), 1 << 22)))
        seal = file.read()
    if seal.startswith(SEAL) and seal != SEAL + digest.hexdigest().encode():
        raise DataError(f"{path} is damaged: it has changed since it was saved. Copy it again.")
