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
VARIED = 8  # distinct values
ALIKE = 0.3  # the least share of households in which an imputed column is the same in two copies
RICH = 0.4  # distinct values for each household, which make agreement no accident


def doubt_of_stacking(
    frame: pd.DataFrame, column: Callable[[str], pd.Series], is_clustered: bool = False
) -> str | None:
    """The warning, if the table looks stacked. `column` gives a column by name, read or not.

    Exact copies do no harm where the survey `is_clustered`, since they share a cluster.
    """
    if len(frame) < UNITS:
        return None
    if not (found := _by_name(frame, column) or _by_position(frame, is_clustered)):
        return None
    m, name = found
    sign = "most values repeat that often" if name is None else f"{name!r} seems to number them"
    return (
        f"the table looks like {m} implicates, stacked: {sign}. Each household then appears {m} "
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


def _by_position(frame: pd.DataFrame, is_clustered: bool) -> tuple[int, str | None] | None:
    """Copies of each household, one after another or a table apart, in a few sampled rows."""
    rows, layouts = len(frame), []
    for m in range(MOST, 1, -1):
        if rows % m == 0 and (size := rows // m) >= UNITS:
            units, copies = np.arange(UNITS) * (size - 1) // (UNITS - 1), np.c_[[0, 1, m - 1]]
            layouts += [(m, units + size * copies), (m, units * m + copies)]
    kinds = [place for place, kind in enumerate(frame.dtypes.iloc[:COLUMNS]) if kind.kind in "iuf"]
    if not layouts or not kinds:
        return None
    places = np.array([own for _, own in layouts])  # (layout, copy, unit)
    numbers = frame.iloc[places.ravel(), kinds].to_numpy(float, na_value=np.nan)
    numbers = numbers.reshape(*places.shape, len(kinds))
    # Something that varies between households, such as an id or an age, is never imputed.
    is_fixed = (numbers[:, :1] == numbers[:, 1:]).all(axis=(1, 2))
    for layout in np.flatnonzero(is_fixed.any(axis=1)):
        witnesses = numbers[layout, 0][:, is_fixed[layout]].T
        if any(len(np.unique(values)) >= VARIED for values in witnesses):
            m, sample = layouts[layout][0], frame.iloc[places[layout].ravel(), :COLUMNS]
            if (counters := _counters(sample, m, is_clustered)) is not None:
                return m, str(frame.columns[counters[0]]) if len(counters) else None
    return None


def _counters(sample: pd.DataFrame, m: int, is_clustered: bool) -> np.ndarray | None:
    """The columns that number the copies, or None if the sample's three blocks are none.

    In a panel, what varies at all varies for nearly everyone. Between implicates, amounts are the
    same for those who answered, and differ for the rest.
    """
    try:
        codes = np.array([pd.factorize(values)[0] for _, values in sample.items()])
    except TypeError:  # cells that hold lists
        return None
    codes = codes.reshape(len(codes), -1, UNITS)
    same = (codes[:, :1] == codes[:, 1:]).all(axis=1)
    filled = codes.max(axis=1) >= 0
    agreement = (same & filled).sum(axis=1) / filled.sum(axis=1).clip(1)
    agreement[~filled.any(axis=1)] = 1
    # Amounts must agree in many distinct values, and not merely in zeros or round numbers.
    is_rich = np.array(
        [
            len(set(own[0, hits].tolist())) >= RICH * UNITS
            for own, hits in zip(codes, same, strict=True)
        ]
    )
    if not is_rich.any():
        return None
    is_counter = (codes == codes[:, :, :1]).all(axis=(1, 2)) & (agreement == 0)
    for place in np.flatnonzero(is_counter):
        first, second = pd.to_numeric(sample.iloc[[0, UNITS], place], errors="coerce")
        if not _counts(np.array([first, second])) or TIME.fullmatch(str(sample.columns[place])):
            return None
    is_row_id = np.array([_numbers_rows(values) for _, values in sample.items()])
    others = ~is_counter & ~is_row_id
    if (others & (agreement < ALIKE)).sum() > len(codes) // 10:
        return None
    is_imputed = (is_rich & (agreement < 1)).any()
    is_copied = (agreement[others] == 1).all() and is_rich.sum() > 1 and m > 2
    return np.flatnonzero(is_counter) if is_imputed or (is_copied and not is_clustered) else None


def _numbers_rows(values: pd.Series) -> bool:
    """Whether it is an id that steps alike from each household's first copy to its second."""
    if values.dtype.kind not in "iuf":
        return False
    numbers = values.to_numpy(float, na_value=np.nan)
    with np.errstate(invalid="ignore"):
        steps = numbers[UNITS : 2 * UNITS] - numbers[:UNITS]
    return bool(steps[0] != 0 and (steps == steps[0]).all() and len(set(numbers[:UNITS])) == UNITS)
