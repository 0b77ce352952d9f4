"""What the observed answers and the rules settle about each column, before anything is drawn."""

from dataclasses import dataclass

import numpy as np

from jaxmodels.multiple_imputation.transforms import TRANSFORMS
from surveyjax.data.survey import Survey
from surveyjax.errors import InferenceWarning
from surveyjax.jobs.multiple_imputation.columns import Column, ColumnOptions
from surveyjax.jobs.multiple_imputation.grouping import Grouping, Level
from surveyjax.jobs.multiple_imputation.scales import Scale, likelier_scale, suitable_scale


@dataclass(eq=False)
class Item:
    """One column under the rules. All its arrays are by row.

    `known` has numbers or codes: observed, copied within a group, or deduced. An `answered` row
    gave a value or a bracket, so the question applied there. Other rows may be `sure` that it
    applies, and it is `possible` in some more. The `summed` cells share out an observed total.
    A row `has_ends` if its own cells give a bound, and not only those of its group.
    Matching may leave the observed range if the column `extrapolates`.
    """

    column: Column
    known: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_bracketed: np.ndarray
    answered: np.ndarray
    sure: np.ndarray
    possible: np.ndarray
    summed: np.ndarray
    scale: Scale
    level: int = 0
    extrapolates: bool = False
    has_ends: np.ndarray | np.bool_ = np.False_

    @classmethod
    def of(cls, column: Column, survey: Survey, options: ColumnOptions, groups: Grouping) -> "Item":
        known = (column.values if column.levels else survey.numbers(column.name)).copy()
        lower, upper = (np.full(len(known), float(end)) for end in column.bounds)
        none, applies = np.zeros(len(known), bool), column.applies
        item = cls(
            *(column, known, lower, upper, none, ~column.is_missing, applies, applies, none),
            scale=Scale(column.transform),
        )
        if column.is_drawn:
            item.level = groups.level_of(options.answers(column, survey))
        if column.name in options.brackets:
            item._read_brackets(survey, options, groups.levels[item.level])
        if item.level:
            item.known = groups.levels[item.level].largest(item.known)
        return item

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def is_open(self) -> np.ndarray:
        """The cells that may need a value."""
        return np.isnan(self.known) & self.possible

    @property
    def is_non_negative(self) -> bool:
        """Whether all that is observed is, and no bound says that it may be otherwise."""
        lowest = self.lower[np.isfinite(self.lower)].min(initial=0.0)
        return bool(lowest >= 0 and (self.upper >= 0).all() and not (self.known < 0).any())

    @property
    def points(self) -> np.ndarray:
        """The known values, and one within each bracket."""
        ends = np.array([self.lower, self.upper])
        is_end = np.isfinite(ends)
        middle = np.where(is_end, ends, 0.0).sum(axis=0) / is_end.sum(axis=0).clip(1)
        return np.where(np.isnan(self.known) & self.is_bracketed, middle, self.known)

    def _read_brackets(self, survey: Survey, options: ColumnOptions, level: Level) -> None:
        def refuse(hits: np.ndarray, fault: str) -> None:
            if hits.any():
                raise survey.error(
                    f"{self.name!r} {fault} in {survey.where(hits)}. Correct those rows, or empty "
                    "their bounds."
                )

        low, high = options.brackets[self.name]
        if low is not None:
            self.lower = np.fmax(self.lower, survey.numbers(low))
        if high is not None:
            self.upper = np.fmin(self.upper, survey.numbers(high))
        self.has_ends = np.any([survey.column(end).notna() for end in (low, high) if end], axis=0)
        is_reversed = (self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)
        refuse(is_reversed, "has a bracket whose ends are reversed")
        refuse((self.known < self.lower) | (self.known > self.upper), "is outside its bracket")
        self.lower, self.upper = level.largest(self.lower), -level.largest(-self.upper)
        shared = level.largest(self.known)
        clash = (self.lower > self.upper) | (shared < self.lower) | (shared > self.upper)
        refuse(clash, f"has brackets that disagree within a {level.name}")

        # A bound that every observed value meets is a limit, and says nothing about its row.
        seen = self.known[~np.isnan(self.known)]
        least, most = (seen.min(), seen.max()) if len(seen) else (-np.inf, np.inf)
        is_top = (self.known == most) & (self.lower == most) & (self.upper == np.inf)
        if is_top.sum() > 1:
            survey.log.warn(
                InferenceWarning,
                f"{self.name!r} equals its top code in {survey.where(is_top)}, and observed values "
                f"are never changed. To impute them, pass missing={{{self.name!r}: [{most:g}]}}.",
            )
        self.is_bracketed = np.isnan(shared) & ((self.lower > least) | (self.upper < most))
        if self.column.method != "normal" and self.is_non_negative:
            self.lower = self.lower.clip(0)
        is_pinned = np.isnan(shared) & (self.lower == self.upper)
        self.known = np.where(is_pinned, self.lower, self.known)
        if self.column.transform:
            floor = TRANSFORMS[self.column.transform].floor
            refuse(np.isnan(self.known) & (self.upper <= floor), f"is too small for {self.scale}")
        if np.isnan(self.points).all():
            raise survey.error(f"{self.name!r} has no observed value and no bracket.")

    def choose_scale(self) -> None:
        """Unless one was given. A two-part column's is that of its amounts."""
        points = self.points
        rows = ~np.isnan(points) & self.possible
        rows &= (points != 0) | (self.column.method != "two_part")
        if self.scale.name or not rows.any() or not self.is_open.any():
            return
        if (self.is_bracketed & self.is_open).any():
            ends = (np.where(self.is_open, end, points)[rows] for end in (self.lower, self.upper))
            self.scale = likelier_scale(next(ends), next(ends), points[rows])
        else:
            self.scale = suitable_scale(points[rows])
