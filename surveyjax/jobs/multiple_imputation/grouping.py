"""How rows belong together: groups imputed apart, households, clusters, strata and weights."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from surveyjax.data.design import Design
from surveyjax.data.survey import Survey
from surveyjax.errors import InferenceWarning, listing
from surveyjax.jobs.multiple_imputation.patterns import named_columns

MOST_STRATA, ROWS_IN_STRATUM = 30, 20
MOST_CLASSES, FEWEST_DONORS = 16, 25
UNEQUAL_WEIGHTS = 1.2  # Kish's design effect
LEAST_EVIDENCE = np.log(1000)  # against rows agreeing by chance


@dataclass(frozen=True, eq=False)
class Level:
    """Each row's group, and that group's first row."""

    name: str
    codes: np.ndarray
    leaders: np.ndarray

    @classmethod
    def of(cls, name: str, codes: np.ndarray) -> "Level":
        _, firsts, codes = np.unique(codes, return_index=True, return_inverse=True)
        return cls(name, codes, firsts[codes])

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def is_leader(self) -> np.ndarray:
        return self.leaders == np.arange(len(self.codes))

    def largest(self, values: np.ndarray) -> np.ndarray:
        """In each row, its group's largest value; NaN only if it has none."""
        if self.count == len(values):
            return values
        found = np.full(self.count, np.nan)
        np.fmax.at(found, self.codes, values.astype(float))
        return found[self.codes].astype(values.dtype)

    def straddles(self, other: "Level") -> np.ndarray:
        """The rows that are in another of the `other`'s groups than their own group's first row."""
        return np.asarray(other.codes != other.codes[self.leaders])

    def holds_constant(self, values: np.ndarray, least_evidence: float) -> bool:
        seen = ~np.isnan(values)
        repeats = seen.sum() - len(np.unique(self.codes[seen]))
        if not repeats or (self.largest(values)[seen] != values[seen]).any():
            return False
        shares = np.unique(values[seen], return_counts=True)[1] / seen.sum()
        return bool(-repeats * np.log(shares @ shares) > least_evidence)


