"""Counts of the people in each household."""

import numpy as np

from surveyjax.data.formulas import read_terms
from surveyjax.data.placing import on_all_rows
from surveyjax.data.survey import Survey
from surveyjax.validate import require_number


def count_people(survey: Survey, count: str | float, role: str, least: int) -> np.ndarray:
    """A count for every row of the table. Rows in which it is empty are dropped."""
    if isinstance(count, str):
        terms = read_terms(count, role, survey.frame)
        terms.screen(survey)
        values = on_all_rows(terms.encode_variable(survey), survey.kept)
    else:
        values = np.where(survey.kept, require_number(role, count), np.nan)
    if (few := values < least).any():
        raise survey.error(
            f"{role}={count!r} is below {least} in {survey.where(few)}. Correct it, or declare "
            "such values with missing=."
        )
    return values
