"""Whom the figures of inequality count, who sets their poverty lines, and their place in memory."""

from collections.abc import Mapping
from itertools import compress
from typing import NamedTuple

import jax
import numpy as np

from estimators.design import SurveyDesign
from estimators.inequality_draws import (
    Layout,
    Measurement,
    Measures,
    OutcomeScale,
    Totals,
    linearise,
)
from estimators.inequality_influence import Contrast, GroupInfluence, Members
from samplers.routes import to_device
from surveyjax.data.formulas import read_terms
from surveyjax.data.groups import By, Groups, Key, group_columns, label
from surveyjax.data.persons import count_people
from surveyjax.data.placing import on_all_rows
from surveyjax.data.small_groups import warn_of_few_rows, warn_of_few_units
from surveyjax.data.subpopulation import restrict
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, listing
from surveyjax.results.inequality_options import InequalityOptions
from surveyjax.results.stacked_groups import StackedGroups


class Population(NamedTuple):
    """Whom the figures count. Every array, and every position, is over the survey's fitted rows.

    The mask `rows` marks those in use. Their `weights` count persons if asked, and `counted`
    multiplies these in the poverty figures. `lines` are as in `Layout`. The `setters` of relative
    lines include rows that are in no group, or outside the subpopulation.
    """

    survey: Survey
    design: SurveyDesign
    rows: np.ndarray
    weights: np.ndarray
    groups: dict[Key, np.ndarray]
    counted: np.ndarray | None
    lines: list[np.ndarray]
    setters: dict[Key, np.ndarray]
    lonely: list[Key]  # the groups that lie in one cluster or row
    is_sorted: bool = False

    @classmethod
    def of(
        cls,
        survey: Survey,
        options: InequalityOptions,
        is_fitted: bool = True,
        in_place: bool = False,
        any_size: bool = False,
    ) -> "Population":
        """Unless a model `is_fitted` to them, rows have their design exactly as in R's survey.

        Replicates can then stay `in_place` in the table. Where errors do not rest on a group's own
        rows, groups may be of `any_size` and number.
        """
        fitted, persons = survey.fitted, options.persons
        if not options.relative:
            restrict(survey, options.subpopulation)
        sizes = 1.0 if persons is None else count_people(survey, persons, "persons", 1)[fitted]
        setters = Groups.of(survey, options.line_by).members() if options.relative else {}
        setters, rows = _among_fitted(setters, survey), survey.domain
        weights = np.nan_to_num(on_all_rows(survey.weights(), rows) * sizes)
        if options.relative:
            restrict(survey, options.subpopulation)
        counted = None
        if options.counted is not None:
            counted = count_people(survey, options.counted, "counted", 0)[fitted] / sizes
        lines = [_read_line(line, survey) for line in options.lines]
        groups = _among_fitted(find_groups(survey, options.by, any_size), survey)
        # Only now, so that it is the groups' clusters that are counted, and may be too few.
        design = survey.fitted_design() if is_fitted else survey.full_design(fitted, in_place)
        keys, codes, lonely = list(groups), np.full(len(rows), -1), []
        for place, members in enumerate(groups.values()):
            codes[members] = place
        if options.target == "population":
            lonely = list(compress(keys, warn_of_few_units(keys, codes, design, survey.log)))
        return cls(survey, design, rows, weights, groups, counted, lines, setters, lonely)

    def sorted_by(self, values: np.ndarray) -> "Population":
        """With each group's rows from the lowest value up. It can then measure no other values."""
        groups, setters = (
            {key: rows[np.argsort(values[rows])] for key, rows in each.items()}
            for each in (self.groups, self.setters)
        )
        return self._replace(groups=groups, setters=setters, is_sorted=True)

    def variance(self, influence: GroupInfluence, contrast: Contrast) -> np.ndarray:
        """The sampling variance of a contrast's statistics, when the values are known."""
        found = influence.variance(contrast, self.design)
        if not self.design.is_plain:
            return found
        units = np.count_nonzero(np.bincount(self.design.unit_codes[self.rows]))
        return found * units / (units - 1)


