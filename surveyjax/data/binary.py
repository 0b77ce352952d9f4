"""Outcomes that must be binary, and the terms that separate them."""

from typing import Any

import numpy as np

from estimators.choice.probit import separating_direction
from surveyjax.data.formulas import Terms
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError
from surveyjax.io.labels import as_codes


def require_zero_or_one(survey: Survey, terms: Terms) -> np.ndarray:
    """The kept rows' values of a term that must be binary."""
    label = terms.labels[0]
    if label in terms.columns:
        column = survey.column(label)[survey.kept]
        codes = as_codes(column, survey.labels(label))
        if codes is not None and np.isin(codes, [0, 1]).all():
            return codes.astype(bool)
        if not column.astype(object).isin([0, 1]).all():
            values = column.drop_duplicates().tolist()
            example = f"I({label} == {max(values, key=str)!r})"
            raise _not_binary(survey, label, values, f"Recode it, or write it like {example}")
        return column.to_numpy(object).astype(bool)
    encoded = terms.encode_variable(survey)
    if not np.isin(encoded, [0, 1]).all():
        raise _not_binary(survey, label, np.unique(encoded).tolist(), "Compare it inside I(...)")
    return encoded.astype(bool)


def _not_binary(survey: Survey, label: str, values: list[Any], remedy: str) -> DataError:
    shown = ", ".join(map(repr, values[:5])) + (", ..." if len(values) > 5 else "")
    return survey.error(
        f"{label} must be binary, 0 or 1, but has {len(values):,} values: {shown}. {remedy}, or "
        "declare codes for no answer with missing=."
    )


def separating_terms(signed: np.ndarray, names: np.ndarray) -> list[str]:
    """The few columns that predict the outcome perfectly, given rows signed by the outcome."""
    if not len(names):
        return []
    is_intercept = np.strings.endswith(names, "Intercept")
    scaled = signed / np.sqrt(np.mean(signed**2, axis=0))
    direction = separating_direction(scaled, np.where(is_intercept, 1e-3, 1.0))
    if direction is None:
        return []
    involved = np.abs(direction) > 1e-6 * np.abs(direction).max()
    return names[involved & ~is_intercept].tolist() or names[involved].tolist()