class Grouping:
    """`levels` are the rows, then any households and any clusters or many strata, smaller first.

    `blocks` are the groups of `by`. `classes` number rows of like weight, in rising order.
    The `answers` are those of the columns to be drawn.
    """

    def __init__(
        self,
        survey: Survey,
        design: Design,
        by: list[str],
        household: list[str],
        exclude: object,
        answers: Mapping[str, np.ndarray],
    ) -> None:
        rows = len(survey.frame)
        for name in (*by, *household):
            if (empty := survey.column(name).isna().to_numpy()).any():
                raise survey.error(
                    f"{name!r} groups the rows, but is empty in {survey.where(empty)}. Fill or "
                    "remove those rows."
                )
        self.survey, self.by = survey, by
        self.blocks = Level.of("by", _codes(survey, by))
        self.levels = [Level.of("row", np.arange(rows))]
        self.strata: Level | None = None
        self.classes, self.weight = np.zeros(rows, int), None
        excluded = named_columns("exclude", exclude, survey)

        def used(role: str) -> list[str]:
            return [
                n for n in named_columns(role, getattr(design, role), survey) if n not in excluded
            ]

        strata = used("strata")
        clusters = used("cluster")
        ids = {"household": household, "cluster": clusters and strata + clusters}
        self._nest = [] if self._spans_blocks(ids, answers) else by
        for name, own in ids.items():
            self._add(name, own)
        if (found := Level.of("stratum", _codes(survey, strata, False))).count > 1:
            if found.count <= min(MOST_STRATA, rows / ROWS_IN_STRATUM):
                self.strata = found
            elif self.levels[-1].name != "cluster":
                self._add("stratum", strata)
        if len(self.levels) > 2:
            self._order_levels()
        for name in used("weights"):
            self.weight, weights = name, survey.numbers(name)
            if np.isfinite(weights).all() and weights.min() >= 0 and weights.any():
                self.classes = merged(self._weight_classes(weights), np.ones(rows, bool), 2)

    def _spans_blocks(self, ids: dict[str, list[str]], answers: Mapping[str, np.ndarray]) -> bool:
        """Whether an id names one unit in all groups of `by`, as of sex, and not one in each.

        Only the values can tell, and it only matters to a column that is constant within units.
        """
        across, apart = dict[str, str](), list[str]()
        for name, own in ids.items() if self.by else ():
            whole = Level.of(name, _codes(self.survey, own))
            part = Level.of(name, _codes(self.survey, self.by + own))
            for column, values in answers.items() if own and whole.count < part.count else ():
                once = np.where(part.is_leader, part.largest(values), np.nan)
                if not whole.holds_constant(values, -np.inf):
                    apart += [column] * part.holds_constant(values, LEAST_EVIDENCE)
                elif whole.holds_constant(once, LEAST_EVIDENCE):
                    across[column] = name
        if apart := [name for name in apart if name not in across]:
            for column, name in across.items():
                self.survey.log.warn(
                    InferenceWarning,
                    f"{column!r} is constant within each {name} across the groups of by, but "
                    f"{apart[0]!r} only within them, so {column!r} is imputed anew in each "
                    "group. To keep it constant, impute it first in a call without by.",
                )
        return bool(across) and not apart

    def _add(self, name: str, columns: list[str]) -> None:
        level = Level.of(name, _codes(self.survey, self._nest + columns))
        is_new = all((level.leaders != other.leaders).any() for other in self.levels)
        if columns and is_new and self.blocks.straddles(level).any():
            self.levels.append(level)

    def _order_levels(self) -> None:
        _, homes, wider = self.levels
        if not wider.straddles(homes).any():  # as when a panel's clusters are persons
            self.levels[1:] = wider, homes
        elif (split := homes.straddles(wider)).any():
            self.survey.log.warn(
                InferenceWarning,
                f"A household lies in more than one {wider.name} in {self.survey.where(split)}. "
                f"If households are numbered anew in each {wider.name}, different ones were taken "
                f"for one: name the {wider.name}'s columns in household= too.",
            )

    def _weight_classes(self, weights: np.ndarray) -> np.ndarray:
        if np.mean(weights**2) < UNEQUAL_WEIGHTS * weights.mean() ** 2:
            return np.zeros(len(weights), int)
        distinct, codes = np.unique(weights, return_inverse=True)
        if len(distinct) <= MOST_CLASSES:
            return codes
        doublings = np.log2(weights.max() / weights.clip(weights[weights > 0].min()))
        return MOST_CLASSES - 1 - doublings.astype(int).clip(max=MOST_CLASSES - 1)

    @property
    def matters(self) -> bool:
        return len(self.levels) > 1 or self.strata is not None or bool(self.classes.any())

    def level_of(self, values: np.ndarray) -> int:
        """The widest level within whose groups the observed values never differ."""
        for number, level in reversed(list(enumerate(self.levels))[1:]):
            least = LEAST_EVIDENCE / (3 if level.name == "household" else 1)
            if level.name != "stratum" and level.holds_constant(values, least):
                return number
        return 0

    def within(self, level: int) -> int:
        """The level of the random intercepts of a column of this level, or 0 for none."""
        return (level + 1) % len(self.levels)

    def dummies(self) -> list[np.ndarray]:
        codes = [self.classes, *([self.strata.codes] if self.strata else [])]
        return [each == code for each in codes for code in range(1, each.max() + 1)]

    def where(self, block: int) -> str:
        """Words for one of the groups that are imputed apart."""
        row = int(np.argmax(self.blocks.codes == block))
        values = [f"{name} is {self.survey.column(name).iloc[row]}" for name in self.by]
        return f" where {listing(values)}" if values else ""

    def describe(self) -> list[str]:
        notes = []
        if self.by:
            names = " × ".join(map(repr, self.by))
            notes.append(f"The {self.blocks.count:,} groups of {names} were imputed apart.")
        if self.by and not self._nest:
            notes.append(
                "What is constant within a household or a cluster that spans groups is imputed "
                "once, in the group of its first row."
            )
        if len(self.levels) > 1:
            notes.append(
                f"Columns that vary within a {self.levels[1].name} have a random intercept for it."
            )
        if len(self.levels) > 2:
            notes.append(
                f"They are also predicted by the rest of their {self.levels[2].name}, for which "
                f"a {self.levels[1].name}'s own columns have a random intercept."
            )
        if self.strata:
            notes.append(f"Every model has an intercept for each of {self.strata.count} strata.")
        if self.classes.any():
            notes.append(
                f"The weights are unequal, so every model has an intercept for each of "
                f"{self.classes.max() + 1} classes of weight, and donors come from a row's own."
            )
        return notes


def merged(classes: np.ndarray, counted: np.ndarray, times: int = 1) -> np.ndarray:
    """Neighbouring classes joined, until each has enough of the `counted` rows to be donors."""
    new, number, size = [], 0, 0
    for count in np.bincount(classes[counted], minlength=classes.max() + 1):
        new.append(number)
        size += count
        if size >= times * FEWEST_DONORS:
            number, size = number + 1, 0
    return np.minimum(new, max(number - 1, 0))[classes]


def _codes(survey: Survey, names: list[str], is_empty_alone: bool = True) -> np.ndarray:
    codes = np.zeros(len(survey.frame), int)
    for name in names:
        own = pd.factorize(survey.column(name))[0]
        if is_empty_alone:
            own = np.where(own < 0, own.max() + np.cumsum(own < 0), own)
        codes = pd.factorize(codes * (own.max() + 2) + own)[0]
    return codes
