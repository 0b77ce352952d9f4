"""Writing a file so that it is either whole or untouched, even if the process is killed."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from surveyjax.errors import DataError
from surveyjax.validate import require_choice

PARTIAL = ".partial."


def require_writable(path: object, overwrite: bool) -> Path:
    """The path, once it is known that a file can be written there."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise DataError(f"path must be a file's name, not {path!r:.60}.")
    require_choice("overwrite", overwrite, (True, False))
    path = Path(os.path.expanduser(path))
    with explained(path):
        if path.is_dir():
            raise DataError(f"{path} is a folder. Name a file.")
        if path.exists() and not overwrite:
            raise _exists(path)
        if not path.parent.is_dir():
            raise DataError(f"{path} cannot be written: there is no folder {path.parent}.")
        try_writing(path.parent)
    return path


def try_writing(folder: Path) -> None:
    """Raise the OSError that making a file in this folder would.

    `tempfile` will not do: on Windows it takes a denial for a name in use, and tries others for
    hours (CPython issue 66305).
    """
    trial = folder / f".{secrets.token_hex(4)}{PARTIAL}trial"
    trial.touch(exist_ok=False)
    try:
        trial.write_bytes(b"trial")  # an empty file fits on a full disk
    finally:
        with suppress(OSError):
            trial.unlink()


@contextmanager
def replacing(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """A hidden scratch path that takes the place of `path` only once it is on the disk whole."""
    path = require_writable(path, overwrite)
    target = Path(os.path.realpath(path))  # a link keeps pointing at the file
    scratch = target.with_name(f".{secrets.token_hex(4)}{PARTIAL}{path.name}")
    try:
        with explained(path):
            yield scratch
            with scratch.open("r+b") as file:
                os.fsync(file.fileno())
            if not overwrite:
                _claim(scratch, target)
                return
            with suppress(OSError):  # a file of households may have been made private
                scratch.chmod(target.stat().st_mode & 0o777)
            scratch.replace(target)
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(text: str, path: Path, overwrite: bool = True) -> None:
    """A UTF-8 file that ends in a new line."""
    with replacing(path, overwrite) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8", errors="replace")


def _claim(scratch: Path, target: Path) -> None:
    """A link, unlike a rename, fails if another process has taken the name meanwhile."""
    try:
        os.link(scratch, target)
    except OSError:  # also where the file system has no links
        if target.exists():
            raise _exists(target) from None
        scratch.replace(target)


def _exists(path: Path) -> DataError:
    return DataError(f"{path} exists. Choose another name, or pass overwrite=True.")


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turns the system's errors into ours, which say that `path` cannot be written."""
    try:
        yield
    except OSError as error:
        raise DataError(f"{path} cannot be written: {error.strerror or error}.") from None
    except Exception as error:
        if type(error).__name__ != "SerialisationError":  # lxml's, which openpyxl uses if it can
            raise
        code = getattr(errno, str(error).removeprefix("IO_"), errno.EIO)
        raise DataError(f"{path} cannot be written: {os.strerror(code)}.") from None
