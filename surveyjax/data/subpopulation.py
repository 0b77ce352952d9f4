"""The part of a population that an analysis is about, named by a condition."""

import re

import numpy as np

from surveyjax.data.evaluation import QUOTED
from surveyjax.data.formulas import Terms
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError
from surveyjax.io.names import match_name

UNKNOWN = 0.5  # so that "or" is a maximum, and "and" a minimum
INNERMOST = re.compile(r"\([^()]*\)")
FAULTS = {
    r"(?<![=!<>])=(?!=)": "Compare with ==, or with != for not equal.",
    r"!(?!=)": "For not, write ~(...).",
    r"^$|[|&]": "Join comparisons with a single & or |.",
}


def restrict(survey: Survey, condition: str | None) -> list[str]:
    """Drop the rows that do not meet a condition, such as "age >= 65", or for which it is unknown.

    Call it before screening other terms, which need not be defined outside the subpopulation.
    `Survey.full_design` keeps the dropped rows' clusters. It returns the columns that it read.
    """
    if condition is None:
        return []
    if not isinstance(condition, str) or not condition.strip():
        raise DataError(
            'subpopulation must be a condition in quotes, such as "age >= 65", not '
            f"{condition!r:.40}."
        )
    columns: list[str] = []
    met = _truth(survey, condition, columns)
    if not (met == 1).any():
        raise survey.error(f"no row meets subpopulation={condition!r}. Check its values.")
    unknown, outside = survey.widen(met == UNKNOWN), survey.widen(met == 0)
    for name in columns:
        survey.drop(unknown & survey.column(name).isna().to_numpy(), f"empty {name!r}")
    survey.drop(unknown | outside, f"outside the subpopulation {condition}")
    return columns


def _truth(survey: Survey, text: str, columns: list[str]) -> np.ndarray:
    """1, 0 or `UNKNOWN` in each kept row. The names that were read are added to `columns`.

    As in R, `a | b` holds wherever `a` does, though a cell of `b` be empty.
    """
    if match_name(text, survey.frame.columns) is not None:
        text = f"`{text}`"
    text = text.strip()
    bare = re.sub(QUOTED, lambda found: "x" * len(found[0]), text)
    while (inner := INNERMOST.sub(lambda found: "#" * len(found[0]), bare)) != bare:
        bare = inner
    for sign, join in (("|", np.maximum), ("&", np.minimum)):
        if (at := bare.find(sign)) > 0:
            return join(*(_truth(survey, part, columns) for part in (text[:at], text[at + 1 :])))
    if found := re.fullmatch(r"(~?)\s*(#+)", bare):
        within = _truth(survey, text[found.start(2) + 1 : -1], columns)
        return 1 - within if found[1] else within
    for fault, remedy in FAULTS.items():
        if re.search(fault, bare):
            raise DataError(f"subpopulation cannot be read at {text!r}. {remedy}")
    terms = Terms(f"I({text})", "subpopulation")
    terms.screen(survey, allow_empty=True)
    columns += terms.columns
    met = terms.encode_variable(survey)
    if (other := ~np.isin(met, (0, 1)) & ~np.isnan(met)).any():
        raise survey.error(
            f"subpopulation={text!r} must be true or false, but is {met[other][0]:g} in "
            f'{survey.where(survey.widen(other))}. Write a comparison, such as "age >= 65".'
        )
    return np.nan_to_num(met, nan=UNKNOWN)
