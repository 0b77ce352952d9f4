"""How large an input may be. Each limit is checked before the memory is asked for."""

import os

from surveyjax.errors import DataError

MOST_FILE_BYTES = 64 * 10**9
MOST_UNPACKED_BYTES = 4 * 10**9  # a compressed or re-encoded file is held in memory
MOST_CELLS = 10**9  # of a table, a design or a panel
MOST_DESIGN_COLUMNS = 5000
EXACT = 2**53  # a float holds every whole number up to this
MOST_LEVELS = 1000
MOST_YEARS = 150
BYTES_PER_CELL = 16  # a float, and its copy


def require_room(rows: int, columns: int, what: str, remedy: str) -> None:
    """Refuse a table of more cells than the limit, or than this machine's memory can hold."""
    limit = min(MOST_CELLS, _memory() // BYTES_PER_CELL)
    if rows * columns > limit:
        whose = "the limit" if limit == MOST_CELLS else "the limit with this machine's memory"
        raise DataError(
            f"{what} has {rows:,} rows by {columns:,} columns, and {whose} is {limit:,} cells. "
            f"{remedy}"
        )


def _memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows does not say
        return MOST_CELLS * BYTES_PER_CELL
