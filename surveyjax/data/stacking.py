"""Noticing implicates that are stacked in one table, but were not declared."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from surveyjax.io.metadata import unread_names

# As the SCF, HFCS, Stata, mice, SAS and SPSS name the column that numbers them.
COUNTER = re.compile(
    r"[._]*(imp|implic|implicates?|imputation|impnum|imp_?(no|id|num|number)|im0100|mi_m|mj)_*",
    re.IGNORECASE,
)
TIME = re.compile(r"t|.*(year|yr|wave|time|period|round|month|quarter|date|visit).*", re.IGNORECASE)
MOST = 25  # implicates that are looked for by position
UNITS, COLUMNS = 100, 40  # that are compared
ALIKE = 0.3  # the least share of households in which an imputed column is the same in two copies
RICH = 0.4  # distinct values for each household, which make agreement no accident


def doubt_of_stacking(frame: pd.DataFrame, column: Callable[[str], pd.Series]) -> str | None:
    """The warning, if the table looks stacked. `column` gives a column by name, read or not."""
    if len(frame) < UNITS:
        return None
    if not (found := _by_name(frame, column) or _by_position(frame)):
        return None
    m, name = found
    sign = "most values repeat that often" if name is None else f"{name!r} seems to number them"
    return (
        f"the table looks like {m} implicates, stacked: {sign}. Each household then counts {m} "
        f"times, and the errors are too small. Pass Design(implicate=) with the column that "
        f'numbers them, as in sj.Design(implicate="{name or "imp"}"), or give a list of tables.'
    )


def _by_name(frame: pd.DataFrame, column: Callable[[str], pd.Series]) -> tuple[int, str] | None:
    """A column with a telling name that counts from 0 or 1, about equally often."""
    for name in [*frame.columns[~frame.columns.duplicated(keep=False)], *unread_names(frame)]:
        if isinstance(name, str) and COUNTER.fullmatch(name.strip()):
            counts = column(name).value_counts(dropna=False)
            numbers = np.sort(pd.to_numeric(counts.index.astype(object), errors="coerce"))
            is_flag = numbers[-1] < 2
            if _counts(numbers) and not is_flag and counts.min() >= max(0.9 * counts.max(), 20):
                return len(counts), name
    return None


def _counts(numbers: np.ndarray) -> bool:
    return len(numbers) > 1 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _by_position(frame: pd.DataFrame) -> tuple[int, str | None] | None:
    """Copies of each household, one after another or a table apart, in a few sampled rows."""
    rows, layouts = len(frame), []
    for m in range(MOST, 1, -1):
        if rows % m == 0 and (size := rows // m) >= UNITS // 2:
            units = np.unique(np.linspace(0, size - 1, UNITS).astype(int))
            copies = np.array([[0], [1], [m - 1]])
            layouts += [(m, units + size * copies), (m, units * m + copies)]
    if not layouts:
        return None
    places = np.concatenate([own.ravel() for _, own in layouts])
    sample = frame.iloc[:, :COLUMNS].take(places)
    try:
        codes = np.array([pd.factorize(values)[0] for _, values in sample.items()])
    except TypeError:  # cells that hold lists
        return None
    ends = np.cumsum([own.size for _, own in layouts])
    for (m, own), end in zip(layouts, ends, strict=True):
        part = codes[:, end - own.size : end].reshape(len(codes), *own.shape)
        counters = _counters(part, sample.iloc[end - own.size : end])
        if counters is not None:
            return m, str(frame.columns[counters[0]]) if len(counters) else None
    return None


def _counters(codes: np.ndarray, sample: pd.DataFrame) -> np.ndarray | None:
    """The columns that number the copies, or None if these (column, copy, unit) are no copies.

    In a panel, what varies at all varies for nearly everyone. Between implicates, amounts are the
    same for those who answered, and differ for the rest.
    """
    if not len(codes):
        return None
    units = codes.shape[2]
    same = (codes[:, :1] == codes[:, 1:]).all(axis=1)
    filled = (codes >= 0).any(axis=1)
    agreement = (same & filled).sum(axis=1) / filled.sum(axis=1).clip(1)
    agreement[~filled.any(axis=1)] = 1
    # Amounts must agree in many distinct values, and not merely in zeros or round numbers.
    is_rich = np.array(
        [
            len(set(own[0, hits].tolist())) >= RICH * units
            for own, hits in zip(codes, same, strict=True)
        ]
    )
    if not is_rich.any():
        return None
    is_counter = (codes == codes[:, :, :1]).all(axis=(1, 2)) & (agreement == 0)
    for place in np.flatnonzero(is_counter):
        first, second = pd.to_numeric(sample.iloc[[0, units], place], errors="coerce")
        if not _counts(np.array([first, second])) or TIME.fullmatch(str(sample.columns[place])):
            return None
    is_row_id = np.array([_numbers_rows(values, units) for _, values in sample.items()])
    others = ~is_counter & ~is_row_id
    if (others & (agreement < ALIKE)).sum() > len(codes) // 10:
        return None
    is_imputed = (is_rich & (agreement < 1)).any()
    is_copied = (agreement[others] == 1).all() and is_rich.sum() > 1
    return np.flatnonzero(is_counter) if is_imputed or is_copied else None


def _numbers_rows(values: pd.Series, units: int) -> bool:
    """Whether it is an id that steps alike from each household's first copy to its second."""
    if values.dtype.kind not in "iuf":
        return False
    numbers = values.to_numpy(float, na_value=np.nan)
    with np.errstate(invalid="ignore"):
        steps = numbers[units : 2 * units] - numbers[:units]
    return bool(steps[0] != 0 and (steps == steps[0]).all() and len(set(numbers[:units])) == units)
