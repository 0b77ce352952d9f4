"""Shifts of imputed values: refusing those that could move nothing, and wording the others."""

import numpy as np

from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, InferenceWarning
from surveyjax.jobs.multiple_imputation.columns import FOR_CATEGORIES
from surveyjax.jobs.multiple_imputation.items import Item

ON_LOG_SCALE = "on the log scale"
LARGEST_LIKELY = 3  # on a log scale, a factor of 20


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


def shift_scale(method: str, transform: str, last: str = "a higher level") -> str:
    """Words for the scale of a shift, from a column's row in the table of methods."""
    if method in FOR_CATEGORIES:
        return f"in the log odds of {last}"
    if method == "poisson" or transform == "log":
        return ON_LOG_SCALE
    return f"on the scale of {transform}" if transform else "in its own units"


def describe_shift(item: Item, shift: float) -> str:
    column = item.column
    last = [repr(column.levels[-1])] if len(column.levels) == 2 else []
    if (scale := shift_scale(column.method, str(item.scale), *last)) == ON_LOG_SCALE:
        with np.errstate(over="ignore"):
            scale += f", a factor of {np.exp(shift):.3g}"
    moved, holes = _moved(item).sum(), (column.is_imputed & item.possible).sum()
    part = f", in the {moved:,} of its {holes:,} holes that nothing ties down" * int(moved < holes)
    return f"{column.name} by {shift:+g} {scale}{part}"


def doubt_units(item: Item, shift: float, survey: Survey) -> None:
    """Warn of a shift that was surely meant in the column's own units, if it has a chosen scale."""
    if item.scale.is_chosen and abs(shift) > LARGEST_LIKELY:
        survey.log.warn(
            InferenceWarning,
            f"shift[{item.name!r}] is {shift:g} on the scale of {item.scale}, which was chosen for "
            f"its skew, and so multiplies large values by e^{shift:g}. For a shift in its own "
            'units, give it the method "pmm", or "two_part" with automatic=False.',
        )


def _moved(item: Item) -> np.ndarray:
    return item.is_open & ~item.summed & ~item.is_bracketed
