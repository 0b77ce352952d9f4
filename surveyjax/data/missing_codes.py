"""Codes for missing answers: applying the declared ones, and spotting the others."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from surveyjax.data.label_meanings import is_residual_category, means_no_answer, states_the_amount
from surveyjax.errors import DataError, suggest
from surveyjax.io.labels import Labels, spell_their_codes
from surveyjax.io.metadata import all_names
from surveyjax.io.names import listed, match_name

Missing = Mapping[str, object] | None
Codes = dict[str, list[object]]  # by column, the values that stand for a missing answer
LEAST_DISTINCT = 8  # fewer values than this make a scale, whose steps may be uneven
LEAST_ROWS = 8  # fewer show nothing of where the answers lie
LEAST_PILE = 5
PILE_RATIO = 4  # to the commonest of the neighbouring values
NEIGHBOURS = 8  # on each side
SAMPLE = 50_000  # rows that are searched first in a column over four times as long


def _usual_codes() -> np.ndarray:
    """The numbers that surveys use as codes, sorted, and also as single precision stores them."""
    nines = [10**digits - less for digits in range(2, 13) for less in range(1, 6)]
    repeated = [int(digit * length) for digit in "5678" for length in range(2, 13)]
    decimal = [round(10**digits - less, 2) for digits in range(2, 9) for less in (0.1, 0.01)]
    long = np.array([*nines, *repeated, *decimal])
    codes = np.r_[7, 8, 9, -np.arange(1, 10), long, -long]
    single = codes.astype(np.float32)
    return np.union1d(codes, single[(single % 10 != 0) | (abs(single) > 9e7)])


USUAL_CODES = _usual_codes()


def declared_codes(missing: Missing, frames: Sequence[pd.DataFrame]) -> Codes:
    """The `missing` option as lists, once each column is found in one of the frames."""
    if missing is None:
        return {}
    if not isinstance(missing, Mapping):
        raise DataError('missing must map columns to codes, such as {"income": [9999999]}.')
    known = [all_names(frame) for frame in frames]
    columns = [name for names in known for name in names]
    for column in missing:
        if all(match_name(column, names) is None for names in known):
            raise DataError(f"missing names {column!r}, not a column. {suggest(column, columns)}")
    return {column: listed(codes) for column, codes in missing.items()}


def doubt_of_codes(name: str, values: np.ndarray, labels: Labels, *, is_weight: bool) -> str | None:
    """A warning's words, if some of a column's numbers look like codes for a missing answer."""
    if not (codes := suspected_codes(values, labels, is_weight=is_weight)):
        return None
    names = {code: f" ({labels[code]!r})" for code in codes if code in labels}
    piles = " and ".join(
        f"{code}{names.get(code, '')} in {rows:,} {'row' if rows == 1 else 'rows'}"
        for code, rows in codes.items()
    )
    return (
        f"{name!r} is {piles}, which looks like a code and not an answer. If it stands for a "
        f'missing answer, pass missing={{"{name}": {list(codes)}}}.'
    )


def suspected_codes(
    values: np.ndarray, labels: Labels | None = None, *, is_weight: bool = False
) -> dict[float, int]:
    """Counts of the values that their labels, their distance or their piles show to be codes.

    >>> suspected_codes(np.repeat([1.0, 2, 3, 4, 5, 99], 10))
    {99: 10}
    """
    labels = {code: label for code, label in (labels or {}).items() if not isinstance(code, str)}
    if not labels and not _may_hold_codes(values, is_weight):
        return {}  # without sorting a long column
    tally = _Tally.of(values)
    unanswered = [code for code, label in labels.items() if means_no_answer(label, labels.values())]
    stated = tally.marks(unanswered)
    rest = tally.take(~stated) if stated.any() else tally
    suspects = tally.take(stated | tally.marks(_codes_by_position(rest, labels, is_weight)))
    return {
        int(value) if value.is_integer() else value: rows
        for value, rows in zip(suspects.values.tolist(), suspects.counts.tolist(), strict=True)
    }


class _Tally(NamedTuple):
    """A column's distinct finite values, in order, and the rows that hold each."""

    values: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, column: np.ndarray) -> "_Tally":
        ordered = np.sort(column)
        ordered = ordered[ordered.searchsorted(-np.inf, "right") : ordered.searchsorted(np.inf)]
        starts = np.flatnonzero(np.r_[len(ordered) > 0, ordered[1:] != ordered[:-1]])
        return cls(ordered[starts], np.diff(starts, append=len(ordered)))

    def take(self, places: np.ndarray | slice) -> "_Tally":
        return _Tally(self.values[places], self.counts[places])

    def marks(self, numbers: np.ndarray | Sequence[float]) -> np.ndarray:
        """A mask of the values that are among a few numbers."""
        mask = np.zeros(len(self.values), bool)
        first, beyond = (
            self.values.searchsorted(numbers),
            self.values.searchsorted(numbers, "right"),
        )
        mask[first[first < beyond]] = True
        return mask


