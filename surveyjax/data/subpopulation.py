"""The part of a population that an analysis is about, named by a condition."""

import re

import numpy as np

from surveyjax.data.evaluation import QUOTED
from surveyjax.data.formulas import Terms
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError
from surveyjax.io.names import match_name


def restrict(survey: Survey, condition: str | None) -> None:
    """Drop the rows that do not meet a condition, such as "age >= 65", or for which it is unknown.

    Call it before screening other terms, which need not be defined outside the subpopulation.
    `Survey.full_design` keeps the dropped rows' clusters.
    """
    if condition is None:
        return
    if not isinstance(condition, str) or not condition.strip():
        raise DataError(
            'subpopulation must be a condition in quotes, such as "age >= 65", not '
            f"{condition!r:.40}."
        )
    is_name = match_name(condition, survey.frame.columns) is not None
    if not is_name and re.match(r"\s*\w+\s*=(?!=)", re.sub(QUOTED, "x", condition)):
        raise DataError(f"subpopulation={condition!r} has a single =. Compare with ==.")
    terms = Terms(f"I(`{condition}`)" if is_name else f"I({condition})", "subpopulation")
    terms.screen(survey)
    met = terms.encode_variable(survey)
    if (other := ~np.isin(met, (0, 1))).any():
        raise survey.error(
            f"subpopulation={condition!r} must be true or false, but is {met[other][0]:g} in "
            f'{survey.where(survey.widen(other))}. Write a comparison, such as "age >= 65".'
        )
    if not met.any():
        raise survey.error(f"no row meets subpopulation={condition!r}. Check its values.")
    survey.drop(survey.widen(met == 0), f"outside the subpopulation {condition}")
