"""The households to which scales are applied: those of the fit, or those of another table."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surveyjax.data.design import Design
from surveyjax.data.formulas import Terms
from surveyjax.data.groups import Groups
from surveyjax.data.missing_codes import Codes, Missing, declared_codes
from surveyjax.data.placing import on_all_rows
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, InferenceWarning, listing
from surveyjax.io.metadata import all_names
from surveyjax.io.names import match_name
from surveyjax.io.read import Data, as_frame
from surveyjax.jobs.scales.data import BudgetSurvey, money_terms, type_label
from surveyjax.log import Log, Silent


@dataclass(frozen=True, eq=False)
class Households:
    """A `survey`, and each table row's place among the `types`, or −1 if it has none.

    The fit's types come first. `is_sample` says that the table is the fit's own, row for row,
    whatever columns it has gained.
    """

    budgets: BudgetSurvey
    survey: Survey
    kinds: np.ndarray
    types: tuple[Any, ...]
    is_sample: bool = True

    @classmethod
    def fitted(
        cls, budgets: BudgetSurvey, log: Log, design: Design | None = None, missing: Missing = None
    ) -> "Households":
        budgets = _with_codes(budgets, declared_codes(missing, [budgets.source.table]))
        source = budgets.source
        kinds = np.full(len(source.kept), -1)
        kinds[source.kept] = budgets.kinds
        return cls(budgets, source.reopen(log, design), kinds, budgets.types)

    @classmethod
    def read(
        cls,
        budgets: BudgetSurvey,
        data: Data,
        needs: object,
        log: Log,
        design: Design,
        missing: Missing,
    ) -> "Households":
        """Every household of a table that has the fit's columns of types.

        Some scales also read the fit's own table, so `missing` applies to both.
        """
        named = needs, budgets.income_name, budgets.type_columns, design.needs, missing
        frame = as_frame(data, "data", named, whole=needs is None, missing=missing)
        known = all_names(frame)
        if lacking := [name for name in design.names if not match_name(name, known)]:
            raise DataError(
                f"data has no column {lacking[0]!r}, which {design!r} names. Pass this table's "
                "own design=, or design=False for none."
            )
        budgets = _with_codes(budgets, declared_codes(missing, [frame, budgets.source.table]))
        source = budgets.source
        codes = {name: own for name, own in source.codes.items() if match_name(name, known)}
        log.dropped = {f"the fit's {reason}": rows for reason, rows in log.dropped.items()}
        survey = Survey.open(frame, named, log=log, missing=codes, design=design)
        survey.fitted = survey.kept
        kinds, types = _find_types(survey, budgets)
        if len(kinds) != len(source.kept) or (kinds[source.kept] != budgets.kinds).any():
            return cls(budgets, survey, kinds, types, is_sample=False)
        table = source.table.copy(deep=False)
        for name in frame.columns.difference(table.columns):
            table[name] = frame[name].array
        return cls(replace(budgets, source=replace(source, table=table)), survey, kinds, types)

    @property
    def present(self) -> np.ndarray:
        """The types of the kept rows."""
        counts = np.bincount(self.kinds[self.survey.kept] + 1)
        return np.flatnonzero(counts[1:])

    def named(self, kinds: Iterable[int]) -> str:
        return listing([self.types[kind] for kind in kinds])

    def amounts(self, variable: str | None) -> np.ndarray:
        """A variable in every table row; by default, the fit's income. Empty rows are dropped."""
        budgets, terms = self.budgets, self.terms(variable)
        if variable is None and self.survey.fitted is budgets.source.kept:
            self.survey.drop_empty(terms.columns)  # by codes that were declared since the fit
            return on_all_rows(budgets.income, budgets.source.kept)
        terms.screen(self.survey)
        return on_all_rows(terms.encode_variable(self.survey), self.survey.kept)

    def terms(self, variable: str | None) -> Terms:
        name = self.budgets.income_name if variable is None else variable
        if not isinstance(name, str):
            raise DataError(f'variable must be one term, such as "income", not {name!r:.40}.')
        return money_terms(name, "variable", self.survey.frame)

    def tell_of_unfitted(self, variable: str | None) -> None:
        """Of households that have the variable, and so belong in a line, but were not fitted."""
        source, log = self.budgets.source, self.survey.log
        if source.kept.all():
            return
        whole = Survey(source.table, source.label, Silent(), self.survey.codes)
        whole.kept = ~source.kept
        unfitted = self.terms(variable).filled(whole)
        if (weights := self.survey.design_columns.weights) is not None:
            unfitted &= whole.numbers(weights) > 0
        if not unfitted.any():
            return
        message = (
            f"{unfitted.sum():,} households that the fit left out are in neither the figures nor "
            "any median{}. To count them, pass the whole table as data=."
        )
        kinds, types = _find_types(whole, self.budgets)
        labels = (*types, "(empty)")
        if lost := [labels[kind] for kind in np.setdiff1d(kinds[unfitted], self.budgets.kinds)]:
            among = f", and they include all of type {listing(lost)}"
            log.warn(InferenceWarning, message.format(among))
        else:
            log.note(message.format(""))

    def drop_untyped(self) -> None:
        """Leave out households without a type, which a scale by type cannot serve."""
        survey, name = self.survey, self.budgets.type_name
        empty = [survey.column(each).isna().to_numpy() for each in self.budgets.type_columns]
        if (untyped := np.logical_or.reduce(empty) & survey.kept).any():
            survey.log.warn(
                InferenceWarning,
                f"{name!r} is empty in {survey.where(untyped)}. Those households have no scale, "
                "and so no place in any figure or poverty line. Fill the cells to count them.",
            )
            survey.drop(untyped, f"empty {name!r}")

    def by_type(self, values: np.ndarray) -> np.ndarray:
        """Each type's mean over its kept rows, from values for every row of the table."""
        kept, weights, size = self.survey.kept, self.survey.weights(), len(self.types)
        totals = np.bincount(self.kinds[kept], weights * values[kept], size)
        with np.errstate(invalid="ignore"):
            return totals / np.bincount(self.kinds[kept], weights, size)

    def require_types(self, kinds: Iterable[int]) -> None:
        """Refuse to go on if these types have lost all their rows."""
        if lost := sorted(set(kinds) - set(self.present)):
            raise self.survey.error(
                f"no household of type {self.named(lost)} is left after dropping rows for "
                f"{listing(self.survey.log.dropped)}. Fill those cells, or use other columns."
            )


def _with_codes(budgets: BudgetSurvey, more: Codes) -> BudgetSurvey:
    """The fit's survey, with more codes for a missing answer than the fit was given."""
    own = budgets.source.codes
    codes = {name: [*own.get(name, []), *more.get(name, [])] for name in own | more}
    return replace(budgets, source=replace(budgets.source, codes=codes))


def _find_types(survey: Survey, budgets: BudgetSurvey) -> tuple[np.ndarray, tuple[Any, ...]]:
    """The `kinds` and `types` of a whole table."""
    columns = {name: survey.column(name) for name in budgets.type_columns}
    known = np.logical_and.reduce([column.notna().to_numpy() for column in columns.values()])
    groups = Groups.of_columns({name: column[known] for name, column in columns.items()})
    labels = [type_label(key) for key in groups.keys]
    types = {str(label): label for label in [*budgets.types, *labels]}
    places = {name: place for place, name in enumerate(types)}
    kinds = np.full(len(known), -1)
    kinds[known] = np.array([places[str(label)] for label in labels], dtype=int)[groups.codes]
    return kinds, tuple(types.values())