def _may_hold_codes(values: np.ndarray, is_weight: bool) -> bool:
    """Whether a column is short, ends in a usual code, or shows a pile in a sample of its rows."""
    if len(values) <= 4 * SAMPLE:
        return True
    if np.isin(
        [np.fmin.reduce(values), np.fmax.reduce(values)], [*USUAL_CODES, np.inf, -np.inf]
    ).any():
        return True
    rows = np.random.default_rng(0).integers(len(values), size=SAMPLE)
    return bool(suspected_codes(values[rows], is_weight=is_weight))


def _codes_by_position(tally: _Tally, labels: Labels, is_weight: bool) -> list[float]:
    """The usual codes and labelled values that lie apart from the rest, or in a pile."""
    if len(tally.values) < 2 or tally.counts.sum() < LEAST_ROWS:
        return []
    usual, labelled = tally.marks(USUAL_CODES), tally.marks(list(labels))
    names = {value: labels[value] for value in tally.values[labelled].tolist()}
    answers = [value for value, label in names.items() if states_the_amount(label, value)]
    is_nominal = (
        labelled[~usual].all() and bool(names) and not spell_their_codes(labels, names.values())
    )
    if is_nominal:  # the numbers of categories may jump, and any of them may be common
        answers += [
            value
            for value, label in names.items()
            if 0 <= value < 77 or is_residual_category(label)
        ]
    suspect = (usual | (labelled & (not is_nominal))) & ~tally.marks([0, *answers])
    if not suspect.any():
        return []
    codes = [*_apart_above(tally, suspect, labelled), *_apart_below(tally, suspect, labelled)]
    if is_nominal:
        return codes
    # Whole clusters share a weight, and prices end in 5, so those piles tell nothing.
    least = 99_000 if is_weight else 95
    return codes + [
        value
        for place in np.flatnonzero(suspect & usual).tolist()
        if not 0 < (value := tally.values[place]) <= least
        and value % 10 != 5
        and _is_pile(tally, usual, place)
    ]


def _apart_above(tally: _Tally, suspect: np.ndarray, labelled: np.ndarray) -> np.ndarray:
    """The suspect values at the top that a gap parts from all the others."""
    values, counts = tally
    lowest = _leading(suspect & (values < 0))
    for first in range(max(len(values) - _leading(suspect[::-1]), lowest + 1), len(values)):
        rest, code, rows = values[lowest:first], values[first], counts[first:].sum()
        gap, span, step = code - rest[-1], rest[-1] - rest[0], _widest_step(rest[-NEIGHBOURS:])
        if len(rest) == 1:
            apart = code > max(95, 10 * abs(rest[0]))
        elif labelled[first]:
            apart = gap > max(2 * step, span / 4)
        elif code < 10:  # 8 and 9 on a scale that stops short, but not in the thin tail of a count
            is_scale = step == 1 and rest[-1] % 1 == 0 and counts[first - 1] >= LEAST_PILE
            apart = is_scale and gap >= 3 and values[-1] >= 8 and rows >= LEAST_PILE
        elif code > 9000 and (len(rest) >= LEAST_DISTINCT or gap > span):
            apart = gap > 0.05 * rest[-1]
        elif rows == 1:
            apart = gap > 3 * span
        elif len(rest) < LEAST_DISTINCT:
            apart = gap > max(span, 3 * step)
        else:  # nines are codes more often than 66 or 888 is, and so need less of a gap
            is_nines = f"{code:f}".startswith("9") and code % 5 != 0
            usual_step = np.diff(rest[-NEIGHBOURS:]).mean()
            apart = gap > max(4 * usual_step if is_nines else 3 * step, rest[-1] / 20)
        if apart:
            return values[first:]
    return values[:0]


