"""Rules that can be followed, but may not mean what the user intended."""

from collections.abc import Mapping

import numpy as np

from jaxmodels.multiple_imputation.transforms import TRANSFORMS
from surveyjax.data.survey import Survey
from surveyjax.errors import FormulaWarning, listing
from surveyjax.jobs.multiple_imputation.items import Item
from surveyjax.jobs.multiple_imputation.rules import Rules
from surveyjax.jobs.multiple_imputation.translation import Formula


def check_rules(items: Mapping[str, Item], rules: Rules, survey: Survey) -> None:
    """The `items` must have been settled."""
    for formula in (*rules.conditions.values(), *rules.derived.values()):
        _doubt_labels(formula, survey)
    for name, formula in rules.derived.items():
        item = items[name]
        _doubt_zeros(item, formula, items, survey)
        outside = ~TRANSFORMS[item.scale.name].takes(item.known) & ~np.isnan(item.known)
        if (outside := outside & item.possible).any():
            raise survey.error(
                f"{name!r} is too small for {item.scale} in {survey.where(outside)}. Use the "
                'transform "asinh", which takes any number.'
            )


def note_undefined(
    item: Item, formula: Formula, items: Mapping[str, Item], values: np.ndarray, survey: Survey
) -> None:
    """Of a derived column's (imputation, hole) `values` that are empty, though no source is."""
    sources = [items[name] for name in formula.columns if name in items]
    rows = np.logical_and.reduce([item.sure, *(each.sure & each.possible for each in sources)])
    rows[item.column.is_missing] &= np.isnan(values).any(axis=0)
    if (rows := rows & item.column.is_missing).any():
        survey.log.note(
            f"{item.name!r} is empty in {survey.where(rows)} of some imputation, where {formula} "
            "is undefined. Its mean and any analysis of it leave those rows out."
        )


def _doubt_labels(formula: Formula, survey: Survey) -> None:
    """A misspelt category is never met, and imputed categories are all observed ones."""
    for part in formula.expression.comparisons():
        if part.words and len(part.columns) == 1:
            seen = survey.column(formula.names[part.columns[0]]).notna().to_numpy()
            formula.terms.warn_if_idle(part, survey, seen)


def _doubt_zeros(item: Item, formula: Formula, items: Mapping[str, Item], survey: Survey) -> None:
    """A part that does not apply is zero in a sum, which is wrong for `2024 - year_started`."""
    coefficients = formula.coefficients() or {}
    skipped = {
        name: item.possible & ~items[name].possible for name in coefficients if name in items
    }
    skipped = {name: rows for name, rows in skipped.items() if rows.any()}
    rows = np.any([*skipped.values()], axis=0)
    if not skipped or (rows & item.answered).any():  # observed values bear the zeros out
        return
    message = (
        f"In {item.name!r}, which is {formula}, {listing(list(map(repr, skipped)))} counts as "
        f"zero where it does not apply, in {survey.where(rows)}. To leave {item.name!r} empty "
        "there, give it a condition of its own in applies_if."
    )
    added = [skipped.get(name, ~item.possible) for name, c in coefficients.items() if c > 0]
    # A difference of years is negative only for want of its first part, unlike net wealth.
    is_negative = item.known < 0
    is_absurd = is_negative.any() and np.all(added, axis=0)[is_negative].all()
    if coefficients.get("") or is_absurd:
        survey.log.warn(FormulaWarning, message)
    else:
        survey.log.note(message)
