"""The output folder, which is also the batch's memory of what is done."""

import dataclasses
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from surveyjax.errors import DataError
from surveyjax.io.write.atomic import replacing, write_text
from surveyjax.workflow.batches.plan import Task
from surveyjax.workflow.batches.task import Outcome
from surveyjax.workflow.steps.writing import prepare_folder, reserved

FORMAT_VERSION = 2
MARKER, OUTCOME = "batch.json", "outcome.json"


class BatchFolder:
    """A batch's folder. A task, in `tasks/ID/`, is done once its outcome, written last, says so."""

    def __init__(self, path: Path) -> None:
        """Check the folder. Nothing is written until it is `opened`."""
        self.path, self.format = path, FORMAT_VERSION
        if (marker := path / MARKER).is_file():
            try:
                self.format = int(json.loads(marker.read_bytes())["format"])
            except (ValueError, KeyError, TypeError):
                raise DataError(f"{marker} is not a batch's. Choose another output.") from None
        elif path.is_dir() and any(path.glob("[!.]*")):
            raise DataError(f"{path} holds files that are not a batch's. Choose another output.")
        if self.format > FORMAT_VERSION:
            raise DataError(
                f"{path} has format {self.format}, and this surveyjax reads up to "
                f"{FORMAT_VERSION}. Upgrade surveyjax."
            )

    @property
    def knows_functions_by_source(self) -> bool:
        """Format 1 knew them by their bytecode, and keeps to that so that no task's id changes."""
        return self.format > 1

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Mark the folder as a batch's, and keep other runs out of it for this block."""
        with reserved(self.path):
            if not (self.path / MARKER).is_file():
                write_text(json.dumps({"format": self.format}), self.path / MARKER)
            yield

    def of(self, task: Task) -> Path:
        return self.path / "tasks" / task.id

    def finished(self, task: Task) -> Outcome | None:
        """The task's outcome, without its files, if it succeeded and they are all still whole."""
        folder = self.of(task)
        try:
            stored = json.loads((folder / OUTCOME).read_bytes())
            sizes = stored.pop("files").items()
            is_whole = all((folder / name).stat().st_size == size for name, size in sizes)
            del stored["labels"]
            outcome = Outcome(**{"version": "0.1.0"} | stored)  # which did not record itself
        except (OSError, ValueError, KeyError, TypeError):
            return None
        return outcome if is_whole and outcome.error is None else None

    def keep(self, task: Task, outcome: Outcome) -> Outcome:
        """Store the outcome, and give it back as a later run would find it."""
        folder = self.of(task)
        shutil.rmtree(folder, ignore_errors=True)
        prepare_folder(folder)
        for name, content in outcome.files.items():
            with replacing(folder / name, overwrite=True) as scratch:
                scratch.write_bytes(content)
        sizes = {name: len(content) for name, content in outcome.files.items()}
        stored = {"labels": task.labels, **vars(outcome), "files": sizes}
        write_text(json.dumps(stored, default=str), folder / OUTCOME)
        return self.finished(task) or dataclasses.replace(outcome, files={})
