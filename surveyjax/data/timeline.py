"""A panel's time column as steps of equal length: years where the waves allow it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from surveyjax.data.groups import as_written
from surveyjax.data.survey import Survey
from surveyjax.data.time_codes import TimeCode, are_years, decode_stata_dates, decode_times
from surveyjax.errors import InferenceWarning
from surveyjax.io.labels import as_codes
from surveyjax.io.metadata import about

UNITS = {1: "month", 3: "quarter", 6: "half-year", 12: "year"}  # by their months
NEARLY_A_YEAR = 9  # months between interviews that still make a yearly survey
LONG_GAP = 10  # between numbers that are not calendar years, too long to be years


class Timeline(NamedTuple):
    """Each row's time in steps of one `unit`, over the whole table; NaN where it has none.

    `unit` is None for plain numbers, which are taken as they stand.
    """

    steps: np.ndarray
    unit: str | None

    @classmethod
    def of(cls, survey: Survey, id: str, time: str) -> "Timeline":
        """Read the column, and say once how. The kept rows must have an id and a time."""
        places, values = pd.factorize(survey.column(time))
        used = np.bincount(places[survey.kept], minlength=len(values)) > 0
        code = _decode(survey, time, values, used)
        if not code.name or survey.labels(time):
            survey.screen_for_codes([time])
        if not code.name:
            return cls(np.append(code.times, np.nan)[places], None)
        steps, unit = code.times, "year"
        if code.in_months:
            months = code.times[places[survey.kept]].astype(int)
            steps, unit = _in_steps(survey, id, time, code.times, months)
        elif not are_years(steps[used]):
            unit = "wave"
        if unit != "year":
            steps = _from_first(steps, values)
        _tell(survey, time, code, unit, values[used], steps[used])
        return cls(np.append(steps, np.nan)[places], unit)


def warn_of_long_gaps(survey: Survey, time: str, waves: np.ndarray) -> None:
    """Doubt plain numbers that a yearly model would take to be decades apart."""
    if len(waves) > 1 and not are_years(waves) and (gap := np.diff(waves).min()) >= LONG_GAP:
        survey.log.warn(
            InferenceWarning,
            f"{survey.label}: the waves of {time!r} are taken to be {gap:g} years apart or more. "
            "If it counts months or days, give dates or calendar years.",
        )


def _decode(survey: Survey, time: str, values: pd.Index, used: np.ndarray) -> TimeCode:
    """The times of the distinct values. Those of dropped rows count too, unless they spoil it."""
    code = _decode_labelled(survey, time, values)
    if not used.all() and not (code and code.name and not code.is_guess):
        narrow = _decode_labelled(survey, time, values[used])
        if narrow and (narrow.name or not code or code.name):
            times = np.full(len(values), np.nan)
            times[used] = narrow.times
            return narrow._replace(times=times)
    if code is not None:
        return code
    if pd.to_numeric(values[used].astype(object), errors="coerce").notna().any():
        survey.numbers(time)  # names the text among the numbers
    raise survey.error(
        f"{time!r} has values such as {values[used][0]!r}, which cannot be read as times in just "
        "one way. Give calendar years, the waves' numbers, dates made by pd.to_datetime, or text "
        f'such as "2001Q1"; and declare any codes with missing={{"{time}": [...]}}.'
    )


def _decode_labelled(survey: Survey, time: str, values: pd.Index) -> TimeCode | None:
    """A date format, or labels that give the calendar, outrank codes that only number the waves."""
    labels, display = survey.labels(time), about(survey.frame, "formats").get(time)
    if display and pd.api.types.is_numeric_dtype(values):
        numbers = values.to_numpy(float)
        # A format outlives a column that was since replaced by its years or its waves' numbers.
        is_stale = are_years(numbers) or numbers.max() < 100
        if not is_stale and (code := decode_stata_dates(numbers, display)):
            return code
    if not labels or (codes := as_codes(pd.Series(values), labels)) is None:
        return decode_times(values)
    by_code, names = decode_times(pd.Index(codes)), [labels.get(code) for code in codes]
    by_label = decode_times(pd.Index(names)) if all(names) else None
    if by_label and (by_label.in_months or are_years(by_label.times)):
        if are_years(codes) and not isinstance(values, pd.CategoricalIndex):
            return by_code
        return by_label._replace(name=by_label.name or "the years of its labels")
    assert by_code is not None
    if by_code.name or are_years(codes) or not isinstance(values, pd.CategoricalIndex):
        return by_code
    return by_label or by_code._replace(name="waves, numbered by their codes")


def _in_steps(
    survey: Survey, id: str, time: str, times: np.ndarray, months: np.ndarray
) -> tuple[np.ndarray, str]:
    """`times` in the step that parts a household's interviews. `months` are the kept rows'."""
    household = pd.factorize(survey.column(id).array[survey.kept])[0]
    order = np.lexsort((months, household))
    follows = np.diff(household[order]) == 0
    before, after = months[order[:-1]][follows], months[order[1:]][follows]
    if len(before) and np.mean(before == after) > 0.5:
        raise survey.error(
            f"most households have several rows in one month of {time!r}. Keep one row for each "
            "id and wave; if the waves are weeks or days, number them 1, 2, 3."
        )
    # A repeated month is left for the panel's index to refuse.
    before, after = before[before < after], after[before < after]
    for length in _step_lengths(after - before):
        if (start := _best_start(before, after, length)) is not None:
            return (times - start) // length, UNITS.get(length, f"{length}-month period")
    row = np.flatnonzero(survey.kept)[order[1:][follows & (np.diff(months[order] // 12) == 0)][0]]
    raise survey.error(
        f"the waves of {time!r} are about a year apart, but {id} {survey.column(id)[row]} appears "
        f"twice in the year of {as_written(survey.column(time)[row])}, so its rows cannot be "
        "placed. Give a column of each wave's year."
    )


def _step_lengths(gaps: np.ndarray) -> list[int]:
    """The lengths in months to try for a step, given those between a household's interviews."""
    if len(gaps) == 0:
        return [12]
    common, usual = int(np.gcd.reduce(gaps)), int(np.median(gaps))
    if usual >= NEARLY_A_YEAR and (common <= 3 or abs(common - 12 * round(common / 12)) <= 2):
        return [12]
    return [usual, 1] if common == 1 and usual in (3, 4, 6) else [common]


