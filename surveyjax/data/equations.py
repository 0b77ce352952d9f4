"""Formulas of the form `y ~ x`, and the columns of their designs that can be estimated."""

from typing import Any

import numpy as np

from estimators.basis import Basis, find_basis
from surveyjax.data.collinearity import redundancies
from surveyjax.data.formulas import DesignMatrix, Terms
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError
from surveyjax.log import Log


def split_at_tilde(formula: Any) -> tuple[str | None, Any]:
    """What stands before and after ~. Inside brackets it is a negation.

    >>> split_at_tilde("y ~ x"), split_at_tilde("I(~a)")
    (('y ', ' x'), (None, 'I(~a)'))
    """
    depth, quoted = 0, False
    for place, sign in enumerate(formula if isinstance(formula, str) else ""):
        quoted ^= sign == "`"
        depth += 0 if quoted else (sign in "({") - (sign in ")}")
        if sign == "~" and not depth and not quoted:
            return formula[:place], formula[place + 1 :]
    return None, formula


def split_formula(formula: Any) -> tuple[Terms, Terms]:
    """The outcome and the regressors."""
    left, right = split_at_tilde(formula)
    if left is None:
        raise DataError(f'The formula comes first and looks like "y ~ x + z", not {formula!r:.60}.')
    outcome, regressors = Terms(left, "outcome"), Terms(right, "regressors")
    if len(outcome.labels) != 1:
        raise DataError(f"The formula {formula!r} needs one term before ~. Put sums inside I(...).")
    if outcome.labels[0] in regressors.labels:
        raise DataError(f"{outcome.labels[0]} is on both sides of ~. Remove it from one.")
    return outcome, regressors


def independent_columns(design: DesignMatrix, weights: np.ndarray, log: Log) -> Basis:
    """The design's basis, with a notice for each column that it leaves out."""
    basis = find_basis([design.matrix], weights)
    for reason in redundancies(basis, design.names):
        log.note(f"{reason}, and was dropped.")
    return basis


def regression_basis(design: DesignMatrix, weights: np.ndarray, survey: Survey) -> Basis:
    """The same, for least squares, which needs more rows than coefficients."""
    basis = independent_columns(design, weights, survey.log)
    if not 0 < len(basis.kept) < len(survey):
        raise survey.error(
            f"a regression on {len(survey):,} rows cannot have {len(basis.kept):,} coefficients."
        )
    return basis
