"""Scales that are chosen and not estimated: the conventional ones, and the user's own."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from surveyjax.data.formulas import read_terms
from surveyjax.data.persons import count_people
from surveyjax.data.placing import on_all_rows
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError
from surveyjax.io.metadata import all_names
from surveyjax.io.names import match_name
from surveyjax.jobs.scales.data import type_label
from surveyjax.jobs.scales.households import Households
from surveyjax.log import Silent
from surveyjax.validate import require_number

Count = str | float | None  # a column or term, or one number for all households
CONVENTIONS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "oecd": lambda adults, children: 1 + 0.7 * (adults - 1) + 0.5 * children,
    "modified-oecd": lambda adults, children: 1 + 0.5 * (adults - 1) + 0.3 * children,
    "square-root": lambda adults, children: np.sqrt(adults + children),
    "per-capita": lambda adults, children: adults + children,
}
NAMES = ("general", "engel", "rothbarth", *CONVENTIONS)


class People(NamedTuple):
    """Counts for every row of the table."""

    adults: np.ndarray
    children: np.ndarray

    @classmethod
    def of(cls, survey: Survey, adults: Count, children: Count) -> "People":
        if adults is None or children is None:
            raise DataError("Conventional scales need adults= and children=: columns or numbers.")
        return cls(
            count_people(survey, adults, "adults", 1), count_people(survey, children, "children", 0)
        )


def conventional_scale(
    households: Households, name: str, adults: Count, children: Count
) -> np.ndarray:
    """Each table row's conventional scale, over its mean in the fit's reference type."""
    values = CONVENTIONS[name](*People.of(households.survey, adults, children))
    base, reference = Households.fitted(households.budgets, Silent()), households.budgets.reference
    base.survey.label = "the fit's data"
    base.survey.drop(base.kinds != reference, "another type")
    means = base.by_type(CONVENTIONS[name](*People.of(base.survey, adults, children)))
    return values / means[reference]


def own_type_scales(households: Households, scales: Mapping[Any, float] | pd.Series) -> np.ndarray:
    """The user's scale for each type; NaN for a type that has none."""
    given = {
        str(type_label(key)): require_number(f"The scale of type {key!r}", value, 0)
        for key, value in scales.items()
        if not pd.isna(value)
    }
    return np.array([given.get(str(label), np.nan) for label in households.types])


def own_household_scales(survey: Survey, scale: Any) -> np.ndarray:
    """The user's scale in each table row, from a term, a function of the table or a column."""
    if isinstance(scale, str):
        values = _from_term(survey, scale)
    else:
        values = _from_column(survey, _call(survey, scale) if callable(scale) else scale)
        survey.drop(np.isnan(values), "empty scale")
    if (bad := ((values <= 0) | np.isinf(values)) & survey.kept).any():
        raise survey.error(
            f"a scale must be positive and finite, but is {values[bad][0]:g} in "
            f"{survey.where(bad)}. Correct it, or declare codes with missing=."
        )
    return values


def _from_term(survey: Survey, scale: str) -> np.ndarray:
    known = all_names(survey.frame)
    words = [*re.findall("`(.*?)`", scale), *re.findall(r"\w+", scale)]
    if scale not in known and not any(match_name(word, known) for word in words):
        raise DataError(
            f"scale must be one of {', '.join(map(repr, NAMES))}, or your own, as a column or a "
            f'term such as "sqrt(size)". {scale!r} is none of these.'
        )
    terms = read_terms(scale if scale in known else f"I({scale})", "scale", survey.frame)
    terms.screen(survey)
    return on_all_rows(terms.encode_variable(survey), survey.kept)


def _call(survey: Survey, function: Callable[[pd.DataFrame], Any]) -> Any:
    table = survey.frame.copy()
    for declared in survey.codes:
        if (name := match_name(declared, table.columns)) is not None:
            table[name] = survey.column(name).array
    try:
        return function(table)
    except KeyError as error:
        raise survey.error(
            f"the function given as scale reads {error}, which is not among the columns that the "
            "fit keeps. Pass the table that has it as data=."
        ) from error


def _from_column(survey: Survey, column: Any) -> np.ndarray:
    index = survey.frame.index
    if isinstance(column, pd.Series) and not column.index.equals(index):
        raise survey.error(
            "the scales are not on the table's index. Keep its rows and their order, or give "
            "scales by household type as a dict."
        )
    if np.shape(column) != index.shape:
        raise survey.error(
            f"scale gives {np.size(column):,} value(s) for {len(index):,} rows. Pass a name, a "
            "term, a dict by household type, or a function with one number for each row."
        )
    try:
        return pd.Series(column).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise survey.error(f"scale must give numbers ({error}).") from None
