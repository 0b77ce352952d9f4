"""Codes for missing answers: applying the declared ones, and spotting the others."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from surveyjax.errors import DataError, suggest
from surveyjax.io.labels import Labels
from surveyjax.io.metadata import unread_names
from surveyjax.io.names import listed, match_name

Missing = Mapping[str, object] | None
Codes = dict[str, list[object]]  # by column, the values that stand for a missing answer
HIGH_CODE = re.compile(r"9+[6-9]|8{4,}|7{4,}|10{8,9}")  # the last are nines in single precision
LOW_CODE = re.compile(r"-([1-9]|9+[6-9]|8+|7+)")
LEAST_DISTINCT = 8  # fewer values than this make a scale, on which −1 may be an answer


def declared_codes(missing: Missing, frames: Sequence[pd.DataFrame]) -> Codes:
    """The `missing` option as lists, once each column is found in one of the frames."""
    if missing is None:
        return {}
    if not isinstance(missing, Mapping):
        raise DataError('missing must map columns to codes, such as {"income": [9999999]}.')
    known = [[*frame.columns, *unread_names(frame)] for frame in frames]
    columns = [name for names in known for name in names]
    for column in missing:
        if all(match_name(column, names) is None for names in known):
            raise DataError(f"missing names {column!r}, not a column. {suggest(column, columns)}")
    return {column: listed(codes) for column, codes in missing.items()}


def doubt_of_codes(name: str, values: np.ndarray, labels: Labels, *, is_weight: bool) -> str | None:
    """A warning's words, if some of a column's numbers look like codes for a missing answer."""
    if not (found := suspected_codes(values)):
        return None
    piles = " and ".join(f"{code} in {rows:,} rows" for code, rows in found.items())
    return (
        f"{name!r} is {piles}, at the edge of its range. If that stands for a missing answer, "
        f'pass missing={{"{name}": {list(found)}}}.'
    )


def suspected_codes(values: np.ndarray) -> dict[int, int]:
    """Counts of values such as 9999999 or −9 that sit apart, at an edge of the range."""
    ends = (np.fmin.reduce(values), LOW_CODE), (np.fmax.reduce(values), HIGH_CODE)
    if not any(not np.isfinite(end) or code.fullmatch(str(int(end))) for end, code in ends):
        return {}  # without sorting a long column
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) < LEAST_DISTINCT:
        return {}
    low = _leading_codes(distinct, LOW_CODE)
    high = _leading_codes(distinct[::-1], HIGH_CODE)
    rest = distinct[low : len(distinct) - high]
    if len(rest) < 2:
        return {}
    spacing = np.median(np.diff(rest))
    # Negative values that run on into zero, as a centred variable's do, are answers.
    low_apart = low and rest[0] - distinct[low - 1] > (0 if spacing != 1 else 1)
    high_apart = high and distinct[-high] - rest[-1] > max(3 * spacing, 0.05 * rest[-1])
    piled_high = high and counts[-high:].max() >= max(5, 5 * np.median(counts))
    edges = [*range(low if low_apart else 0), *range(-high if high_apart or piled_high else 0, 0)]
    return {
        int(distinct[edge]): int(counts[edge])
        for edge in edges
        if counts[edge] > 1 or abs(distinct[edge]) > 9000
    }


def _leading_codes(distinct: np.ndarray, code: re.Pattern[str]) -> int:
    for position, value in enumerate(distinct):
        if value != int(value) or not code.fullmatch(str(int(value))):
            return position
    return len(distinct)
