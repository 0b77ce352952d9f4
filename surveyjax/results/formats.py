"""The format that a file's name asks for, and writing a grid in it."""

import html
from collections.abc import Callable
from pathlib import Path

from surveyjax.errors import DataError
from surveyjax.io.write import data_files
from surveyjax.io.write import grid as grids
from surveyjax.io.write.atomic import replacing, write_text
from surveyjax.io.write.grid import Grid

PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><title>{title}</title><style>
table {{ border-collapse: collapse; border-block: 2px solid }} thead {{ border-bottom: 1px solid }}
th, td {{ padding: 0.1em 0.7em; font-weight: normal }}
</style></head><body>
{body}
</body></html>"""


def _page(grid: Grid) -> str:
    return PAGE.format(title=html.escape(grid.caption or "Table"), body=grids.to_html(grid))


SET_AS_TEXT: dict[str, Callable[[Grid], str]] = {
    ".tex": grids.to_latex,
    ".md": grids.to_markdown,
    ".html": _page,
    ".txt": grids.to_text,
}
TABLE_FORMATS = (*SET_AS_TEXT, ".xlsx")


def format_of(path: Path) -> str:
    """The ending that names the format. Text data may be compressed, as in `.csv.gz`."""
    suffix = path.suffix.lower()
    if suffix in data_files.COMPRESSIONS and Path(path.stem).suffix.lower() in (".csv", ".tsv"):
        return Path(path.stem).suffix.lower()
    if suffix not in (*TABLE_FORMATS, *data_files.FORMATS):
        known = ", ".join(dict.fromkeys([*TABLE_FORMATS, *data_files.FORMATS]))
        hint = " For a whole result, use its save method." if suffix == ".nc" else ""
        raise DataError(f"{path}: the name must end in one of {known}.{hint}")
    return suffix


def write_grid(grid: Grid, path: Path, overwrite: bool) -> None:
    suffix = format_of(path)
    if suffix in SET_AS_TEXT:
        write_text(SET_AS_TEXT[suffix](grid), path, overwrite)
    elif suffix == ".xlsx":
        with replacing(path, overwrite) as scratch:
            grids.to_workbook(grid).save(scratch)
    else:
        raise not_data(path, "Table")


def not_data(path: Path, kind: str) -> DataError:
    """The error for a data file that is given something other than data."""
    return DataError(
        f"{path.name} takes a DataFrame or one result, not a {kind}. A table of results goes to "
        f"{', '.join(TABLE_FORMATS)}."
    )
