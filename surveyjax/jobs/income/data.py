"""Long panels, checked and laid out by household and wave, with the first stage removed."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from estimators.basis import find_basis
from estimators.design import SurveyDesign
from estimators.least_squares import least_squares
from surveyjax.data.design import DesignColumns, code_clusters
from surveyjax.data.formulas import DesignMatrix, Formulas, Terms
from surveyjax.data.groups import Groups
from surveyjax.data.missing_codes import Missing
from surveyjax.data.panel_index import PanelIndex
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, InferenceWarning, listing
from surveyjax.io.read import Data
from surveyjax.log import Log
from surveyjax.validate import require_choice, require_count

AGE_SLACK = 2  # interview dates move within the year, and reported ages with them
MOST_OVERFIT = 0.05


@dataclass(frozen=True)
class PanelColumns:
    """The arguments of a job that describe its panel. `variables` maps roles to formula terms."""

    variables: dict[str, Any]
    id: Any
    time: Any
    controls: Formulas = None
    first_stage: str = "pooled"
    age: str | None = None
    entry_age: int | None = None
    weights: str | None = None
    cluster: str | None = None
    missing: Missing = None
    nonpositive: str = "error"


class Panel(NamedTuple):
    """Each variable's residuals by (household, wave), NaN where it was not seen.

    `entry` is the year in which each household's working life began, if ages are known.
    `shifts` are those given to `read_panels`, as residuals by (household, wave, shift).
    """

    waves: np.ndarray
    residuals: dict[str, np.ndarray]
    weights: np.ndarray
    clusters: np.ndarray | None
    entry: np.ndarray | None
    shifts: np.ndarray | None = None

    def take(self, households: np.ndarray) -> "Panel":
        residuals = {role: values[households] for role, values in self.residuals.items()}
        rest = (None if field is None else field[households] for field in self[2:])
        return Panel(self.waves, residuals, *rest)  # type: ignore[arg-type]

    def design(self, log: Log) -> SurveyDesign:
        weights = self.weights / self.weights.mean()
        if self.clusters is None:
            return SurveyDesign(weights)
        subject = "data: the cluster column"
        return SurveyDesign(weights, code_clusters(self.clusters, subject, log, sort=True))


def read_panels(
    data: Data, columns: PanelColumns, by: str | None, log: Log, shifts: np.ndarray | None = None
) -> dict[str, Panel]:
    """One panel for each value of `by`, or a single one under the name "".

    `shifts`, by (row, shift), are changes to the last variable that share its first stage.
    """
    for option, value in {**columns.variables, "id": columns.id, "time": columns.time}.items():
        if value is None:
            raise DataError(f"A panel needs {option}=, to say which column holds it.")
    require_choice("first_stage", columns.first_stage, ("pooled", "by-year"))
    if columns.first_stage == "by-year" and not columns.controls:
        raise DataError('first_stage="by-year" needs controls. Year means are always removed.')
    if columns.entry_age is not None and columns.age is None:
        raise DataError("entry_age needs age=, the column of ages.")
    needs = list(vars(columns).values()), by
    sample = Survey.open(data, needs, log=log, missing=columns.missing)
    sample.design_columns = DesignColumns(columns.weights, columns.cluster)
    rows = PanelIndex.of_years(sample, columns.id, columns.time)
    keyed = sample.kept

    terms = {role: Terms(formula, role) for role, formula in columns.variables.items()}
    controls = Terms(columns.controls, "controls")
    sample.drop_empty([columns.age, by])
    sample.drop_by_design()
    controls.screen(sample, columns.nonpositive)
    for variable in terms.values():
        variable.screen(sample, columns.nonpositive, allow_empty=len(terms) > 1)
    filled = np.logical_or.reduce([variable.filled(sample) for variable in terms.values()])
    sample.drop(~filled, f"empty {' and '.join(terms)}")
    rows = rows.take(sample.kept[keyed])
    values = {role: variable.encode_variable(sample)[:, None] for role, variable in terms.items()}
    if shifts is not None:
        last = list(values)[-1]
        values[last] = np.hstack([values[last], shifts[sample.kept]])
    design = controls.encode(sample, intercept=False) if controls.labels else None

    weights = rows.weights(sample)
    clusters = None if columns.cluster is None else rows.groups(sample, columns.cluster).codes
    entry = None if columns.age is None else _entry(rows, sample, columns.age, columns.entry_age)
    groups = (
        Groups(np.zeros(len(weights), int), ((),), ()) if by is None else rows.groups(sample, by)
    )
    panels = {}
    for code, label in enumerate(groups.labels):
        members, residuals = groups.codes == code, {}
        for role, by_row in values.items():
            name = f"{role} where {by} is {label}" if by else role
            stage = _FirstStage(name, columns.first_stage == "by-year", log)
            own = members[rows.household] & ~np.isnan(by_row[:, 0])
            wide = stage.residuals(by_row, design, rows, own, weights)
            residuals[role] = wide[..., 0]
        seen = np.logical_or.reduce([~np.isnan(matrix) for matrix in residuals.values()])
        waves, households = seen.any(axis=0), seen.any(axis=1)
        if not waves.all():
            residuals = {role: matrix[:, waves] for role, matrix in residuals.items()}
        moved = None if shifts is None else wide[:, waves, 1:]
        panel = Panel(rows.times[waves], residuals, weights, clusters, entry, moved)
        panels[label] = panel if households.all() else panel.take(households)
    return panels


def _entry(rows: PanelIndex, sample: Survey, name: str, entry_age: int | None) -> np.ndarray:
    sample.screen_for_codes([name])
    ages, years = np.floor(sample.numbers(name)[sample.kept]), rows.times[rows.wave]
    if (odd := ~((ages >= 0) & (ages <= 120))).any():
        raise sample.error(
            f"{name!r} must be an age in years, but is {ages[odd][0]:g} in "
            f"{sample.where(sample.widen(odd))}. Correct it, or declare it with missing=."
        )
    rows.require_years(sample, "age")
    entry_age = int(ages.min()) if entry_age is None else entry_age
    if (young := ages < require_count("entry_age", entry_age, 0)).any():
        raise sample.error(
            f"{name!r} is below entry_age={entry_age} in {sample.where(sample.widen(young))}. "
            "Leave those rows out, or lower entry_age."
        )
    born = np.floor(rows.mean(years - ages) + 0.5).astype(int)
    if (astray := np.abs(years - ages - born[rows.household]) > AGE_SLACK).any():
        sample.log.warn(
            InferenceWarning,
            f"data: {name!r} does not keep step with the years in "
            f"{sample.where(sample.widen(astray))}. It should be the age in each year; each "
            "household's mean year of birth is used.",
        )
    sample.log.note(f"var_initial is the variance of z a year before age {entry_age}.")
    entry = born + entry_age
    np.minimum.at(entry, rows.household, years)
    return entry


class _FirstStage(NamedTuple):
    """The regression of one variable on the controls and year effects."""

    name: str
    by_year: bool
    log: Log

    def residuals(
        self,
        values: np.ndarray,
        design: DesignMatrix | None,
        rows: PanelIndex,
        own: np.ndarray,
        weights: np.ndarray,
    ) -> np.ndarray:
        """By (household, wave, column). The first column of `values` is the variable itself."""
        wide = np.full((len(weights), len(rows.times), values.shape[1]), np.nan)
        by_wave = {wave: np.flatnonzero(own & (rows.wave == wave)) for wave in range(wide.shape[1])}
        if lonely := [rows.times[wave] for wave, places in by_wave.items() if len(places) == 1]:
            self.log.drop(
                f"data: the only {self.name} of its year ({listing(lonely)})", len(lonely)
            )
        by_wave = {wave: places for wave, places in by_wave.items() if len(places) > 1}
        if not by_wave:
            raise DataError(f"data: no year has {self.name} for two households or more.")
        together = design is not None and not self.by_year
        for waves in [list(by_wave)] if together else [[wave] for wave in by_wave]:
            places = np.concatenate([by_wave[wave] for wave in waves])
            shares = weights[rows.household[places]]
            columns = values[places]
            if design is not None:
                columns = np.column_stack([columns, design.matrix[places]])
            centre, ends = columns.mean(axis=0), np.cumsum([len(by_wave[wave]) for wave in waves])
            for part, share in zip(
                np.split(columns, ends[:-1]), np.split(shares, ends[:-1]), strict=True
            ):
                part -= share @ part / share.sum()
            left, rank = columns, 0
            if design is not None:
                left, rank = self._regress(columns, centre, shares, design.names)
            self._check(left[:, 0], values[places, 0], rank + len(waves), rows.times[waves])
            wide[rows.household[places], rows.wave[places]] = left
        return wide

    def _regress(
        self, columns: np.ndarray, centre: np.ndarray, weights: np.ndarray, names: tuple[str, ...]
    ) -> tuple[np.ndarray, int]:
        # Beside its mean, a control that the years absorb is seen to be constant.
        count = columns.shape[1] - len(names)
        response, design = columns[:, :count].copy(), columns[:, count - 1 :]
        design += centre[count - 1 :]
        design[:, 0] = 1.0
        basis = find_basis([design], weights)
        if idle := [names[column - 1] for column in basis.redundant]:
            notice = (
                f"The first stage leaves out {listing(idle)}: the rest and the year explain it."
            )
            if notice not in self.log.notes:
                self.log.note(notice)
        fit = least_squares(design @ basis.from_design, response, weights)
        return fit.residuals, len(basis.kept) - 1

    def _check(self, left: np.ndarray, values: np.ndarray, rank: int, years: np.ndarray) -> None:
        where = f"{self.name} in {listing(years, most=3)}"
        if np.abs(left).max() <= 1e-10 * np.abs(values).max():
            raise DataError(
                f"data: the first stage explains all of {where} ({len(left):,} rows), which "
                "leaves no risk to measure. Use fewer controls, or leave those years out."
            )
        if rank > MOST_OVERFIT * len(left):
            self.log.warn(
                InferenceWarning,
                f"The first stage for {where} fits {rank} coefficient(s) to {len(left):,} rows, so "
                f"variances there are about {rank / len(left):.0%} too small.",
            )
