"""Top-coded and bottom-coded proxies, whose true values lie at or beyond a limit."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import EncodedSurvey, Pair, Roles
from surveyjax.errors import DataError, listing, suggest
from surveyjax.io.metadata import about, describe
from surveyjax.jobs.imputation.assumptions import Assumptions
from surveyjax.jobs.imputation.extensions.base import Extension
from surveyjax.jobs.imputation.stages import Prepared
from surveyjax.log import Log
from surveyjax.validate import require_number

# By column, one limit, or one for the "donor" and one for the "recipient".
Limits = Mapping[str, float | Mapping[str, float | None]] | None


class CensoredColumn(NamedTuple):
    name: str
    proxy: int
    low: float
    high: float


@dataclass(frozen=True)
class Censoring(Extension):
    top_coded: Limits = None
    bottom_coded: Limits = None

    keeps = Assumptions(uncensored=False)

    def checked(self) -> Self:
        for survey in Pair._fields:
            self._limits(survey)
        return self

    def recode(self, survey: Survey, roles: Roles) -> Survey:
        """Each censored value becomes its limit."""
        frame = survey.frame.copy(deep=False)
        for name, proxy, low, high in self._columns(survey, roles):
            values = survey.numbers(name)
            # Clipping would hide an undeclared code for a missing answer among the censored values.
            inside = pd.DataFrame({name: np.where(np.isin(values, [low, high]), np.nan, values)})
            describe(inside, value_labels=about(frame, "value_labels"))
            Survey(inside, survey.label, survey.log).screen_for_codes([name])
            if low >= high or not ((values > low) & (values < high)).any():
                raise survey.error(f"every value of {name!r} is censored. Check its limits.")
            if low == 0 and roles.proxies[proxy].logarithm not in (None, "log1p"):
                low = values[values > 0].min()
                survey.log.note(
                    f"{survey.label}: zero has no logarithm, so a zero in {name!r} is taken to "
                    f"mean less than its smallest positive value, {low:g}."
                )
            # A hair inside the limits, so that the pile there is not taken for a missing code.
            frame[name] = values.clip(np.nextafter(low, np.inf), np.nextafter(high, -np.inf))
        return Survey(frame, survey.label, survey.log, survey.codes, survey.design_columns)

    def prepare(self, prepared: Prepared) -> Prepared:
        pairs = zip(prepared.surveys.both, prepared.opened.as_given, strict=True)
        sides = (self._sides(encoded, given, prepared.opened.roles) for encoded, given in pairs)
        return replace(prepared, sides=Pair(*sides))

    def identify(self, prepared: Prepared) -> None:
        for sides, encoded in zip(prepared.sides, prepared.surveys.both, strict=True):
            if sides is None or not prepared.assumptions.correlated_noise:
                continue
            if (several := np.abs(sides).sum(axis=1) > 1).any():
                survey, proxies = encoded.survey, np.flatnonzero(sides[several.argmax()])
                raise survey.error(
                    f"{listing([encoded.proxies.names[proxy] for proxy in proxies])} are censored "
                    f"together in {survey.where(survey.widen(several))}, and correlated noise "
                    "allows only one in a row. Pass proxy_correlation=False, or join them into "
                    "one proxy."
                )

    def in_donor(self, donor: Survey, log: Log) -> Self:
        return replace(self, **self._limits("donor"))

    def _sides(self, encoded: EncodedSurvey, given: Survey, roles: Roles) -> np.ndarray | None:
        """By (row, proxy): 1 where the true value lies above the one given, and −1 below."""
        if not (columns := list(self._columns(given, roles))):
            return None
        survey, (values, names) = encoded.survey, encoded.proxies
        sides = np.zeros(values.shape, np.int8)
        for name, proxy, low, high in columns:
            raw = given.numbers(name)[survey.kept]
            ordered = values[np.argsort(raw), proxy]
            if (np.diff(ordered[~np.isnan(ordered)]) < 0).any():
                raise survey.error(f"{names[proxy]} is censored, so it must rise with its column.")
            above, below = raw >= high, raw <= low
            sides[:, proxy] = above.astype(int) - below
            survey.log.note(
                f"{survey.label}: {names[proxy]} is censored above in {above.sum():,} rows and "
                f"below in {below.sum():,}."
            )
        return sides

    def _columns(self, survey: Survey, roles: Roles) -> Iterator[CensoredColumn]:
        top, bottom = self._limits(survey.label).values()
        for name in top | bottom:
            proxy = _proxy_of(name, survey, roles)
            yield CensoredColumn(name, proxy, bottom.get(name, -np.inf), top.get(name, np.inf))

    def _limits(self, survey: str) -> dict[str, dict[str, float]]:
        """One survey's, by option and column."""
        return {option: _limits(option, given, survey) for option, given in vars(self).items()}


def _limits(option: str, given: Limits, survey: str) -> dict[str, float]:
    if not isinstance(given, Mapping | None):
        raise DataError(f'{option} must map columns to limits, such as {{"food": 20000}}.')
    limits = {}
    for column, limit in (given or {}).items():
        if not isinstance(limit, Mapping):
            limits[column] = require_number(f"{option}[{column!r}]", limit)
        elif not limit or set(limit) - set(Pair._fields):
            raise DataError(f'{option}: limits by survey take the keys "donor" and "recipient".')
        elif limit.get(survey) is not None:
            limits[column] = require_number(f"{option}[{column!r}]", limit[survey])
    return limits


def _proxy_of(column: str, survey: Survey, roles: Roles) -> int:
    users = [place for place, terms in enumerate(roles.proxies) if column in terms.columns]
    if not users:
        known = [name for terms in roles.proxies for name in terms.columns]
        raise DataError(
            f"top_coded and bottom_coded name the proxies' columns, and {column!r} is not one. "
            f"{suggest(column, known)}"
        )
    others = [terms.columns for terms in (*roles.measures, roles.controls, roles.regressors)]
    is_shared = any(column in names for names in (*others, survey.design_columns.names))
    if len(users) > 1 or len(roles.proxies[users[0]].columns) > 1 or is_shared:
        raise DataError(
            f"The censored column {column!r} must make up one proxy on its own, such as "
            f"log({column}), and appear in no other term."
        )
    return users[0]
