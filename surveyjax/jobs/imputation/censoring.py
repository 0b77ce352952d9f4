"""Top-coded and bottom-coded proxies: which rows are censored, and where."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from surveyjax.data.formulas import Terms
from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import EncodedSurvey
from surveyjax.errors import DataError, listing, suggest
from surveyjax.jobs.imputation.specification import Extensions
from surveyjax.validate import require_number

SIDES = {"top_coded": 1, "bottom_coded": -1}
SURVEYS = ("donor", "recipient")


class Censoring:
    """One survey's limits. `frame` is its table with each censored value set to its limit."""

    def __init__(
        self, sample: Survey, options: Extensions, proxies: list[Terms], others: set[str]
    ) -> None:
        self.frame, self._proxies = sample.frame, proxies
        self._sides: dict[int, np.ndarray] = {}
        limits = {
            side: _limits(option, getattr(options, option), sample.label)
            for option, side in SIDES.items()
        }
        for column in dict.fromkeys([*limits[1], *limits[-1]]):
            proxy = self._proxy_of(column, others)
            high, low = limits[1].get(column, np.inf), limits[-1].get(column, -np.inf)
            values = sample.numbers(column)
            _screen_for_codes(
                sample, column, np.where(np.isin(values, [low, high]), np.nan, values)
            )
            if low >= high or not ((values > low) & (values < high)).any():
                raise sample.error(f"every value of {column!r} is censored. Check its limits.")
            self._sides[proxy] = (values >= high).astype(int) - (values <= low)
            if low == 0 and proxies[proxy].logarithm not in (None, "log1p"):
                low = values[values > 0].min()
                sample.log.note(
                    f"{sample.label}: zero has no logarithm, so a zero in {column!r} is taken to "
                    f"mean less than its smallest positive value, {low:g}."
                )
            # A hair inside the limits, so that the pile there is not taken for a missing code.
            clipped = values.clip(np.nextafter(low, np.inf), np.nextafter(high, -np.inf))
            self.frame = self.frame.copy(deep=False)
            self.frame[column] = clipped

    def sides(self, survey: EncodedSurvey) -> np.ndarray | None:
        """By (row, proxy): 1 where the true value lies above the one given, and −1 below."""
        if not self._sides:
            return None
        sample, (values, names) = survey.survey, survey.proxies
        sides = np.zeros(values.shape, np.int8)
        for proxy, side in self._sides.items():
            side, raw = side[sample.kept], sample.numbers(self._proxies[proxy].columns[0])
            ordered = values[np.argsort(raw[sample.kept]), proxy]
            if (np.diff(ordered[~np.isnan(ordered)]) < 0).any():
                raise sample.error(f"{names[proxy]} is censored, so it must rise with its column.")
            sides[:, proxy] = side
            sample.log.note(
                f"{sample.label}: {names[proxy]} is censored above in {(side > 0).sum():,} rows "
                f"and below in {(side < 0).sum():,}."
            )
        return sides

    def _proxy_of(self, column: str, others: set[str]) -> int:
        users = [place for place, terms in enumerate(self._proxies) if column in terms.columns]
        if not users:
            known = [name for terms in self._proxies for name in terms.columns]
            raise DataError(
                f"top_coded and bottom_coded name the proxies' columns, and {column!r} is not one. "
                f"{suggest(column, known)}"
            )
        if len(users) > 1 or len(self._proxies[users[0]].columns) > 1 or column in others:
            raise DataError(
                f"The censored column {column!r} must make up one proxy on its own, such as "
                f"log({column}), and appear in no other term."
            )
        return users[0]


def require_one_at_a_time(sides: np.ndarray, survey: EncodedSurvey) -> None:
    if (several := np.abs(sides).sum(axis=1) > 1).any():
        names = [survey.proxies.names[proxy] for proxy in np.flatnonzero(sides[several.argmax()])]
        raise survey.survey.error(
            f"{listing(names)} are censored together in "
            f"{survey.survey.where(survey.survey.widen(several))}, and correlated noise allows "
            "only one in a row. Pass proxy_correlation=False, or join them into one proxy."
        )


def limits_in_donor(limits: Any) -> Any:
    """A `top_coded` or `bottom_coded` option with the donor's limits for both surveys."""
    return limits and _limits("", limits, "donor")


def _limits(option: str, given: Any, survey: str) -> dict[str, float]:
    if not isinstance(given, Mapping | None):
        raise DataError(f'{option} must map columns to limits, such as {{"food": 20000}}.')
    limits = {}
    for column, limit in (given or {}).items():
        if isinstance(limit, Mapping):
            if not limit or set(limit) - set(SURVEYS):
                raise DataError(
                    f'{option}: limits by survey take the keys "donor" and "recipient".'
                )
            if (limit := limit.get(survey)) is None:
                continue
        limits[column] = require_number(f"{option}[{column!r}]", limit)
    return limits


def _screen_for_codes(sample: Survey, column: str, values: np.ndarray) -> None:
    """Clipping would hide an undeclared code for a missing answer among the censored values."""
    Survey(pd.DataFrame({column: values}), sample.label, sample.log).screen_for_codes([column])
