"""Checkpoint folders: one NumPy archive for each stage of the chains, with no pickle."""

import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from samplers.checkpoint import JOURNAL, Journal, resumes_format_1
from surveyjax.errors import DataError
from surveyjax.io.locks import locked
from surveyjax.io.write.atomic import replacing, try_writing
from surveyjax.options import CPU_CHAINS, usual_chains
from surveyjax.validate import require_number

FORMAT_VERSION = 2
SAVE_EVERY = 10.0  # seconds
STAGES = "stage-*.npz"
LOCK = ".checkpoint.lock"
WAY_OUT = "Repeat the first call to resume it; to start afresh, delete it or name another folder."


@contextmanager
def checkpointing(path: str | os.PathLike[str], *, every: float = SAVE_EVERY) -> Iterator[None]:
    """Save all chains that run in this block to the folder `path`, or resume them from it.

    This is a job's `checkpoint=`, for `samplers.sample` and `samplers.gibbs`.

    Args:
        path: A new or empty folder, or one that the same calls have used before.
        every: About how many seconds pass between saves. Ctrl-C and the end of a run save too.

    Returns:
        A context manager.
    """
    with saving_to(path, {}, require_number("every", every, 0)):
        yield


@contextmanager
def saving_to(path: object, arguments: Mapping[str, object], every: float) -> Iterator[None]:
    """As `checkpointing`. A folder that was made with other `arguments` is refused at once."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise DataError(f"checkpoint must be the path of a folder, not {path!r}.")
    folder = CheckpointFolder(Path(path).expanduser().absolute(), arguments)
    with folder.opened():
        token = JOURNAL.set(Journal(folder, every))
        try:
            yield
        finally:
            JOURNAL.reset(token)


def has_format_1(path: object) -> bool:
    """Whether `path` is a checkpoint of format 1."""
    with saving_to(path, {}, SAVE_EVERY):
        return resumes_format_1()


class CheckpointFolder:
    """The store behind `samplers.checkpoint`. Each file says by itself what made it."""

    def __init__(self, path: Path, arguments: Mapping[str, object]) -> None:
        self.path, self.format = path, FORMAT_VERSION
        self.arguments, self.usual_chains = dict(arguments), usual_chains()

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Check all that can be checked before the work starts, and keep other runs out."""
        in_use = (
            f"checkpoint: {self.path} is in use by another run. Wait for it to end, or name "
            "another folder."
        )
        with ExitStack() as stack:
            try:
                if self._make():
                    stack.callback(self._remove_if_empty)
                try_writing(self.path)
                stack.enter_context(locked(self.path / LOCK, in_use))
                self._check_contents()
            except OSError as error:
                raise DataError(
                    f"checkpoint: {self.path} cannot be written: {error.strerror or error}."
                ) from None
            yield

    def _make(self) -> bool:
        """Whether the folder is new."""
        is_new = not self.path.exists()
        if not is_new and not self.path.is_dir():
            raise DataError(f"checkpoint: {self.path} is a file. Name a folder.")
        if not self.path.parent.is_dir():
            raise DataError(f"checkpoint: there is no folder {self.path.parent}. Make it first.")
        self.path.mkdir(exist_ok=True)
        return is_new

    def _remove_if_empty(self) -> None:
        with suppress(OSError):
            self.path.rmdir()

    def _check_contents(self) -> None:
        stages = sorted(self.path.glob(STAGES))
        visible = [entry for entry in self.path.iterdir() if not entry.name.startswith(".")]
        if visible and not stages:
            raise DataError(
                f"checkpoint: {self.path} holds other files, such as {visible[0].name}. Name a "
                "new or empty folder."
            )
        if stages:
            self._read(stages[0], header_only=True)
        for torn in self.path.glob(f".*{STAGES}*"):  # left by a kill in mid-write
            torn.unlink(missing_ok=True)

    def load(self, stage: int) -> Mapping[str, np.ndarray] | None:
        file = self._file(stage)
        return self._read(file) if file.exists() else None

    def save(self, stage: int, record: Mapping[str, np.ndarray]) -> None:
        made = {"format": self.format, "usual_chains": self.usual_chains}
        header = json.dumps(made | {"arguments": self.arguments})
        try:
            with replacing(self._file(stage), True) as scratch, scratch.open("wb") as file:
                np.savez(file, allow_pickle=False, header=np.array(header), **record)
        except DataError as error:
            raise DataError(
                f"checkpoint: {error} What was saved before is intact: put this right, and repeat "
                "the call to resume."
            ) from None

    def refusal(self, difference: str) -> DataError:
        return DataError(f"checkpoint: {self.path} was made with {difference}. {WAY_OUT}")

    def _file(self, stage: int) -> Path:
        return self.path / STAGES.replace("*", f"{stage:05d}")

    def _read(self, file: Path, header_only: bool = False) -> dict[str, np.ndarray]:
        try:
            with file.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
                self._check(json.loads(str(archive["header"])))
                return {} if header_only else dict(archive)
        except DataError:
            raise
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise DataError(
                f"checkpoint: {file} is damaged ({error}). Delete that file, and its part of the "
                "work is done again."
            ) from None

    def _check(self, header: dict[str, Any]) -> None:
        if header["format"] > FORMAT_VERSION:
            raise DataError(
                f"checkpoint: {self.path} has format {header['format']}, and this surveyjax reads "
                f"up to {FORMAT_VERSION}. Upgrade surveyjax."
            )
        self.format, self.usual_chains = header["format"], header.get("usual_chains", CPU_CHAINS)
        for name, saved in header["arguments"].items():
            if (given := self.arguments.get(name, saved)) != saved:
                raise self.refusal(f"{name} = {saved!r}, not {given!r}")
