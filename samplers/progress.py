"""The progress bar."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress


class ProgressBar:
    """A bar on standard error that vanishes at the end. `show=None` means on a terminal only."""

    def __init__(self, show: bool | None) -> None:
        interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._show = interactive if show is None else show
        self._bar: Progress | None = None

    def __enter__(self) -> "ProgressBar":
        if self._show:
            from rich import progress
            from rich.console import Console

            self._bar = progress.Progress(
                progress.TextColumn("{task.description}"),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeElapsedColumn(),
                console=Console(stderr=True),
                transient=sys.stderr.isatty(),
            )
            self._task = self._bar.add_task("finding the mode", total=None)
            self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def aim(self, description: str, last_iteration: int) -> None:
        if self._bar is not None:
            self._bar.update(self._task, description=description, total=last_iteration)

    def reach(self, iteration: int) -> None:
        if self._bar is not None:
            self._bar.update(self._task, completed=iteration)
