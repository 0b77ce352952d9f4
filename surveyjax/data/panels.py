"""Long panels, checked and laid out by household and wave, with the first stage removed."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.least_squares import least_squares
from estimators.sandwich import Clusters
from surveyjax.data.basis import find_basis
from surveyjax.data.design import code_clusters
from surveyjax.data.formulas import DesignMatrix, Formulas, Terms
from surveyjax.data.missing_codes import Missing, declared_codes
from surveyjax.data.sample import Sample
from surveyjax.errors import DataError, InferenceWarning, listing
from surveyjax.io.limits import MOST_YEARS, require_room
from surveyjax.io.read import Data, as_frame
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

    def coded_clusters(self, log: Log) -> Clusters | None:
        if self.clusters is None:
            return None
        return code_clusters(self.clusters, "data: the cluster column", log, sort=True)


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
    frame = as_frame(
        data, "data", needs=(list(vars(columns).values()), by), missing=columns.missing
    )
    sample = Sample(frame, "data", log, declared_codes(columns.missing, [frame]))
    sample.drop_empty([columns.id, columns.time])
    rows = PanelRows.of(sample, columns)
    keyed = sample.kept

    terms = {role: Terms(formula, role) for role, formula in columns.variables.items()}
    controls = Terms(columns.controls, "controls")
    sample.drop_empty([columns.age, by])
    sample.drop_by_design(columns.weights, columns.cluster)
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

    weights = rows.weights(sample, columns.weights)
    clusters = None if columns.cluster is None else rows.codes(sample, columns.cluster)[0]
    entry = None if columns.age is None else rows.entry(sample, columns.age, columns.entry_age)
    group, labels = (np.zeros(len(weights), int), [""]) if by is None else rows.codes(sample, by)
    panels = {}
    for code, label in enumerate(labels):
        members, residuals = group == code, {}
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
        panel = Panel(rows.years[waves], residuals, weights, clusters, entry, moved)
        panels[label] = panel if households.all() else panel.take(households)
    return panels


class PanelRows(NamedTuple):
    """The household and the wave of each kept row, as places in `ids` and `years`."""

    household: np.ndarray
    wave: np.ndarray
    ids: Any
    years: np.ndarray

    @classmethod
    def of(cls, sample: Sample, columns: PanelColumns) -> "PanelRows":
        times = sample.numbers(columns.time)
        if (broken := sample.kept & ~(np.isfinite(times) & (times == times.round()))).any():
            raise sample.error(
                f"{columns.time!r} must hold whole years, but is {times[broken][0]:g} in "
                f"{sample.where(broken)}. Round it to the year that the income belongs to."
            )
        years = np.sort(pd.unique(times[sample.kept]))
        if years[-1] - years[0] > MOST_YEARS:
            raise sample.error(
                f"{columns.time!r} runs from {years[0]:.0f} to {years[-1]:.0f}, over more than "
                f"{MOST_YEARS} years. Give calendar years, and declare any codes with missing=."
            )
        wave = years.searchsorted(times[sample.kept]).astype(np.int16)
        del times
        household, ids = pd.factorize(sample.column(columns.id).array[sample.kept])
        rows = cls(household.astype(np.int32), wave, ids, years.astype(int))
        remedy = f"Check that {columns.id!r} names households, and {columns.time!r} years."
        require_room(len(ids), len(years), "data: the panel of households by waves", remedy)
        occupied = np.zeros((len(ids), len(years)), dtype=bool)
        occupied[household, wave] = True
        if occupied.sum() < len(wave):
            repeats = pd.Series(household * len(years) + wave).duplicated().to_numpy()
            first = repeats.argmax()
            raise sample.error(
                f"{columns.id} {ids[household[first]]} appears twice in {columns.time} "
                f"{rows.years[wave[first]]}; such pairs repeat in "
                f"{sample.where(sample.widen(repeats))}. Keep one row for each id and year."
            )
        return rows

    def take(self, kept: np.ndarray) -> "PanelRows":
        return (
            self
            if kept.all()
            else self._replace(household=self.household[kept], wave=self.wave[kept])
        )

    def mean(self, values: np.ndarray) -> np.ndarray:
        counts = np.bincount(self.household, minlength=len(self.ids))
        return np.bincount(self.household, values, len(self.ids)) / counts.clip(1)

    def weights(self, sample: Sample, name: str | None) -> np.ndarray:
        if name is None:
            return np.ones(len(self.ids))
        by_row = sample.weights(name)
        weights = self.mean(by_row)
        if not np.allclose(by_row, weights[self.household]):
            sample.log.note(f"{name!r} changes over time, so each household has its mean weight.")
        return weights

    def codes(self, sample: Sample, name: str) -> tuple[np.ndarray, list[str]]:
        """Each household's value of a column that must not change, as a place among its labels."""
        by_row, levels = pd.factorize(sample.column(name)[sample.kept], sort=True)
        codes = np.full(len(self.ids), -1)
        codes[self.household] = by_row
        if (changed := codes[self.household] != by_row).any():
            raise sample.error(
                f"{name!r} must be constant within a household, but changes for id "
                f"{self.ids[self.household[changed.argmax()]]}. Use its value in the first year."
            )
        whole = (isinstance(level, float) and level.is_integer() for level in levels)
        return codes, [str(int(x) if w else x) for x, w in zip(levels, whole, strict=True)]

    def entry(self, sample: Sample, name: str, entry_age: int | None) -> np.ndarray:
        sample.screen_for_codes([name])
        ages, years = np.floor(sample.numbers(name)[sample.kept]), self.years[self.wave]
        if (odd := ~((ages >= 0) & (ages <= 120))).any():
            raise sample.error(
                f"{name!r} must be an age in years, but is {ages[odd][0]:g} in "
                f"{sample.where(sample.widen(odd))}. Correct it, or declare it with missing=."
            )
        entry_age = int(ages.min()) if entry_age is None else entry_age
        if (young := ages < require_count("entry_age", entry_age, 0)).any():
            raise sample.error(
                f"{name!r} is below entry_age={entry_age} in {sample.where(sample.widen(young))}. "
                "Leave those rows out, or lower entry_age."
            )
        born = np.floor(self.mean(years - ages) + 0.5).astype(int)
        if (astray := np.abs(years - ages - born[self.household]) > AGE_SLACK).any():
            sample.log.warn(
                InferenceWarning,
                f"data: {name!r} does not keep step with the years in "
                f"{sample.where(sample.widen(astray))}. It should be the age in each year; each "
                "household's mean year of birth is used.",
            )
        sample.log.note(f"var_initial is the variance of z a year before age {entry_age}.")
        entry = born + entry_age
        np.minimum.at(entry, self.household, years)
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
        rows: PanelRows,
        own: np.ndarray,
        weights: np.ndarray,
    ) -> np.ndarray:
        """By (household, wave, column). The first column of `values` is the variable itself."""
        wide = np.full((len(weights), len(rows.years), values.shape[1]), np.nan)
        by_wave = {wave: np.flatnonzero(own & (rows.wave == wave)) for wave in range(wide.shape[1])}
        if lonely := [rows.years[wave] for wave, places in by_wave.items() if len(places) == 1]:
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
            self._check(left[:, 0], values[places, 0], rank + len(waves), rows.years[waves])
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
