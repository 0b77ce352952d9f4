"""The ways in which surveys write time: short years, year-and-quarter codes, dates and labels."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

FIRST_YEAR, LAST_YEAR = 1800, 2200
STATA_ORIGIN = 12 * 1960  # in months
YEAR = r"(?:1[89]|2[01])\d\d"
MONTHS_IN = {"q": 3, "t": 3, "h": 6, "s": 6, "m": 1}  # t and s as in "trimestre" and "semestre"
MONTH_FORMATS = ("%Y-%m", "%m-%Y", "%b-%Y", "%B-%Y", "%b%Y", "%Y-%b", "%Y-%B")
DAY_FORMATS = (
    "%Y-%m-%d",
    "%d-%m-%Y",
    "%m-%d-%Y",
    "%d%b%Y",
    "%d-%b-%Y",
    "%d-%B-%Y",
    "%b-%d-%Y",
    "%B-%d-%Y",
)


class TimeCode(NamedTuple):
    """What the distinct values of a time column stand for.

    `times` count months since the year 0 if `in_months`, and else years or waves. `name` says how
    they were read, and is empty for plain numbers. A reading that `is_guess` deserves a warning.
    """

    times: np.ndarray
    name: str = ""
    in_months: bool = False
    is_guess: bool = False


def decode_times(values: pd.Index) -> TimeCode | None:
    """The reading of distinct values of any type, if they have one."""
    if all(isinstance(value, datetime.date | pd.Period) for value in values):
        months = [12 * value.year + value.month - 1 for value in values]
        return TimeCode(np.array(months), "dates", in_months=True)
    numbers = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float)
    if np.isnan(numbers).any():
        return _decode_text([str(value).strip().lower() for value in values])
    if len(numbers) > 1 and np.isfinite(numbers).all():
        whole = (numbers % 1 == 0).all() and abs(numbers).max() < 1e8
        for decode in (_year_spans, _year_and_period, _short_years, _stata_counts) if whole else ():
            if code := decode(numbers.astype(int)):
                return code
        if not whole and are_years(numbers) and (code := _decimal_years(numbers)):
            return code
    return TimeCode(numbers)


def decode_stata_dates(numbers: np.ndarray, display: str) -> TimeCode | None:
    """Numbers that a file shows in one of Stata's date formats, such as %tq or %tdCCYY."""
    kind = display.replace("%-", "%")[:3]
    if kind in ("%tm", "%tq", "%th"):
        months = MONTHS_IN[kind[-1]] * numbers
    elif kind in ("%td", "%tw"):
        days = numbers if kind == "%td" else (numbers + 0.5) * 365.25 / 52
        dates = np.datetime64("1960-01-01") + days.astype("timedelta64[D]")
        months = (dates.astype("datetime64[M]") - np.datetime64("1960-01")).astype(int)
    else:
        return None
    return TimeCode(STATA_ORIGIN + months, f"Stata's {kind} dates", in_months=True)


def are_years(numbers: np.ndarray) -> bool:
    return bool(((numbers >= FIRST_YEAR) & (numbers < LAST_YEAR)).all())


def _year_spans(numbers: np.ndarray) -> TimeCode | None:
    """199899 or 19981999 for the year 1998–99."""
    for base in 100, 10_000:
        first, second = np.divmod(numbers, base)
        if are_years(first) and (second == (first + 1) % base).all():
            return TimeCode(first, "spans of two years, dated by the first")
    return None


