"""The one routine by which any result reports inequality and poverty.

A job supplies an `UncertainOutcome`, which measures its own draws and knows its own sampling error.
The options, the people counted, the groups, the intervals and the table are the same for all.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol, get_args

import numpy as np
import pandas as pd

from estimators.design import SurveyDesign, degrees_of_freedom
from estimators.inequality import symmetric_bounds, weighted_median
from surveyjax.data.groups import By, Groups, Key, group_columns
from surveyjax.data.persons import count_people
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, InferenceWarning, listing
from surveyjax.io.write.summary import NotedTable, noted
from surveyjax.results.base import critical_value
from surveyjax.validate import require_choice, require_count, require_number

InferenceTarget = Literal["population", "sample"]
SHARES = ("share_below", "poverty_gap")  # their intervals stay between 0 and 1
SMALL_GROUP = 30
LEAST_DRAWS = 20


@dataclass(frozen=True)
class Line:
    """A poverty line: an `amount`, a `share` of the median, or neither."""

    amount: float | None = None
    share: float | None = None

    @classmethod
    def of(cls, line: float | None, relative_line: float | None, above: float = 0) -> "Line":
        if line is not None and relative_line is not None:
            raise DataError("Pass line or relative_line, not both.")
        return cls(
            None if line is None else require_number("line", line, above),
            None if relative_line is None else require_number("relative_line", relative_line, 0, 2),
        )

    def find(self, levels: np.ndarray, weights: np.ndarray) -> float:
        """The amount in this distribution; zero if there is no line."""
        if self.share is None:
            return self.amount or 0.0
        return require_positive_line(self.share * weighted_median(levels, weights))


def require_positive_line(amount: float) -> float:
    if amount <= 0:
        raise DataError("The median income is not positive. Pass an amount as line=.")
    return amount


@dataclass(frozen=True)
class InequalityOptions:
    """The options that every result's `inequality` has, checked."""

    by: By
    line: Line
    target: InferenceTarget
    alpha: float
    draws: int
    persons: str | None = None

    def __post_init__(self) -> None:
        require_choice("target", self.target, get_args(InferenceTarget))
        require_number("alpha", self.alpha, 0, 1)
        require_count("draws", self.draws, LEAST_DRAWS)


class Population(NamedTuple):
    """Whom the figures count: the fitted rows of the `survey` that the mask `rows` marks.

    `design` covers all fitted rows. `weights` cover the marked ones, and count persons if asked.
    `groups` hold positions among the marked rows. A row in no group still helps to set the line.
    """

    survey: Survey
    design: SurveyDesign
    rows: np.ndarray
    weights: np.ndarray
    groups: dict[Key, np.ndarray]

    @classmethod
    def of(cls, survey: Survey, by: By, persons: str | None) -> "Population":
        sizes = None if persons is None else count_people(survey, persons, "persons", 1)
        rows = survey.domain
        weights = survey.weights() * (1.0 if sizes is None else sizes[survey.kept])
        groups = find_groups(survey, by)
        places = np.flatnonzero(survey.domain[rows])
        groups = {key: places[members] for key, members in groups.items()}
        # Only now, so that it is the groups' clusters that are counted, and may be too few.
        return cls(survey, survey.fitted_design(), rows, weights, groups)


class GroupFigures(NamedTuple):
    """A group's statistics: by draw, their `estimate`, and at the outcome's own best values.

    `variance` is that of the estimate in the population, and None for `target="sample"`.
    """

    draws: np.ndarray
    estimate: np.ndarray
    point: np.ndarray
    variance: np.ndarray | None


class UncertainOutcome(Protocol):
    """An outcome that is known only through draws, such as an imputed or an equivalised one."""

    @property
    def statistics(self) -> Sequence[str]:
        """What `measure` gives, in order."""

    @property
    def other_designs(self) -> Sequence[SurveyDesign]:
        """Those of any other surveys whose sampling error is in the variances."""

    def measure(
        self, population: Population, options: InequalityOptions
    ) -> dict[Key, GroupFigures]:
        """Each group's figures. The survey's log is told what they rest on, and of any doubt."""


def inequality(outcome: UncertainOutcome, survey: Survey, options: InequalityOptions) -> NotedTable:
    """A row for each group and statistic, with `estimate`, `lower`, `upper` and `point`."""
    population, alpha = Population.of(survey, options.by, options.persons), options.alpha
    critical = critical_value(alpha, degrees_of_freedom(population.design, *outcome.other_designs))
    shares = [place for place, name in enumerate(outcome.statistics) if name in SHARES]
    rows = {}
    for key, figures in outcome.measure(population, options).items():
        if figures.variance is None:
            bounds = np.quantile(figures.draws, [alpha / 2, 1 - alpha / 2], axis=0)
        else:
            bounds = symmetric_bounds(
                figures.estimate, critical * np.sqrt(figures.variance), shares
            )
        by_statistic = np.vstack([figures.estimate, bounds, figures.point]).T
        for name, row in zip(outcome.statistics, by_statistic, strict=True):
            if name not in SHARES or options.line != Line():
                rows[(*key, name)] = row
    table = statistics_table(rows, options.by, ["estimate", "lower", "upper", "point"])
    return noted(table, survey.log.footnotes)


def statistics_table(rows: Mapping[Key, np.ndarray], by: By, columns: list[str]) -> pd.DataFrame:
    """A table of rows that are keyed by their group, and then by their statistic."""
    index = pd.MultiIndex.from_tuples(rows, names=[*group_columns(by), "statistic"])
    return pd.DataFrame(
        list(rows.values()), index if index.nlevels > 1 else index.get_level_values(0), columns
    )


def find_groups(survey: Survey, by: By) -> dict[Key, np.ndarray]:
    """Each group's positions among the kept rows, in order. Rows in no group are dropped."""
    groups = Groups.of(survey, by).members()
    if not group_columns(by):
        return groups
    if small := [
        " ".join(map(str, key)) for key, rows in groups.items() if len(rows) < SMALL_GROUP
    ]:
        survey.log.warn(
            InferenceWarning,
            f"These groups have fewer than {SMALL_GROUP} rows, so their intervals are too narrow: "
            f"{listing(small)}.",
        )
    return groups
