"""Shifts of imputed values: refusing those that could move nothing, and wording the others."""

import numpy as np

from surveyjax.errors import DataError
from surveyjax.jobs.multiple_imputation.items import Item


def require_effect(item: Item, is_determined: bool = False) -> None:
    """Refuse a shift of this column if nothing would move, as when others determine it."""
    if is_determined or not _moved(item).any():
        raise DataError(
            f"shift[{item.name!r}] would do nothing: it moves values that are missing altogether, "
            "and not those that a bracket, a total or a group ties down."
        )
    is_unordered = item.column.method == "unordered" and len(item.column.levels) > 2
    if is_unordered or item.column.method == "constant":
        raise DataError(f"shift[{item.name!r}] has no direction, as its values have no order.")


def describe_shift(item: Item, shift: float) -> str:
    column = item.column
    if column.levels:
        last = repr(column.levels[-1]) if len(column.levels) == 2 else "a higher level"
        scale = f"in the log odds of {last}"
    elif column.method == "poisson" or item.scale.name == "log":
        scale = f"on the log scale, a factor of {np.exp(shift):.3g}"
    else:
        scale = f"on the scale of {item.scale}" if item.scale.name else "in its own units"
    moved, holes = _moved(item).sum(), (column.is_imputed & item.possible).sum()
    part = f", in the {moved:,} of its {holes:,} holes that nothing ties down" * int(moved < holes)
    return f"{column.name} by {shift:+g} {scale}{part}"


def _moved(item: Item) -> np.ndarray:
    return item.is_open & ~item.summed & ~item.is_bracketed
