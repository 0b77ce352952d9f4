"""The budget survey: its rows checked, and kept for later analyses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from estimators.inequality import weighted_median
from surveyjax.data.design import Design
from surveyjax.data.formulas import Formulas, Terms, read_terms
from surveyjax.data.groups import Groups, as_written
from surveyjax.data.missing_codes import Missing
from surveyjax.data.subpopulation import restrict
from surveyjax.data.survey import KeptSurvey, Survey
from surveyjax.errors import DataError, suggest
from surveyjax.io.read import Data
from surveyjax.log import Log, Silent
from surveyjax.validate import require_choice

Goods = Formulas | Mapping[str, str]
MOST_TYPES = 100
RESERVED = ("general", "total")


@dataclass(frozen=True, eq=False)
class BudgetSurvey:
    """A budget survey. `spending`, `income` and the codes in `kinds` cover its kept rows."""

    source: KeptSurvey
    goods: tuple[str, ...]
    income_name: str
    type_name: str
    types: tuple[Any, ...]
    reference: int
    spending: np.ndarray
    income: np.ndarray
    kinds: np.ndarray

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.types, name=self.type_name)

    @property
    def type_columns(self) -> list[str]:
        is_one = self.type_name in self.source.table.columns
        return [self.type_name] if is_one else self.type_name.split(",")

    def reference_median(self) -> float:
        own, weights = self.kinds == self.reference, self.source.reopen(Silent()).weights()
        return weighted_median(self.income[own], weights[own])


def read_budgets(
    data: Data,
    *,
    goods: Goods,
    income: str,
    household_type: str | Sequence[str],
    reference: Any,
    design: Design,
    subpopulation: str | None,
    missing: Missing,
    negative: str,
    nonpositive: str,
    log: Log,
) -> BudgetSurvey:
    require_choice("negative", negative, ("error", "drop"))
    require_choice("nonpositive", nonpositive, ("keep", "drop", "error"))
    is_list = isinstance(household_type, list | tuple) and household_type
    type_columns: list[Any] = list(household_type) if is_list else [household_type]
    if None in type_columns:
        raise DataError("household_type needs a column's name, not None.")
    needs = goods, income, subpopulation
    survey = Survey.open(data, needs, log=log, missing=missing, design=design, keys=type_columns)
    restrict(survey, subpopulation)
    named, income_terms = (
        _name_goods(goods, survey.frame),
        money_terms(income, "income", survey.frame),
    )
    for terms in [*named.values(), income_terms]:
        terms.screen(survey)
    for name, terms in named.items():
        _screen_spending(survey, name, terms, negative)
    _screen_income(survey, income_terms, nonpositive)

    kinds, types = _find_types(survey, type_columns)
    return BudgetSurvey(
        survey.keep(),
        tuple(named),
        income,
        ",".join(type_columns),
        types,
        _find_reference(reference, types),
        np.column_stack([terms.encode_variable(survey) for terms in named.values()]),
        income_terms.encode_variable(survey),
        kinds,
    )


def money_terms(formula: Formulas, role: str, frame: pd.DataFrame) -> Terms:
    terms = read_terms(formula, role, frame)
    if any(factor.logarithms() for factor in terms.factors.values()):
        raise DataError(f"{role}={terms.text!r} must be an amount of money, not its logarithm.")
    return terms


def _name_goods(goods: Goods, frame: pd.DataFrame) -> dict[str, Terms]:
    if isinstance(goods, Mapping):
        named = {str(name): money_terms(term, "goods", frame) for name, term in goods.items()}
    else:
        terms = money_terms(goods, "goods", frame)
        if isinstance(goods, list | tuple) and len(terms.labels) < len(goods):
            raise DataError(f"goods={goods!r} must list each good once.")
        named = dict(zip(terms.labels, terms.each(), strict=True))
    if not named:
        raise DataError('goods needs at least one column of spending, such as ["food", "other"].')
    for name in RESERVED:
        if name in named:
            raise DataError(
                f"The results have a column {name!r} of their own. Give that good another name: "
                f'goods={{"other": "{name}", ...}}.'
            )
    return named


def _screen_spending(survey: Survey, name: str, terms: Terms, negative: str) -> None:
    hits = survey.widen(terms.encode_variable(survey) < 0)
    if hits.any() and negative == "error":
        raise survey.error(
            f"spending on {name!r} is negative in {survey.where(hits)}. Declare codes with "
            'missing=, merge the good with another, or pass negative="drop" to leave them out.'
        )
    survey.drop(hits, f"{name!r} negative")


def _screen_income(survey: Survey, terms: Terms, nonpositive: str) -> None:
    hits = survey.widen(terms.encode_variable(survey) <= 0)
    fault = f"{terms.labels[0]!r} zero or negative"
    if nonpositive == "drop":
        survey.drop(hits, fault)
    elif hits.any():
        message = (
            f"{terms.labels[0]!r} is zero or negative in {survey.where(hits)}. Pass "
            'nonpositive="drop" to leave them out.'
        )
        if nonpositive == "error":
            raise survey.error(message)
        survey.log.note(message)


def _find_types(survey: Survey, columns: list[str]) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Each kept row's code and the types' labels. Several columns give labels such as "2,1"."""
    groups = Groups.of(survey, columns, most=None)
    if not 2 <= len(groups.keys) <= MOST_TYPES:
        raise survey.error(
            f"household_type makes {len(groups.keys):,} type(s), and needs from 2 to {MOST_TYPES}. "
            "Use a column such as the number of children."
        )
    types = tuple(map(type_label, groups.keys))
    if len(set(map(type, types))) > 1:
        types = tuple(map(str, types))
    if len(set(types)) < len(types):
        raise survey.error("household_type mixes numbers and text. Convert it to one of them.")
    return groups.codes, types


def type_label(key: Any) -> Any:
    """A type's label, from its value in one column or its values in several."""
    plain = list(map(as_written, key if isinstance(key, list | tuple) else [key]))
    if len(plain) == 1 and isinstance(plain[0], int | float):
        return plain[0]
    return ",".join(map(str, plain))


def _find_reference(reference: Any, types: tuple[Any, ...]) -> int:
    label = str(type_label(reference))
    known = list(map(str, types))
    if label not in known:
        raise DataError(
            f"reference={reference!r} is not a household type in the rows used. "
            f"{suggest(label, types)}"
        )
    return known.index(label)