def _year_and_period(numbers: np.ndarray) -> TimeCode | None:
    """20011, 200112 or 20011231, and 971 or 9712 where a year is seen to end."""
    if are_years(numbers) or numbers.min() < 1:
        return None
    if are_years(numbers // 10_000):
        return _of_periods(numbers // 10_000, numbers // 100 % 100, "dates", per_year=12)
    bases = np.where(numbers < 100_000, 10, 100)  # months may lack their zero: 20019, 200110
    years, periods = np.divmod(numbers, bases)
    if are_years(years):
        padded_months = (bases == 100).all() and (periods.max() != 4 or np.ptp(years) == 0)
        return _of_periods(years, periods, per_year=12 if padded_months else None)
    for base, per_year in (100, 12), (10, 4):
        years, periods = np.divmod(numbers, base)
        if years.max() > 99:
            continue
        years = 1900 + years if (full := _unwrapped(years)) is None else full
        turns = np.isin(years[periods == per_year] + 1, years[periods == 1]).any()
        if (
            turns
            and len(set(periods)) > 2
            and (code := _of_periods(years, periods, per_year=per_year))
        ):
            # 91, 92, 93, 94 and 101 may be years, and 1 to 4 with 11 to 14 may be waves.
            return code._replace(is_guess=base == 10 and numbers.max() < 130)
    return None


def _of_periods(
    years: np.ndarray, periods: np.ndarray, name: str = "", per_year: int | None = None
) -> TimeCode | None:
    """Periods count from 1. Unless told, a year has the fewest that hold them."""
    per_year = per_year or next((count for count in (2, 4) if periods.max() <= count), 12)
    if periods.min() < 1 or periods.max() > per_year:
        return None
    name = name or f"a year and a { {2: 'half', 4: 'quarter', 12: 'month'}[per_year] }"
    return TimeCode(12 * years + (periods - 1) * (12 // per_year), name, in_months=True)


def _decimal_years(numbers: np.ndarray) -> TimeCode | None:
    """2001.1 for a quarter, 2001.01 for a month, or 2001.25 for April."""
    years, fractions = (numbers // 1).astype(int), numbers % 1

    def parts(base: int) -> np.ndarray | None:
        rounded = np.rint(base * fractions)
        return rounded.astype(int) if np.allclose(rounded / base, fractions, atol=4e-3) else None

    if (tenths := parts(10)) is not None and tenths.min() >= 1 and tenths.max() <= 4:
        return _of_periods(years, tenths)
    if (months := parts(100)) is not None and (code := _of_periods(years, months, per_year=12)):
        return code
    if (twelfths := parts(12)) is not None:
        return TimeCode(12 * years + twelfths, "years and their fractions", in_months=True)
    return None


def _short_years(numbers: np.ndarray) -> TimeCode | None:
    """98, 99, 0, 1 or 98, 99, 2000, 2001."""
    short = (numbers >= 50) & (numbers < 100)
    if short.any() and not short.all() and are_years(numbers[~short]):
        years: np.ndarray | None = np.where(short, numbers + 1900, numbers)
    else:
        years = _unwrapped(numbers)
    if years is None:
        return None
    # 1, 2, 3 and 99 may as well be three waves and a code, unless the century turns in step.
    turn, gaps = years[~short].min() - years[short].max(), np.diff(np.sort(years)).tolist()
    in_step = turn > 0 and (turn == 1 or gaps.count(turn) > 1)
    return TimeCode(years, "years, of which some lack their century", is_guess=not in_step)


def _unwrapped(years: np.ndarray) -> np.ndarray | None:
    """Two-digit years in full, if they are closer together across 2000 than as they stand."""
    ordered = np.unique(years)
    gaps = np.diff(ordered)
    if ordered[0] < 0 or ordered[-1] > 99 or gaps.max(initial=0) <= 100 - np.ptp(ordered):
        return None
    if not ordered[gaps.argmax()] < 50 <= ordered[gaps.argmax() + 1] or gaps.max() < 25:
        return None
    return years + np.where(years < 50, 2000, 1900)


def _stata_counts(numbers: np.ndarray) -> TimeCode | None:
    """Months or quarters since 1960, known by waves that are whole years apart."""
    step = np.gcd.reduce(numbers - numbers.min())
    for name, months, least, most in ("%tm", 1, 240, 960), ("%tq", 3, 100, 320):
        if step * months % 12 == 0 and least <= numbers.min() and numbers.max() <= most:
            code = decode_stata_dates(numbers, name)
            return code and code._replace(is_guess=True)
    return None


def _decode_text(texts: Sequence[str]) -> TimeCode | None:
    for decode in _written_spans, _written_periods, _written_dates, _written_years, _numbered:
        if code := decode(texts):
            return code
    return None


def _matches(pattern: str, texts: Sequence[str]) -> list[re.Match[str]]:
    """Each text's match, or nothing if one has none."""
    matches = [match for text in texts if (match := re.fullmatch(pattern, text))]
    return matches if len(matches) == len(texts) else []


def _written_spans(texts: Sequence[str]) -> TimeCode | None:
    spans = _matches(rf"({YEAR}) ?[-–/] ?(\d\d|{YEAR})", texts)
    if spans and all((int(span[2]) - int(span[1])) % 100 == 1 for span in spans):
        years = np.array([int(span[1]) for span in spans])
        return TimeCode(years, "spans of two years, dated by the first")
    return None


def _written_periods(texts: Sequence[str]) -> TimeCode | None:
    """2001Q1, 2001m12, Q1 2001 or 1T2001."""
    year, unit, period = f"(?P<year>{YEAR})", "(?P<unit>[qthsm])", r"(?P<period>\d\d?)"
    for pattern in (
        year + r"\W?" + unit + period,
        unit + period + r"\W?" + year,
        period + unit + r"\W?" + year,
    ):
        if (matches := _matches(pattern, texts)) and len({match["unit"] for match in matches}) == 1:
            years, periods = np.array([match.group("year", "period") for match in matches], int).T
            return _of_periods(years, periods, per_year=12 // MONTHS_IN[matches[0]["unit"]])
    return None


def _written_dates(texts: Sequence[str]) -> TimeCode | None:
    """Dates in one format. If day and month can be swapped, the reading must not depend on it."""
    days = [re.sub(r"[-/., ]+", "-", re.sub(r"[ t]\d\d:\d\d.*", "", text)) for text in texts]
    if parts := _matches(rf"({YEAR})-(\d)", days):
        return _of_periods(*np.array([part.groups() for part in parts], int).T)
    readings = []
    for pattern in *MONTH_FORMATS, *DAY_FORMATS:
        dates = pd.to_datetime(days, format=pattern, errors="coerce")
        if not dates.hasnans:
            readings.append(np.asarray(12 * dates.year + dates.month - 1))
    steps = {tuple(months - months[0]) for months in readings}
    return TimeCode(readings[0], "dates", in_months=True) if len(steps) == 1 else None


def _written_years(texts: Sequence[str]) -> TimeCode | None:
    """Labels such as "Wave 3 (2005)", each of another year."""
    years = [int(match[1]) for match in _matches(rf".*?(?<!\d)({YEAR})(?!\d).*", texts)]
    return (
        TimeCode(np.array(years), "the years that it names")
        if len(set(years)) == len(texts)
        else None
    )


def _numbered(texts: Sequence[str]) -> TimeCode | None:
    """Labels that differ only in a number, such as "wave 3"."""
    matches = _matches(r"(\D*)(\d{1,2})(\D*)", texts)
    if len({match.group(1, 3) for match in matches}) != 1:
        return None
    numbers = np.array([int(match[2]) for match in matches])
    return _short_years(numbers) or TimeCode(numbers, "numbered waves")
