"""Errors, warnings, and the log that carries them into a summary."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from samplers import errors as sampler_errors

# Where doubt begins: a first-stage F, and the p-value of a specification test.
WEAK_F = 10
REJECT_BELOW = 0.01


class DataError(ValueError):
    """Bad input or options. The message names the cause and the way out."""


class SurveyWarning(UserWarning):
    """A doubt about a result. Its summary repeats the message."""


class ConvergenceWarning(SurveyWarning):
    """The chains, or a search, fell short of their target."""


class MissingCodeWarning(SurveyWarning):
    """A value looks like a code for a missing answer."""


class ComparabilityWarning(SurveyWarning):
    """Two surveys differ in units, range or noise more than the model expects."""


class WeakProxyWarning(SurveyWarning):
    """The proxies say little about the outcome."""


class ExclusionWarning(SurveyWarning):
    """The data reject that the regressors move the proxies only through the outcome."""


class AttenuationWarning(SurveyWarning):
    """A coefficient is biased toward zero by the way its outcome was imputed."""


class PriorWarning(SurveyWarning):
    """A prior conflicts with the data, or decides a result."""


class InferenceWarning(SurveyWarning):
    """A statistic or its interval cannot be relied on in these data."""


@dataclass
class Log:
    """What a job dropped, repaired and doubted, gathered as it works."""

    dropped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def drop(self, reason: str, rows: int) -> None:
        self.dropped[reason] = self.dropped.get(reason, 0) + rows

    def note(self, message: str) -> None:
        self.notes.append(message)

    def warn(self, kind: type[SurveyWarning], message: str) -> None:
        self.warnings.append(message)
        warnings.warn(message, kind, stacklevel=_depth_of_user_code())


class Silent(Log):
    """For reading rows again whose doubts have been voiced."""

    def warn(self, kind: type[SurveyWarning], message: str) -> None:
        pass


def _depth_of_user_code() -> int:
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("surveyjax."):
        frame, depth = frame.f_back, depth + 1
    return depth


@contextmanager
def sampler_errors_as_data_errors() -> Iterator[None]:
    try:
        yield
    except sampler_errors.SamplerError as error:
        raise DataError(str(error)) from None


def suggest(name: object, known: Collection[Any]) -> str:
    """A sentence with the nearest known name, or else with the first few of them."""
    by_lower = {str(candidate).lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    return f"There are: {listing(known, most=15)}."


def listing(items: Collection[Any], most: int = 6) -> str:
    """The first few items, and how many more there are."""
    shown = ", ".join(str(item) for item in list(items)[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def require_choice(option: str, value: object, choices: Collection[Any]) -> None:
    if value not in list(choices):
        raise DataError(f"{option} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_number(
    option: str, value: Any, above: float = -float("inf"), below: float = float("inf")
) -> float:
    """The value as a float, if it is a number strictly between the bounds."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not above < value < below:
        bounds = [
            f"{word} {bound:g}"
            for word, bound in (("above", above), ("below", below))
            if abs(bound) < float("inf")
        ]
        kind = "number " + " and ".join(bounds) if bounds else "finite number"
        raise DataError(f"{option} must be a {kind}, not {value!r}.")
    return float(value)


def require_count(option: str, value: Any, least: int) -> int:
    with sampler_errors_as_data_errors():
        sampler_errors.require_count(option, value, least)
    return int(value)
