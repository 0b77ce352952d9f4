"""A column as a formula sees it: as categories, as numbers, or compared with a code or a label."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from surveyjax.data.survey import Survey
from surveyjax.errors import ComparabilityWarning, FormulaWarning, listing, suggest
from surveyjax.io.labels import Labels, as_codes, spell_their_codes
from surveyjax.io.limits import EXACT
from surveyjax.io.names import plain

LOOKS_NUMERIC = re.compile(r"[-+−$€£(]*\s*[\d.,' ]*\d[\d.,]*(e[-+]?\d+)?\s*[%)€]?", re.IGNORECASE)


@dataclass
class Coding:
    """How the first survey spelt and coded a column. A later one is matched to it by label.

    `spellings` starts with the formula's own words. Whether the labels are the column's numbers,
    and whether it can stand as a condition, is settled once, whatever rows come later.
    """

    spellings: dict[str, str]
    labels: Labels = field(default_factory=dict)
    labels_are_numbers: bool | None = None
    is_condition: bool = False

    @classmethod
    def of(cls, words: Iterable[str]) -> "Coding":
        return cls({plain(word): word for word in words})

    def code_of(self, label: object) -> object | None:
        return next((code for code, own in self.labels.items() if plain(own) == plain(label)), None)

    @property
    def numbers_by_code(self) -> dict[object, float]:
        """The labels that are numbers."""
        labels = pd.Series(self.labels, dtype=object)
        return dict(pd.to_numeric(labels, errors="coerce").dropna().astype(float).items())

    def spelt(self, values: pd.Categorical) -> pd.Categorical:
        levels = [level for level in values.categories if isinstance(level, str)]
        if not levels or len(set(map(plain, levels))) < len(levels):
            return values  # they differ on purpose
        return values.rename_categories(
            {level: self.spellings.setdefault(plain(level), level) for level in levels}
        )


class Variable:
    """One column in the rows that a mask marks. Text `in_c` stays text, even if it is digits."""

    def __init__(
        self, survey: Survey, name: str, rows: np.ndarray, coding: Coding, in_c: bool
    ) -> None:
        self.survey, self.name, self.rows, self.coding, self.in_c = survey, name, rows, coding, in_c
        self._column = survey.column(name) if rows.all() else survey.column(name)[rows]
        self._labels = survey.labels(name)
        coding.labels = coding.labels or self._labels

    @cached_property
    def values(self) -> pd.Series:
        """Numbers as float64, since Stata's small integers overflow; the rest as categories."""
        return pd.Series(self._typed(), copy=False)

    @property
    def is_categorical(self) -> bool:
        return isinstance(self.values.dtype, pd.CategoricalDtype)

    @cached_property
    def numbers(self) -> pd.Series:
        """For arithmetic: the numbers, or the codes behind the labels."""
        if (numbers := self._numbers()) is None:
            raise self.survey.error(
                f"{self.name!r} holds categories, such as {self.values.iloc[0]!r}, which cannot "
                "be computed with. Compare it with one, or make a numeric column first."
            )
        return numbers

    def level(self, given: object) -> object:
        """A category that a formula names by its code or its label, as `values` holds it."""
        if not self.is_categorical:
            code = self.coding.code_of(given) if isinstance(given, str) else None
            return given if code is None else code
        if given in self.values.cat.categories or given not in self.coding.labels:
            return given
        label = self.coding.labels[given]
        return self.coding.spellings.get(plain(label), label)

    def beside(self, given: object, ordered: bool) -> tuple[pd.Series, object]:
        """The column and a constant on one scale, on which `ordered` comparisons hold if asked."""
        if not isinstance(given, str):
            if self._numbers() is None and not self._holds(type(given)):
                raise self._never(given, f"holds text, such as {self.values.iloc[0]!r}")
            if self._means_code(given, ordered) and (codes := self._codes()) is not None:
                return codes, given
            return (self.values.astype(object) if self._numbers() is None else self.numbers), given
        if pd.api.types.is_datetime64_any_dtype(self._column):
            return self._column.reset_index(drop=True), pd.Timestamp(given, tz=self._column.dt.tz)
        code = self.coding.code_of(given)
        if self.coding.labels and code is None and given not in self.coding.labels:
            if not (self._as_text() == given).any():
                known = list(self.coding.labels.values())
                raise self._never(given, "has no such label", suggest(given, known))
        elif isinstance(code, int | float) and (ordered or not self.is_categorical):
            return (self.numbers if (codes := self._codes()) is None else codes), code
        if self.is_categorical and not self._holds(str):
            raise self._never(given, "holds numbers", "Leave the quotes off.")
        if self.is_categorical and ordered and self.values.cat.ordered:
            order = pd.Index(map(plain, self._column.cat.categories))
            if plain(given) not in order:
                raise self._never(given, "has no such category", suggest(given, order))
            return self._column.cat.codes.reset_index(drop=True), order.get_loc(plain(given))
        if ordered:
            raise self._never(given, "has no order", "Name its categories with .isin([...]).")
        if pd.api.types.is_numeric_dtype(self._column):
            raise self._never(given, "holds numbers", "Leave the quotes off.")
        return self._as_text(), self.level(given)

    def _means_code(self, given: object, ordered: bool) -> bool:
        """Among labels that are numbers, a number is a code only if it is none of them."""
        if not (self.coding.labels_are_numbers and self.coding.labels):
            return False
        numbers = self.coding.numbers_by_code
        if given not in numbers.values():
            return not ordered
        if numbers.get(given, given) != given:
            self.survey.log.warn_once(
                FormulaWarning,
                f"{self.survey.label}: {self.name!r} is compared with its label {given}, though "
                f"{given} is also the code of its label {numbers[given]:g}. Put the label that "
                "you mean in quotes.",
            )
        return False

    def _never(
        self, given: object, fault: str, remedy: str = "Put a category in quotes."
    ) -> Exception:
        return self.survey.error(f"{self.name!r} is compared with {given!r}, but {fault}. {remedy}")

    def _holds(self, kind: type) -> bool:
        return any(isinstance(level, kind) for level in self.values.cat.categories)

    def _as_text(self) -> pd.Series:
        if self.is_categorical:
            return self.values
        return self._column.astype(str).reset_index(drop=True)

    def _numbers(self) -> pd.Series | None:
        coding = self.coding
        if not self.is_categorical:
            if self._labels and coding.labels_are_numbers:
                return self.values.replace(coding.numbers_by_code)
            if self._labels:
                coding.labels_are_numbers = False
            return self.values
        levels = pd.to_numeric(self.values.cat.categories.astype(object), errors="coerce")
        if coding.labels_are_numbers is None:  # Stata's `encode` numbers years from 1
            coding.labels_are_numbers = not levels.isna().any()
        if not coding.labels_are_numbers:
            return self._codes()
        if levels.isna().any():
            return None
        return pd.Series(levels.to_numpy(float)[self.values.cat.codes])

    def _codes(self) -> pd.Series | None:
        """The first survey's codes of the labels."""
        if not (self.is_categorical and self.coding.labels):
            return None
        levels = self.values.cat.categories
        own = {plain(label): code for code, label in self._labels.items()}
        codes = [
            own.get(plain(level)) if (c := self.coding.code_of(level)) is None else c
            for level in levels
        ]
        self._warn_of_other_labels()
        found = as_codes(self.values, dict(zip(codes, levels, strict=True)))
        return None if found is None else pd.Series(found)

    def _typed(self) -> np.ndarray | pd.Categorical:
        column, types = self._column, pd.api.types
        if isinstance(column.dtype, pd.CategoricalDtype):
            return self.coding.spelt(column.array.remove_unused_categories())
        if types.is_integer_dtype(column) and max(column.max(), -int(column.min())) > EXACT:
            return column.to_numpy("int64")
        if types.is_numeric_dtype(column):
            return self._recoded(column.to_numpy(float))
        distinct = column.unique()
        numeric = [bool(LOOKS_NUMERIC.fullmatch(str(value))) for value in distinct[:200]]
        is_text = any(isinstance(value, str) for value in distinct)
        if types.infer_dtype(column) == "boolean" or (
            numeric and np.mean(numeric) > 0.5 and not (self.in_c and is_text)
        ):
            return self.survey.numbers(self.name)[self.rows]
        categories = pd.Categorical(column.astype(str))
        self._require_one_spelling(categories.categories)
        respelt = self.coding.spelt(categories)
        return respelt.reorder_categories(sorted(respelt.categories, key=plain))

    def _recoded(self, values: np.ndarray) -> np.ndarray:
        """Labelled numbers in the first survey's codes."""
        if not self._labels or self._labels == self.coding.labels:
            return values
        present, changes = np.unique(values), {}
        for code, label in self._labels.items():
            first = self.coding.code_of(label)
            is_same = plain(self.coding.labels.get(code, "")) == plain(label)
            if code in present and isinstance(first, int | float) and not is_same:
                changes[code] = first
        self._warn_of_other_labels()
        if changes and self._has_amounts(present):
            moved = listing([repr(self._labels[code]) for code in changes])
            self.survey.log.warn_once(
                ComparabilityWarning,
                f"{self.survey.label}: {self.name!r} has the label {moved} at another value than "
                "in the other survey. Its values are taken as they are; if the scales differ, "
                "recode one.",
            )
            return values
        if clashes := sorted({*changes.values()} & {*present} - {*changes}):
            raise self.survey.error(
                f"{self.name!r} is coded otherwise than in the other survey, and its "
                f"{listing([f'{code:g}' for code in clashes])} has no label that the other "
                "knows. Code it the same way in both."
            )
        if changes:
            self.survey.log.note_once(
                f"{self.name!r} is coded otherwise in the two surveys, and was matched by label."
            )
        return pd.Series(values).replace(changes).to_numpy(float)

    def _warn_of_other_labels(self) -> None:
        """Of codes whose label the first survey lacks, though it has the code."""
        first = self.coding.labels
        if self._labels == first:
            return
        used = set(self._column.unique())
        unmatched = [
            f"{code} is {label!r} here and {first[code]!r} there"
            for code, label in self._labels.items()
            if code in first and used & {code, label} and self.coding.code_of(label) is None
        ]
        if unmatched and not spell_their_codes(self._labels, self._labels.values()):
            self.survey.log.warn_once(
                ComparabilityWarning,
                f"{self.survey.label}: {self.name!r} has labels that the other survey lacks, "
                f"which were matched by code: {listing(unmatched, most=3)}. If those differ in "
                "meaning, recode one.",
            )

    def _has_amounts(self, present: np.ndarray) -> bool:
        """Whether the labels mark only some points of a scale, such as its ends or a top code."""
        is_labelled = np.isin(present, list(self._labels))
        points, others = present[is_labelled], present[~is_labelled]
        is_between = (others > points.min()) & (others < points.max())
        return len(others) >= len(points) or bool(is_between.any())

    def _require_one_spelling(self, levels: Collection[str]) -> None:
        spellings: dict[str, str] = {}
        for level in levels:
            if (other := spellings.setdefault(plain(level), level)) != level:
                raise self.survey.error(
                    f"{self.name!r} has both {other!r} and {level!r}. Spell them alike, or make "
                    "the column categorical if they really differ."
                )
