"""Keeping a folder to one run at a time, by the system's lock, which ends with its process."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from surveyjax.errors import DataError
from surveyjax.io.write.atomic import explained

HELD_ELSEWHERE = (errno.EAGAIN, errno.EACCES)
RETRIES = 3  # bounded, since some network drives give a file no lasting identity


@contextmanager
def locked(file: Path, refusal: str) -> Iterator[None]:
    """Hold the lock on `file` for this block, or raise `refusal` if someone else holds it.

    The file means nothing by itself, so one that a killed run leaves stops no other.
    """
    with explained(file.parent):
        descriptor = _acquire(file, refusal)
    try:
        yield
    finally:
        _release(descriptor, file)


def _acquire(file: Path, refusal: str, retries: int = RETRIES) -> int:
    try:
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
    except PermissionError:  # another user's, in a shared folder
        descriptor = os.open(file, os.O_RDONLY)
    try:
        _lock(descriptor)
    except OSError as error:
        if error.errno not in HELD_ELSEWHERE:
            return descriptor  # a file system without locks must stay usable
        os.close(descriptor)
        raise DataError(refusal) from None
    # The last holder may have removed the file since it was opened here.
    with suppress(FileNotFoundError):
        if not retries or os.path.samestat(os.fstat(descriptor), file.stat()):
            return descriptor
    os.close(descriptor)
    return _acquire(file, refusal, retries - 1)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _release(descriptor: int, file: Path) -> None:
    """The file goes while it is still locked, but on Windows, which removes no open file, after."""
    if sys.platform == "win32":
        os.close(descriptor)
    with suppress(OSError):
        file.unlink()
    if sys.platform != "win32":
        os.close(descriptor)