class StackedPopulation:
    """A population on the device in use, as the `measures` and `layout` that estimators take."""

    def __init__(
        self,
        population: Population,
        options: InequalityOptions,
        scale: OutcomeScale | None = None,
        *,
        in_numpy: bool = False,
    ) -> None:
        def stacked(groups: dict[Key, np.ndarray]) -> StackedGroups:
            weighted = {key: (rows, weights[rows]) for key, rows in groups.items()}
            return StackedGroups(weighted, in_numpy)

        statistics, weights = tuple(options.statistics.values()), population.weights
        self.measures = Measures(statistics, scale or OutcomeScale(), population.is_sorted)
        self._rows, self._setter_rows = population.groups, population.setters
        self._groups, self._setters = stacked(self._rows), stacked(self._setter_rows)
        self._setter = np.zeros(len(weights), int)
        for place, key in enumerate(self._setters.keys):
            self._setter[self._setter_rows[key]] = place
        setter = self._setter if len(self._setter_rows) > 1 else None
        by_row = population.lines, population.counted, setter
        lines, counted, setter = by_row if in_numpy else to_device(by_row)
        self.layout = Layout(self._groups.stacks, lines, counted, self._setters.stacks, setter)

    def estimates(self, measurement: Measurement) -> dict[Key, np.ndarray]:
        """Each group's statistics, by (draw, statistic)."""
        return self._groups.by_group(measurement.estimates)

    def medians(self, measurement: Measurement) -> dict[Key, float]:
        """The median of each set of setters, averaged over the draws. It must be positive."""
        if measurement.medians is None:
            return {}
        medians = dict(zip(self._setters.keys, jax.device_get(measurement.medians).T, strict=True))
        if low := [key for key, draws in medians.items() if draws.min() <= 0]:
            where = f" in {listing(list(map(label, low)))}" if low != [()] else ""
            raise DataError(f"The median income is not positive{where}. Pass an amount as line=.")
        return {key: float(medians[key].mean()) for key in self._setter_rows}

    def influence(self, totals: Totals, medians: Mapping[Key, float]) -> GroupInfluence:
        own = self._groups.by_group(totals[0], of_members=True)
        of_setters, keys = self._setters.by_group(totals[1], of_members=True), self._setters.keys
        return GroupInfluence(
            {key: Members(rows, own[key]) for key, rows in self._rows.items()},
            [Members(self._setter_rows[key], of_setters[key]) for key in keys],
            np.array([medians[key] for key in keys]),
            self._setter,
            self.measures.poverty,
        )


class Linearised(NamedTuple):
    """Of known values: each group's statistics, the setters' medians, and the influence."""

    estimates: dict[Key, np.ndarray]
    medians: dict[Key, float]
    influence: GroupInfluence

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        population: Population,
        options: InequalityOptions,
        scale: OutcomeScale | None = None,
    ) -> "Linearised":
        """In NumPy, since one pass takes less time than compiling it."""
        stacked = StackedPopulation(population, options, scale, in_numpy=True)
        measurement, totals = linearise(stacked.measures, values, stacked.layout)
        estimates = {key: found[0] for key, found in stacked.estimates(measurement).items()}
        medians = stacked.medians(measurement)
        return cls(estimates, medians, stacked.influence(totals, medians))


def find_groups(survey: Survey, by: By, any_size: bool = False) -> dict[Key, np.ndarray]:
    """Each group's positions among the kept rows, in order. Rows in no group are dropped."""
    if not group_columns(by):
        return {(): np.arange(len(survey))}
    if any_size:
        return Groups.of(survey, by, most=None).members()
    groups = Groups.of(survey, by).members()
    warn_of_few_rows(list(groups), list(map(len, groups.values())), survey.log)
    return groups


def _among_fitted(groups: dict[Key, np.ndarray], survey: Survey) -> dict[Key, np.ndarray]:
    places = np.flatnonzero(survey.domain)
    return {key: places[members] for key, members in groups.items()}


def _read_line(line: float | str, survey: Survey) -> np.ndarray:
    if not isinstance(line, str):
        return np.array(line)
    terms = read_terms(line, "line", survey.frame)
    terms.screen(survey)
    amounts = on_all_rows(terms.encode_variable(survey), survey.kept)
    if (low := amounts <= 0).any():
        raise survey.error(
            f"line={line!r} is zero or negative in {survey.where(low)}. Correct it, or declare "
            "such values with missing=."
        )
    return amounts[survey.fitted]
