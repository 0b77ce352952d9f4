"""The completed data sets, each built when it is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from surveyjax.compat import PANDAS_COPIES_ON_WRITE
from surveyjax.data.design import Design
from surveyjax.data.survey import Survey
from surveyjax.io.letters import Letters
from surveyjax.io.limits import EXACT
from surveyjax.io.names import match_name
from surveyjax.io.origin import anchored, letters_of
from surveyjax.io.read.frames import with_levels
from surveyjax.jobs.multiple_imputation.filling import Filling
from surveyjax.log import Log, Silent
from surveyjax.results.implicate_reports import Numbered


@dataclass(frozen=True, eq=False, repr=False)
class Completed(Sequence[pd.DataFrame]):
    """The table as given, what fills its holes, and the options that analyses inherit.

    `scales` says how the models saw each column: "C" for categories, a transform, or None.
    Where the default chose one of the `transforms`, they saw the column both ways. `predictors` has
    the terms that were named for a column. Beside the `modelled` columns, the models knew those
    that they were fitted `by`, and the strata that have `intercepts`.
    """

    frame: pd.DataFrame
    fillings: dict[str, Filling]
    m: int
    modelled: tuple[str, ...]
    codes: dict[str, list[Any]]
    design: Design
    scales: dict[str, str | None] = field(default_factory=dict)
    predictors: dict[str, str] = field(default_factory=dict)
    transforms: dict[str, str] = field(default_factory=dict)
    by: tuple[str, ...] = ()
    intercepts: tuple[str, ...] = ()

    def __len__(self) -> int:
        return self.m

    def __getitem__(self, imputation: Any) -> Any:
        chosen = range(self.m)[imputation]
        if isinstance(chosen, range):
            return [self[number] for number in chosen]
        return self._filled(self.frame.copy(), chosen)

    def _filled(self, frame: pd.DataFrame, imputation: int) -> pd.DataFrame:
        for place, name in enumerate(map(str, frame.columns)):
            if name in self.fillings:
                frame.isetitem(place, self.column(name, imputation).set_axis(frame.index))
        return anchored(frame, self.letters)

    @property
    def labels(self) -> Numbered:
        return Numbered("imputation", range(1, self.m + 1))

    @cached_property
    def letters(self) -> dict[str, Letters]:
        """The lettered missing values of the table as it was given."""
        return letters_of(self.frame)

    def __repr__(self) -> str:
        return f"<{self.m} completed data sets of {len(self.frame):,} rows>"

    def given(self, name: str) -> pd.Series:
        """A column as it was given, by position."""
        place = list(map(str, self.frame.columns)).index(name)
        return self.frame.iloc[:, place].reset_index(drop=True)

    def column(self, name: str, imputation: int) -> pd.Series:
        cells = self.given(name)
        filling = self.fillings[name]
        dtype = None if filling.outgrows(cells.dtype) else cells.dtype
        return pd.Series(filling.complete(cells, imputation), dtype=dtype)

    @property
    def codes_left(self) -> dict[str, list[Any]]:
        """The declared codes of columns in which nothing was imputed."""
        names = list(map(str, with_levels(self.frame).columns))
        own = {match_name(name, names): found for name, found in self.codes.items()}
        return {name: found for name, found in own.items() if name not in self.modelled}

    def without_codes(self, imputation: int) -> pd.DataFrame:
        """One data set for another program's analysis."""
        frame = self[imputation]
        survey = self._as_survey(frame, self.design, Silent())
        for place, name in enumerate(map(str, frame.columns)):
            if name in survey.codes:
                column = survey.column(name)
                if column.dtype.kind in "iu" and column.hasnans and column.abs().max() < EXACT:
                    column = column.astype(float)  # statsmodels cannot take pandas' own NA
                frame.isetitem(place, column.set_axis(frame.index))
        return frame

    def survey(self, imputation: int, design: Design, log: Log) -> Survey:
        frame = self.frame.copy(deep=not PANDAS_COPIES_ON_WRITE)  # replicate weights are large
        return self._as_survey(self._filled(frame, imputation), design, log)

    def _as_survey(self, frame: pd.DataFrame, design: Design, log: Log) -> Survey:
        named = with_levels(frame.set_axis(list(map(str, frame.columns)), axis=1))
        return Survey(named, "data", log, self.codes_left, design, screened=self.modelled)
