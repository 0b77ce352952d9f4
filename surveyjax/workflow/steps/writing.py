"""Writing a result, a table or a figure into the output folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, cast, runtime_checkable

import pandas as pd

from surveyjax.errors import DataError
from surveyjax.io.locks import locked
from surveyjax.io.write.atomic import PARTIAL, replacing, try_writing, write_text
from surveyjax.io.write.data_files import write_frame
from surveyjax.io.write.summary import NotedTable
from surveyjax.results.base import Result
from surveyjax.results.comparison import Comparison
from surveyjax.results.formats import TABLE_FORMATS
from surveyjax.results.protocols import HasExports
from surveyjax.results.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

UNFINISHED, LOCK = ".unfinished", ".surveyjax.lock"


@runtime_checkable
class AnyFigure(Protocol):
    """A figure of matplotlib, or of a library that is built on it."""

    def savefig(self, path: Path, /, *, dpi: float) -> None: ...


def prepare_folder(folder: Path) -> None:
    """Find out before the work starts whether its results can be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try_writing(folder)
    except OSError as error:
        raise DataError(f"The folder {folder} cannot be written to: {error.strerror}.") from None


@contextmanager
def reserved(folder: Path) -> Iterator[None]:
    """Prepare an output folder, and keep other runs out of it for this block."""
    prepare_folder(folder)
    in_use = f"{folder} is in use by another run. Wait for it to end, or choose another output."
    with locked(folder.absolute() / LOCK, in_use):
        yield


def is_bookkeeping(path: Path) -> bool:
    """Whether this is a file of ours that holds no result."""
    return PARTIAL in path.name or path.name in (UNFINISHED, LOCK)


def write_table(table: pd.DataFrame | pd.Series, path: Path) -> None:
    """A CSV file. An unnamed index is called `row`; notes go to a text file beside it."""
    named = table.rename_axis([name or "row" for name in table.index.names])
    write_frame(named.reset_index(allow_duplicates=True), path)
    if isinstance(table, NotedTable):
        write_text("\n".join(table.notes), path.with_name(f"{path.stem}_notes.txt"))


def write_figure(figure: AnyFigure, path: Path) -> None:
    from matplotlib import pyplot

    with replacing(path, overwrite=True) as scratch:
        figure.savefig(scratch, dpi=130)
    pyplot.close(cast("Figure", figure))


def write_value(value: object, folder: Path, name: str = "") -> None:
    """Write whatever a job or a method returned, in files that start with `name`."""
    prefix = f"{name}_" if name else ""
    if isinstance(value, pd.DataFrame | pd.Series):
        write_table(value, folder / f"{name or 'table'}.csv")
    elif isinstance(value, Table):
        for suffix in TABLE_FORMATS:
            value.write(folder / f"{name or 'table'}{suffix}", overwrite=True)
    elif isinstance(value, AnyFigure):
        write_figure(value, folder / f"{name}.png")
    elif isinstance(value, HasExports):
        if isinstance(value, Result | Comparison):
            write_text(value.summary(), folder / f"{prefix}summary.txt")
        for stem, table in value._exports().items():
            write_table(table, folder / f"{prefix}{stem}.csv")
    elif value is not None:
        summary = getattr(value, "summary", None)  # as statsmodels' fits have
        write_text(str(summary() if callable(summary) else value), folder / f"{name}.txt")
