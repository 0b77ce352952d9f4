"""Saved results: one NetCDF file with a format version and no pickle.

`schema` declares the records, `manifest` turns them into JSON and arrays, `netcdf` is the file
itself, and `format1` upgrades the files of the first format.
"""

import os
from pathlib import Path
from typing import Any

from surveyjax.errors import DataError
from surveyjax.io.saved import format1, manifest, netcdf
from surveyjax.io.write.atomic import replacing


def save(result: object, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    with replacing(path, overwrite) as scratch:
        packed, arrays = manifest.pack(result)
        netcdf.write(scratch, packed, arrays, manifest.posterior_terms(packed))


def load(path: str | os.PathLike[str]) -> Any:
    """Open a result written by its `save` method, in this or any earlier release.

    Args:
        path: The file, usually ending in `.nc`.

    Returns:
        The result, of the class that was saved.

    >>> import surveyjax as sj, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sj.pool([({"x": 1}, [1]), ({"x": 3}, [1])]).save(Path(folder, "fit.nc"))
    ...     sj.load(Path(folder, "fit.nc")).params.to_dict()
    {'x': 2.0}
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path must be a file's name, not {type(path).__name__}.")
    path = Path(os.path.expanduser(path))
    if not path.is_file():
        raise DataError(f"{path}: there is no such file.")
    try:
        stored = netcdf.read(path)
        packed = format1.upgrade(stored.manifest) if stored.format == 1 else stored.manifest
        return manifest.unpack(packed, stored.arrays)
    except DataError:
        raise
    except manifest.UnknownRecord as unknown:
        raise DataError(
            f"{path} was saved by surveyjax {stored.version}, and holds an unknown record: "
            f"{unknown}. Upgrade surveyjax, or open the file with the copy that saved it."
        ) from None
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise DataError(f"{path} is damaged, or is not a saved result ({error}).") from None
