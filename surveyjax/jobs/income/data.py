"""Long panels, checked and laid out by household and wave, with the first stage removed."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, cast, get_args

import numpy as np
import pandas as pd

from estimators.basis import Basis
from estimators.design import SurveyDesign
from estimators.households import first_rows
from estimators.income.first_stage import residualise
from estimators.income.moment_table import NoChangesError
from estimators.income.observed import Observed, Panel, series_for
from surveyjax.data.collinearity import redundancies
from surveyjax.data.design import NO_DESIGN, Design
from surveyjax.data.formulas import DesignMatrix, Formulas, Nonpositive, Terms
from surveyjax.data.groups import Groups
from surveyjax.data.missing_codes import Missing
from surveyjax.data.panel_design import (
    by_household,
    require_constant_replicates,
    require_constant_units,
)
from surveyjax.data.panel_index import PanelIndex
from surveyjax.data.subpopulation import restrict
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, InferenceWarning, listing
from surveyjax.io.read import Data
from surveyjax.jobs.income.checks import check_part
from surveyjax.jobs.income.options import current_route
from surveyjax.log import Log
from surveyjax.validate import require_choice, require_count

Pooling = Literal["pooled", "by-year"]
AGE_SLACK = 2  # interview dates move within the year, and reported ages with them
MOST_OVERFIT = 0.05


@dataclass(frozen=True)
class PanelColumns:
    """The arguments of a job that describe its panel. `variables` maps roles to formula terms."""

    variables: dict[str, str | None]
    id: str | None = None
    time: str | None = None
    controls: Formulas = None
    first_stage: Pooling = "pooled"
    age: str | None = None
    entry_age: int | None = None
    design: Design = NO_DESIGN
    subpopulation: str | None = None
    missing: Missing = None
    nonpositive: Nonpositive = "error"

    @property
    def arguments(self) -> dict[str, object]:
        """The values under the names that the user gave them."""
        design = self.design
        named = {"weights": design.weights, "cluster": design.cluster, "design": None}
        arguments = vars(self) | (named if design.is_plain else {}) | self.variables
        del arguments["variables"]
        return arguments

    @property
    def needs(self) -> list[object]:
        """What to read of a wide file."""
        return [*self.arguments.values(), *self.design.needs]

    def refuse_for_a_table(self) -> None:
        usual = PanelColumns(dict.fromkeys(self.variables)).arguments
        if given := [name for name, value in self.arguments.items() if value != usual[name]]:
            raise DataError(f"A table of moments has no rows for {listing(given)} to apply to.")


class HouseholdSurvey(NamedTuple):
    """A panel's design `columns`, in a `table` with a row for each household.

    `ranks` sort the households by those columns, so that a seed picks the same clusters in
    whatever order the rows came. A design that is not plain is held `whole` instead.
    """

    table: pd.DataFrame
    columns: Design
    weights: np.ndarray
    ranks: np.ndarray
    whole: SurveyDesign | None = None

    @classmethod
    def of(cls, survey: Survey, rows: PanelIndex, id: str | None) -> "HouseholdSurvey":
        """A weight is the household's mean. The design's other columns must not change."""
        columns, weights = survey.design_columns, rows.weights(survey)
        ranks = np.zeros(len(weights), dtype=int)
        if not columns.is_plain:
            require_constant_units(survey, rows)
            survey.design_columns = by_household(columns, id)
            require_constant_replicates(survey, rows, by_row := survey.design())
            whole = by_row.take(first_rows(rows.household, rows.wave, len(weights)))
            return cls(pd.DataFrame(), columns, weights, ranks, whole.with_weights(weights))
        table = pd.DataFrame(dict.fromkeys(columns.names, weights), range(len(weights)))
        for name in replace(columns, weights=None).names:
            groups = rows.groups(survey, name)
            table[name] = pd.Series([value for (value,) in groups.keys]).array[groups.codes]
            ranks = pd.factorize(ranks * len(groups.keys) + groups.codes, sort=True)[0]
        return cls(table, columns, weights, ranks)

    def design(self, households: np.ndarray, log: Log) -> SurveyDesign:
        """The design of some households: a subpopulation, or if it is plain, the whole survey."""
        if self.whole is not None:
            design = self.whole.take(households)
            check_part(design, self.whole, log)
            return design.with_weights(design.weights / design.weights.mean())
        order = self.ranks[households].argsort(kind="stable")
        survey = Survey(self.table.take(households[order]), "data", log, design=self.columns)
        return survey.design().take(order.argsort(kind="stable"))


def read_panels(
    data: Data, columns: PanelColumns, by: str | None, log: Log, shifts: np.ndarray | None = None
) -> tuple[dict[str, Panel], HouseholdSurvey]:
    """One panel for each value of `by`, or a single one under the name "", and their households.

    `shifts`, by (row, shift), are changes to consumption that share its first stage.
    """
    keys = columns.id, columns.time
    for option in (*columns.variables, "id", "time"):
        if columns.arguments[option] is None:
            raise DataError(f"A panel needs {option}=, to say which column holds it.")
    require_choice("first_stage", columns.first_stage, get_args(Pooling))
    by_year = columns.first_stage == "by-year"
    if by_year and not columns.controls:
        raise DataError('first_stage="by-year" needs controls. Year means are always removed.')
    if columns.entry_age is not None and columns.age is None:
        raise DataError("entry_age needs age=, the column of ages.")
    # The design drops its rows only later, so that every repeated id and year is seen.
    needs = columns.needs, by
    survey = Survey.open(data, needs, log=log, missing=columns.missing)
    survey.design_columns = columns.design
    rows = PanelIndex.of_years(survey, *cast(tuple[str, str], keys))
    indexed = survey.kept

    terms = {role: Terms(formula, role) for role, formula in columns.variables.items()}
    control_terms = Terms(columns.controls, "controls")
    survey.drop_empty([columns.age, by])
    survey.drop_by_design()
    restrict(survey, columns.subpopulation)
    control_terms.screen(survey, columns.nonpositive)
    for variable in terms.values():
        variable.screen(survey, columns.nonpositive, allow_empty=len(terms) > 1)
    filled = np.logical_or.reduce([variable.filled(survey) for variable in terms.values()])
    survey.drop(~filled, f"empty {' and '.join(terms)}")
    rows = rows.take(survey.kept[indexed])
    values = {role: variable.encode_variable(survey)[:, None] for role, variable in terms.items()}
    if shifts is not None:
        values["consumption"] = np.hstack([values["consumption"], shifts[survey.kept]])
    controls = control_terms.encode(survey, intercept=False) if control_terms.labels else None

    households, places = HouseholdSurvey.of(survey, rows, columns.id), np.arange(len(rows.ids))
    entry = None if columns.age is None else _entry(rows, survey, columns.age, columns.entry_age)
    groups = Groups(0 * places, ((),), ()) if by is None else rows.groups(survey, by)
    stage, panels = _FirstStage(rows, controls, households.weights, by_year, log), {}
    for code, label in enumerate(groups.labels):
        members, where = groups.codes == code, f" where {by} is {label}" if by else ""
        wide = {role: stage.residuals(x, members, role + where) for role, x in values.items()}
        residuals = {role: matrix[..., 0] for role, matrix in wide.items()}
        moved = None if shifts is None else wide["consumption"][..., 1:]
        panels[label] = Panel(rows.times, residuals, places, entry, moved).trimmed()
    return panels, households


def observe(
    panel: Panel, households: HouseholdSurvey, method: str, log: Log
) -> tuple[Observed, np.ndarray]:
    """The series that a method uses, and the places of the households that have any."""
    try:
        chosen = series_for(panel, method)
    except NoChangesError as error:
        raise DataError(
            f"data: too few periods. {str(error).capitalize()} is not seen in two waves running "
            f"(the waves are {panel.waves.tolist()}), so it has no changes."
        ) from None
    if lost := int((panel.seen & ~chosen.used).sum()):
        log.drop("data: no neighbouring wave to take a difference with", lost)
    if lost > chosen.used.sum():
        log.warn(
            InferenceWarning,
            f"Most rows ({lost:,}) lack a neighbour among the waves {panel.waves.tolist()}. Look "
            'for a stray year, or use method="qml", which needs no neighbours for income.',
        )
    used = np.asarray(chosen.used.any(axis=1))
    panel, chosen = panel.take(used), chosen.take(used)
    design = households.design(panel.households, log)
    return Observed.of(panel, chosen, design, current_route()), panel.households


def _entry(rows: PanelIndex, survey: Survey, name: str, entry_age: int | None) -> np.ndarray:
    """The year in which each household's working life began."""
    survey.screen_for_codes([name])
    ages, years = np.floor(survey.numbers(name)[survey.kept]), rows.times[rows.wave]
    if (odd := ~((ages >= 0) & (ages <= 120))).any():
        raise survey.error(
            f"{name!r} must be an age in years, but is {ages[odd][0]:g} in "
            f"{survey.where(survey.widen(odd))}. Correct it, or declare it with missing=."
        )
    rows.require_years(survey, "age")
    entry_age = int(ages.min()) if entry_age is None else entry_age
    if (young := ages < require_count("entry_age", entry_age, 0)).any():
        raise survey.error(
            f"{name!r} is below entry_age={entry_age} in {survey.where(survey.widen(young))}. "
            "Leave those rows out, or lower entry_age."
        )
    born = np.floor(rows.mean(years - ages) + 0.5).astype(int)
    if (astray := np.abs(years - ages - born[rows.household]) > AGE_SLACK).any():
        survey.log.warn(
            InferenceWarning,
            f"data: {name!r} does not keep step with the years in "
            f"{survey.where(survey.widen(astray))}. It should be the age in each year; each "
            "household's mean year of birth is used.",
        )
    survey.log.note(f"var_initial is the variance of z a year before age {entry_age}.")
    entry = born + entry_age
    np.minimum.at(entry, rows.household, years)
    return entry


