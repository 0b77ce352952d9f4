"""A column as a formula sees it: as categories, as numbers, or compared with a code or a label."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from surveyjax.data.survey import Survey
from surveyjax.errors import listing, suggest
from surveyjax.io.labels import Labels, as_codes
from surveyjax.io.limits import EXACT
from surveyjax.io.names import plain

LOOKS_NUMERIC = re.compile(r"[-+−$€£(]*\s*[\d.,' ]*\d[\d.,]*(e[-+]?\d+)?\s*[%)€]?", re.IGNORECASE)


@dataclass
class Coding:
    """How the first survey spelt and coded a column. A later one is matched to it by label.

    `spellings` starts with the formula's own words.
    """

    spellings: dict[str, str]
    labels: Labels = field(default_factory=dict)

    @classmethod
    def of(cls, words: Iterable[str]) -> "Coding":
        return cls({plain(word): word for word in words})

    def code_of(self, label: object) -> object | None:
        return next((code for code, own in self.labels.items() if plain(own) == plain(label)), None)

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
                f"{self.name!r} holds categories, such as {self.values.iloc[0]!r}, and no numbers "
                "to compute with. Compare it with one, or make a numeric column first."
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
            codes = self._codes()
            is_code = codes is not None and not ordered and not (self.numbers == given).any()
            if self.is_categorical and is_code:  # of labels that are other numbers
                return codes, given
            return (self.values.astype(object) if self._numbers() is None else self.numbers), given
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
        if not self.is_categorical:
            return self.values
        levels = pd.to_numeric(self.values.cat.categories.astype(object), errors="coerce")
        if not levels.isna().any():  # Stata's `encode` numbers years from 1, and labels them
            return pd.Series(levels.to_numpy(float)[self.values.cat.codes])
        return self._codes()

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
        if clashes := sorted({*changes.values()} & {*present} - {*changes}):
            raise self.survey.error(
                f"{self.name!r} is coded otherwise than in the other survey, and its "
                f"{listing([f'{code:g}' for code in clashes])} has no label that the other "
                "knows. Code it the same way in both."
            )
        note = f"{self.name!r} is coded otherwise in the two surveys, and was matched by label."
        if changes and note not in self.survey.log.notes:
            self.survey.log.note(note)
        return pd.Series(values).replace(changes).to_numpy(float)

    def _require_one_spelling(self, levels: Collection[str]) -> None:
        spellings: dict[str, str] = {}
        for level in levels:
            if (other := spellings.setdefault(plain(level), level)) != level:
                raise self.survey.error(
                    f"{self.name!r} has both {other!r} and {level!r}. Spell them alike, or make "
                    "the column categorical if they really differ."
                )