def _apart_below(tally: _Tally, suspect: np.ndarray, labelled: np.ndarray) -> np.ndarray:
    """The suspect values at the bottom that a gap, or a floor at zero, parts from the others."""
    values, counts = tally
    leading = min(_leading(suspect & ((values < 0) | labelled)), len(values) - 1)
    for count in range(leading, 0, -1):
        code, rest, largest = values[count - 1], values[count:], counts[:count].max()
        gap, span, step = rest[0] - code, rest[-1] - rest[0], _widest_step(rest[:NEIGHBOURS])
        if values[0] == -values[-1] and values[0] > -10:
            apart = rest[0] > 0 and -code not in rest  # else a scale such as −2, −1, 1, 2
        elif code > 0:
            apart = len(rest) > 1 and gap > max(2 * step, span / 4)
        elif rest[0] < 0:
            apart = gap > 3 * step and (largest > 1 or gap > span)
        elif (np.diff(values[: count + 2]) == 1).all():
            # They run on into zero, as a centred count does, so it takes a label or a cliff.
            is_cliff = count == 1 and rest[-1] >= 5 and counts[1] > 5 * largest
            apart = not labelled[count:].any() and (labelled[:count].all() or is_cliff)
        elif count > 3 and largest < LEAST_PILE and values[0] > -10:
            apart = False  # the negative half of a small sample
        else:
            # One small negative may be a refund among amounts, but is no point of a scale.
            is_stray = step == 1 and (gap > 3 or counts[count:].sum() >= 100)
            apart = largest > 1 or is_stray or labelled[0] or values[0] < -10
        if apart:
            return values[:count]
    return values[:0]


def _is_pile(tally: _Tally, usual: np.ndarray, place: int) -> bool:
    """Whether a value is far commoner than its neighbours, leaving aside heaps at round numbers."""
    if tally.counts[place] < LEAST_PILE:
        return False
    value, reach = tally.values[place], 10 * NEIGHBOURS
    if value == -1 and place == 0 and tally.values[1] < 0:
        return False  # the floor of a rate of change
    window = np.arange(max(place - reach, 0), min(place + reach, len(usual)))
    window = window[~usual[window] & (tally.values[window] % 5 != 0)]
    lower = tally.values[:place][~usual[:place]]
    strays = tally.counts[place:][~usual[place:]].sum()
    if len(lower) > 1 and 0 < 5 * lower[-1] < value and 0 < strays < tally.counts[place]:
        return True  # far above the answers, and below a few strays
    if len(tally.values) < LEAST_DISTINCT:
        return False
    near = np.r_[window[window < place][-NEIGHBOURS:], window[window > place][:NEIGHBOURS]]
    least = PILE_RATIO * tally.counts[near].max(initial=1)
    if abs(value) < 100:  # rounding heaps answers on short numbers, so its like must be rarer
        alike = [95, 100, -95, -100] if abs(value) > 10 else [-10, *range(1, 11)]
        least = max(least, 2 * tally.counts[tally.marks(alike)].max(initial=0))
    return bool(tally.counts[place] > least)


def _leading(mask: np.ndarray) -> int:
    """How many entries are true before the first that is not."""
    return len(mask) if mask.all() else int(mask.argmin())


def _widest_step(values: np.ndarray) -> float:
    return float(np.diff(values).max(initial=0))
