"""Checks of an option's value."""

import numbers
from collections.abc import Collection
from typing import Any, TypeVar

from samplers import errors as sampler_errors
from surveyjax.errors import DataError, sampler_errors_as_data_errors

T = TypeVar("T")


def either(option: str, value: T | None, alias: str, alias_value: T | None) -> T | None:
    """The value of an option that has two names, under whichever was given."""
    if value is not None and alias_value is not None and value != alias_value:
        raise DataError(f"{option} and {alias} are one option, but differ. Leave out {alias}.")
    return alias_value if value is None else value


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