class _FirstStage(NamedTuple):
    """The regressions on the controls and year effects, with each household's weight."""

    rows: PanelIndex
    controls: DesignMatrix | None
    weights: np.ndarray
    by_year: bool
    log: Log

    def residuals(self, values: np.ndarray, members: np.ndarray, name: str) -> np.ndarray:
        """Those of the households `members`, by (household, wave, column of `values`).

        The first column is the variable itself, which messages call `name`.
        """
        rows = self.rows
        wide = np.full((len(members), len(rows.times), values.shape[1]), np.nan)
        seen = members[rows.household] & ~np.isnan(values[:, 0])
        by_wave = {k: np.flatnonzero(seen & (rows.wave == k)) for k in range(len(rows.times))}
        if lonely := [rows.times[wave] for wave, places in by_wave.items() if len(places) == 1]:
            self.log.drop(f"data: the only {name} of its year ({listing(lonely)})", len(lonely))
        by_wave = {wave: places for wave, places in by_wave.items() if len(places) > 1}
        if not by_wave:
            raise DataError(f"data: no year has {name} for two households or more.")
        together = self.controls is not None and not self.by_year
        for waves in [list(by_wave)] if together else [[wave] for wave in by_wave]:
            places = np.concatenate([by_wave[wave] for wave in waves])
            households, sizes = rows.household[places], [len(by_wave[wave]) for wave in waves]
            controls = None if self.controls is None else self.controls.matrix[places]
            fit = residualise(values[places], controls, self.weights[households], sizes)
            if self.controls is not None and fit.basis is not None:
                self._note_redundant(fit.basis, ("Intercept", *self.controls.names))
            where = f"{name} in {listing(rows.times[waves], most=3)}"
            self._check(fit.residuals[:, 0], values[places, 0], fit.slopes + len(waves), where)
            wide[households, rows.wave[places]] = fit.residuals
        return wide

    def _note_redundant(self, basis: Basis, names: tuple[str, ...]) -> None:
        if causes := redundancies(basis, names):
            idle = listing([names[column] for column in basis.redundant])
            note = f"The first stage leaves out {idle}: within a year, {listing(causes)}."
            self.log.note_once(note)

    def _check(self, residuals: np.ndarray, values: np.ndarray, rank: int, where: str) -> None:
        if np.abs(residuals).max() <= 1e-10 * np.abs(values).max():
            raise DataError(
                f"data: the first stage explains all of {where} ({len(residuals):,} rows), which "
                "leaves no risk to measure. Use fewer controls, or leave those years out."
            )
        if rank > MOST_OVERFIT * len(residuals):
            self.log.warn(
                InferenceWarning,
                f"The first stage for {where} fits {rank} coefficient(s) to {len(values):,} rows, "
                f"so variances there are about {rank / len(values):.0%} too small.",
            )