def _best_start(before: np.ndarray, after: np.ndarray, length: int) -> int | None:
    """The month in which steps begin, so that fieldwork over New Year stays one wave.

    It is the one that best keeps the time between interviews, with no two of them in one step.
    """
    pairs = pd.Series(before % length + length * (after - before)).value_counts()
    gaps, phases = np.divmod(pairs.index.to_numpy(), length)
    errors = {}
    for start in range(length):
        steps = (phases + gaps - start) // length - (phases - start) // length
        if steps.all():
            errors[start] = abs(length * steps - gaps) @ pairs.to_numpy()
    return min(errors, key=errors.__getitem__, default=None)


def _from_first(steps: np.ndarray, values: pd.Index) -> np.ndarray:
    """Steps counted from 1, or the column's own numbers if they already step evenly."""
    if pd.api.types.is_numeric_dtype(values):
        shifts = (values.to_numpy(float) - steps)[~np.isnan(steps)]
        if np.ptp(shifts) == 0:
            return steps + shifts[0]
    return steps - np.nanmin(steps) + 1


def _tell(
    survey: Survey, time: str, code: TimeCode, unit: str, values: pd.Index, steps: np.ndarray
) -> None:
    first, last = (
        f"{str(as_written(values[place])).removesuffix(' 00:00:00')} is {unit} {steps[place]:.0f}"
        for place in (steps.argmin(), steps.argmax())
    )
    message = f"{survey.label}: {time!r} is read as {code.name}: {first}, and {last}."
    if unit != "year":
        message += f" One step in time is a {unit}, also where the results say year."
    if code.is_guess:
        message += " If not, give calendar years or dates, and declare any codes with missing=."
        survey.log.warn_once(InferenceWarning, message)
    else:
        survey.log.note_once(message)
