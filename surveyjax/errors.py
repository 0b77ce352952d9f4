"""The errors and warnings that users see, and phrases for their messages."""

import difflib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

from samplers import errors as sampler_errors


class DataError(ValueError):
    """Bad input or options. The message names the cause and the way out."""


class SurveyWarning(UserWarning):
    """A doubt about a result. Its summary repeats the message."""


class ConvergenceWarning(SurveyWarning):
    """The chains, or a search, fell short of their target."""


class MissingCodeWarning(SurveyWarning):
    """A value looks like a code for a missing answer."""


class FormulaWarning(SurveyWarning):
    """A formula does not do what it seems to say, or a part of it does nothing."""


class ComparabilityWarning(SurveyWarning):
    """Two surveys differ in units, range or noise more than the model expects."""


class WeakProxyWarning(SurveyWarning):
    """The proxies say little about the outcome."""


class ExclusionWarning(SurveyWarning):
    """The data reject that the regressors move the proxies only through the outcome."""


class AttenuationWarning(SurveyWarning):
    """A coefficient is biased toward zero by the way its outcome was imputed."""


class MisfitWarning(SurveyWarning):
    """The model misses a statistic of the measured data by more than noise."""


class PriorWarning(SurveyWarning):
    """A prior conflicts with the data, or decides a result."""


class InferenceWarning(SurveyWarning):
    """A statistic or its interval cannot be relied on in these data."""


@contextmanager
def sampler_errors_as_data_errors() -> Iterator[None]:
    """Raise the samplers' refusals as `DataError`, the one class that users must catch."""
    try:
        yield
    except sampler_errors.SamplerError as error:
        raise DataError(str(error)) from None


def suggest(name: object, known: Collection[object]) -> str:
    """A sentence with the nearest known name, or else with the first few of them."""
    by_lower = {str(candidate).lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    return f"There are: {listing(known, most=15)}."


def counted(rows: Mapping[str, int]) -> str:
    """Rows by the reason for their loss, as in "12 (food is missing); 3 (weight is 0)"."""
    return "; ".join(f"{count:,} ({reason})" for reason, count in rows.items())


def listing(items: Collection[object], most: int = 6) -> str:
    """The first few items, and how many more there are."""
    shown = ", ".join(str(item) for item in list(items)[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")
