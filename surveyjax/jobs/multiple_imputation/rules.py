"""A questionnaire's rules as the user declared them, and which column depends on which."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import pandas as pd

from surveyjax.data.evaluation import QUOTED
from surveyjax.data.formulas import Terms, read_terms
from surveyjax.data.subpopulation import FAULTS
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError
from surveyjax.io.names import match_name
from surveyjax.jobs.multiple_imputation.columns import by_column
from surveyjax.jobs.multiple_imputation.patterns import named_columns
from surveyjax.jobs.multiple_imputation.translation import Formula
from surveyjax.validate import require_number


@dataclass(frozen=True)
class Rules:
    """`predictors` has None for a column whose own are chosen, as all others' are if `selects`."""

    conditions: dict[str, Formula]
    derived: dict[str, Formula]
    predictors: dict[str, Terms | None]
    selects: bool
    shifts: dict[str, float]
    by: list[str]
    household: list[str]

    @classmethod
    def of(
        cls,
        survey: Survey,
        applies_if: Any,
        derived: Any,
        predictors: Any,
        shift: Any,
        by: Any,
        household: Any,
    ) -> "Rules":
        def read(option: str, given: Any, reader: Any) -> dict[str, Any]:
            each = by_column(option, given, survey).items()
            return {name: reader(f"{option}[{name!r}]", value) for name, value in each}

        def condition(role: str, text: Any) -> Formula:
            for fault, remedy in list(FAULTS.items())[:2]:
                if re.search(fault, re.sub(QUOTED, "x", str(text))):
                    raise DataError(f"{role} cannot be read at {text!r}. {remedy}")
            return Formula.of(role, text, survey)

        def terms(role: str, value: Any) -> Terms | None:
            return None if _is_auto(value) else read_terms(value, role, survey.frame)

        selects = _is_auto(predictors)
        rules = cls(
            read("applies_if", applies_if, condition),
            read("derived", derived, lambda role, text: Formula.of(role, text, survey)),
            {} if selects else read("predictors", predictors, terms),
            selects,
            read("shift", shift, require_number),
            named_columns("by", by, survey),
            named_columns("household", household, survey),
        )
        rules._refuse_circles(survey)
        for name in rules.derived.keys() & {*rules.predictors, *rules.shifts}:
            raise DataError(f"{name!r} is derived, so it takes no predictors or shift.")
        return rules

    @property
    def options(self) -> list[str]:
        """The arguments that were given, but for `shift`, which never changes the models."""
        given = {
            "applies_if": self.conditions,
            "derived": self.derived,
            "predictors": self.predictors or self.selects,
            "by": self.by,
            "household": self.household,
        }
        return [name for name, value in given.items() if value]

    @property
    def subjects(self) -> set[str]:
        return {*self.conditions, *self.derived, *self.predictors, *self.shifts}

    def names_products(self, name: str) -> bool:
        """Whether its `predictors` hold an interaction or a power."""
        terms = self.predictors.get(name)
        return terms is not None and terms.has_products

    def parents(self, name: str) -> list[str]:
        """The columns that its condition or its formula reads."""
        formulas = (rules[name] for rules in (self.conditions, self.derived) if name in rules)
        return [column for formula in formulas for column in formula.columns]

    def in_order(self, names: list[str]) -> list[str]:
        """The names, each after its parents."""
        order = TopologicalSorter({name: self.parents(name) for name in names}).static_order()
        return [name for name in order if name in names]

    def descendants(self, name: str) -> set[str]:
        """The column, and all that follow it up or are derived from it."""
        children = (c for c in (*self.conditions, *self.derived) if name in self.parents(c))
        return {name}.union(*map(self.descendants, children))

    def follow_ups(self, name: str) -> list[str]:
        """The columns whose conditions read it, or a column that is derived from it."""
        direct = [c for c, formula in self.conditions.items() if name in formula.columns]
        derived = (c for c, formula in self.derived.items() if name in formula.columns)
        return list(dict.fromkeys([*direct, *(c for d in derived for c in self.follow_ups(d))]))

    def behind(self, follow_ups: list[str]) -> set[str]:
        """These follow-ups, and theirs."""
        return {*self.conditions} & set().union(*map(self.descendants, follow_ups))

    def _refuse_circles(self, survey: Survey) -> None:
        try:
            self.in_order([*self.conditions, *self.derived])
        except CycleError as error:
            circle = error.args[1][::-1]
            empty = np.logical_or.reduce([survey.column(name).isna() for name in circle])
            where = f", so nothing decides {survey.where(empty)}" if empty.any() else ""
            raise DataError(
                f"The rules form a circle: {' depends on '.join(map(repr, circle))}{where}. "
                "Let each rule read only columns that come before it in the questionnaire."
            ) from None


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def with_derived(frame: pd.DataFrame, derived: Any) -> pd.DataFrame:
    """The table, with an empty column for each derived one that it lacks."""
    names = list(map(str, frame.columns))
    wanted = map(str, derived) if isinstance(derived, Mapping) else ()
    new = [name for name in wanted if match_name(name, names) is None]
    return frame.assign(**dict.fromkeys(new, np.nan)) if new else frame
