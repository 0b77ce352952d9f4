"""Stata's dates, which are counts of days or milliseconds from 1960 under a display format."""

import re

import numpy as np
import pandas as pd

EPOCH = np.datetime64("1960-01-01", "us")
DAY, MILLISECOND = 86_400_000_000, 1000  # in microseconds
DATE_FORMAT = re.compile(r"%-?[td].*")
DAILY, CLOCK = re.compile(r"%-?t?d.*"), re.compile(r"%-?t[cC].*")
# Under any other format, such as %tm, the count is read as the number that it is.
READ_AS_DATES = ("%td", "%d", "%tdD_m_Y", "%tdCCYY-NN-DD", "%tc", "%tC", "%tcHH:MM:SS", "%tcHH:MM")


def as_dates(counts: pd.Series, display: str) -> pd.Series:
    """The dates that counts stand for. Counts too large for any date stay as they are."""
    values = counts.to_numpy(float)
    is_daily = bool(DAILY.fullmatch(display))
    elapsed = np.trunc(values) * DAY if is_daily else (values * MILLISECOND).round()
    if (np.abs(elapsed) > 2**62).any():
        return counts
    return pd.Series(EPOCH + elapsed.astype("timedelta64[us]"), counts.index)


def as_counts(dates: pd.Series, display: str) -> tuple[pd.Series, str]:
    """Dates as Stata holds them, under the format that they were read with if it still fits."""
    elapsed = dates.dt.tz_localize(None).to_numpy("datetime64[us]") - EPOCH
    days = elapsed / np.timedelta64(DAY, "us")
    if DAILY.fullmatch(display) and not (days % 1 > 0).any():
        return pd.Series(days), display
    counts = pd.Series(elapsed / np.timedelta64(MILLISECOND, "us"))
    return counts, display if CLOCK.fullmatch(display) else "%tc"
