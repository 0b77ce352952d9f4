"""The household and the wave of each row of a long panel."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from surveyjax.data.groups import Groups, as_written
from surveyjax.data.survey import Survey
from surveyjax.data.timeline import Timeline, warn_of_long_gaps
from surveyjax.io.limits import MOST_YEARS, require_room


class PanelIndex(NamedTuple):
    """Each kept row's household and wave, as places in `ids` and in the sorted `times`.

    `unit` is what the times count, if the column was not plain numbers.
    """

    household: np.ndarray
    wave: np.ndarray
    ids: pd.Index
    times: np.ndarray
    unit: str | None = None

    @classmethod
    def of(cls, survey: Survey, id: str, time: str | None) -> "PanelIndex":
        """With waves of any kind, or none. Rows without a household or a wave are dropped."""
        survey.drop_empty([id, time])
        if time is None:
            return cls._checked(survey, id, None, np.zeros(len(survey), np.int16), np.zeros(1))
        wave, times = pd.factorize(survey.column(time)[survey.kept], sort=True)
        return cls._checked(survey, id, time, wave, np.asarray(times))

    @classmethod
    def of_years(cls, survey: Survey, id: str, time: str) -> "PanelIndex":
        """For models that step from year to year, and lay their data out by household and wave."""
        survey.drop_empty([id, time])
        times, unit = Timeline.of(survey, id, time)
        if (broken := survey.kept & ~(np.isfinite(times) & (times == times.round()))).any():
            raise survey.error(
                f"{time!r} must hold whole years, but is {times[broken][0]:g} in "
                f"{survey.where(broken)}. Round it to the year that the income belongs to."
            )
        years = np.sort(pd.unique(times[survey.kept]))
        if years[-1] - years[0] > MOST_YEARS and unit not in (None, "year"):
            raise survey.error(
                f"{time!r} runs over more than {MOST_YEARS} {unit}s, the most steps that the model "
                "takes. Keep a shorter run of waves, or one wave a year."
            )
        if years[-1] - years[0] > MOST_YEARS:
            raise survey.error(
                f"{time!r} runs from {years[0]:.0f} to {years[-1]:.0f}, over more than "
                f"{MOST_YEARS} years. Give calendar years or dates, and declare any codes with "
                "missing=. For Stata's %td days, use pd.to_datetime(days, unit='D', origin='1960')."
            )
        warn_of_long_gaps(survey, time, years)
        wave = years.searchsorted(times[survey.kept]).astype(np.int16)
        del times
        index = cls._checked(survey, id, time, wave, years.astype(int))
        remedy = f"Check that {id!r} names households, and {time!r} years."
        require_room(len(index.ids), len(years), "data: the panel of households by waves", remedy)
        return index._replace(unit=unit)

    @classmethod
    def _checked(
        cls, survey: Survey, id: str, time: str | None, wave: np.ndarray, times: np.ndarray
    ) -> "PanelIndex":
        household, ids = pd.factorize(survey.column(id).array[survey.kept])
        index = cls(household.astype(np.int32), wave, pd.Index(ids), times)
        if time is None:
            return index
        cells = household  # in place, since a panel may have tens of millions of rows
        cells *= len(times)
        cells += wave
        cells.sort()
        if (cells[1:] == cells[:-1]).any():
            repeats = pd.DataFrame({"id": index.household, "wave": wave}).duplicated().to_numpy()
            first = repeats.argmax()
            when = as_written(survey.column(time)[survey.kept].iloc[first])
            raise survey.error(
                f"{id} {ids[index.household[first]]} appears twice in {time} "
                f"{when}; such pairs repeat in "
                f"{survey.where(survey.widen(repeats))}. Keep one row for each id and wave."
            )
        return index

    def take(self, rows: np.ndarray) -> "PanelIndex":
        """The index of the rows that a mask marks. Households and waves keep their numbers."""
        if rows.all():
            return self
        return self._replace(household=self.household[rows], wave=self.wave[rows])

    def require_years(self, survey: Survey, option: str) -> None:
        """Refuse an option that counts in years if the waves are known to be other periods."""
        if self.unit not in (None, "year", "wave"):
            raise survey.error(
                f"{option} counts years, but time moves by the {self.unit}. Keep one wave a year, "
                f"or leave {option} out."
            )

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Each household's mean of values by row."""
        counts = np.bincount(self.household, minlength=len(self.ids))
        return np.bincount(self.household, values, len(self.ids)) / counts.clip(1)

    def weights(self, survey: Survey) -> np.ndarray:
        """Each household's mean weight."""
        if (name := survey.design_columns.weights) is None:
            return np.ones(len(self.ids))
        by_row = survey.weights()
        weights = self.mean(by_row)
        if not np.allclose(by_row, weights[self.household]):
            survey.log.note(f"{name!r} changes over time, so each household has its mean weight.")
        return weights

    def groups(
        self, survey: Survey, name: str, remedy: str = "Use its value in the first year."
    ) -> Groups:
        """The households' groups by a column that must not change; −1 for one without rows."""
        by_row = Groups.of(survey, name, most=None)
        codes = np.full(len(self.ids), -1)
        codes[self.household] = by_row.codes
        if (changed := codes[self.household] != by_row.codes).any():
            raise survey.error(
                f"{name!r} must be constant within a household, but changes for id "
                f"{self.ids[self.household[changed.argmax()]]}. {remedy}"
            )
        return by_row._replace(codes=codes)
