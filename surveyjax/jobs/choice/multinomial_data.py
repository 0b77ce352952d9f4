"""Wide or long tables of choices, as arrays over choosers and alternatives."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from surveyjax.data.binary import require_zero_or_one
from surveyjax.data.design import NO_DESIGN, Design
from surveyjax.data.formulas import DesignMatrix, Terms
from surveyjax.data.subpopulation import restrict
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, listing, suggest
from surveyjax.log import Log

MOST_ALTERNATIVES = 20


@dataclass(frozen=True, eq=False)
class ChoiceColumns:
    """The options that say where things are. The data are long if `id` is given."""

    choice: str
    attributes: Any
    characteristics: Any
    id: str | None
    alternative: str | None
    codes: dict[str, list[Any]]
    nonpositive: str
    design: Design = NO_DESIGN


class Choices(NamedTuple):
    """`attributes` is shaped (chooser, alternative, attribute). `chosen` counts from 0.

    `choosers` has a row for every chooser in the table, and keeps those in the arrays. `rows` marks
    the table's own rows that they came from.
    """

    choosers: Survey
    characteristics: DesignMatrix
    attributes: np.ndarray
    attribute_names: tuple[str, ...]
    chosen: np.ndarray
    rows: np.ndarray


class ChoiceReader:
    """The first table that it reads fixes the alternatives and the terms' categories."""

    def __init__(self, columns: ChoiceColumns) -> None:
        if (columns.id is None) != (columns.alternative is None):
            raise DataError("Long data need both id= and alternative=; wide data need neither.")
        self.columns, self.is_long = columns, columns.id is not None
        self.characteristics = Terms(columns.characteristics, "characteristics")
        self.alternatives: list[Any] = []
        self.terms = [self.characteristics]
        given = columns.attributes
        if self.is_long:
            if isinstance(given, Mapping):
                raise DataError('With long data, attributes are terms, such as "price + time".')
            self.long = Terms(given, "attributes")
            self.terms.append(self.long)
            return
        if not isinstance(given or {}, Mapping) or not all(
            isinstance(entry, Mapping) for entry in (given or {}).values()
        ):
            raise DataError(
                'With wide data, attributes look like {"price": {"bus": "bus_price", "car": '
                '"car_price"}}. For long data, pass id= and alternative=.'
            )
        self.wide = {
            name: {label: self._cell(name, source) for label, source in entry.items()}
            for name, entry in (given or {}).items()
        }

    def read(
        self,
        frame: pd.DataFrame,
        log: Log,
        with_choices: bool = True,
        subpopulation: str | None = None,
    ) -> Choices:
        columns = self.columns
        design = columns.design if with_choices else NO_DESIGN
        survey = Survey(frame, "data", log, columns.codes, design)
        survey.drop_empty([columns.id, columns.alternative])
        placed = survey.kept.copy()
        choosers = self._choosers(survey) if self.is_long else survey
        if with_choices:
            survey.drop_by_design(self.is_long)
            restrict(survey, subpopulation)
            survey.drop_empty([columns.choice])
        for terms in self.terms:
            terms.screen(survey, columns.nonpositive)
        if not self.alternatives:
            self._learn_alternatives(survey, columns.alternative or columns.choice)
        if self.is_long:
            return self._read_long(survey, choosers, placed, with_choices)
        return self._read_wide(survey, with_choices)

    def used(self) -> list[str | None]:
        named = [self.columns.choice, self.columns.id, self.columns.alternative]
        return [*named, *(name for terms in self.terms for name in terms.columns)]

    def position_of(self, label: Any, option: str) -> int:
        """An alternative's place. Labels also match as text, since a config's keys are text."""
        known = [_text(alternative) for alternative in self.alternatives]
        if _text(label) not in known:
            raise DataError(
                f"{option} names {label!r}, not an alternative. {suggest(label, known)}"
            )
        return known.index(_text(label))

    def _cell(self, name: str, source: Any) -> Terms | float:
        if isinstance(source, numbers.Real) and np.isfinite(float(source)):
            return float(source)
        self.terms.append(Terms(source, f"attributes[{name!r}]"))
        return self.terms[-1]

    def _learn_alternatives(self, survey: Survey, name: str) -> None:
        survey.screen_for_codes([name])
        found = survey.column(name).dropna().drop_duplicates()
        try:
            labels = found.sort_values().tolist()
        except TypeError:
            labels = sorted(found, key=str)
        self.alternatives = [_whole(label) for label in labels]
        for entry in () if self.is_long else self.wide.values():
            known = set(map(_text, self.alternatives))
            self.alternatives += [label for label in entry if _text(label) not in known]
        if not 3 <= len(self.alternatives) <= MOST_ALTERNATIVES:
            remedy = "With two, use probit." if len(self.alternatives) < 3 else "Merge some."
            raise survey.error(
                f"{name!r} has {len(self.alternatives):,} alternatives "
                f"({listing(self.alternatives)}), and the model takes 3 to {MOST_ALTERNATIVES}. "
                f"{remedy}"
            )

    def _places(self, survey: Survey, name: str, rows: np.ndarray) -> np.ndarray:
        codes, labels = pd.factorize(survey.column(name)[rows])
        return np.array([self.position_of(label, repr(name)) for label in labels])[codes]

    def _read_wide(self, survey: Survey, with_choices: bool) -> Choices:
        attributes = np.full((len(survey), len(self.alternatives), len(self.wide)), np.nan)
        for place, (name, entry) in enumerate(self.wide.items()):
            for label, cell in entry.items():
                values = cell.encode_variable(survey) if isinstance(cell, Terms) else cell
                attributes[:, self.position_of(label, "attributes"), place] = values
            if lacking := [
                self.alternatives[j] for j in np.flatnonzero(np.isnan(attributes[0, :, place]))
            ]:
                raise DataError(
                    f"attributes[{name!r}] has no entry for {listing(lacking)}. Give each "
                    "alternative a column, or a number such as 0."
                )
        chosen = np.array([])
        if with_choices:
            chosen = self._places(survey, self.columns.choice, survey.kept)
        design = self.characteristics.encode(survey)
        return Choices(survey, design, attributes, tuple(self.wide), chosen, survey.kept)

    def _choosers(self, survey: Survey) -> Survey:
        """Long data's design columns, with a row for each chooser."""
        id_name, design = str(self.columns.id), survey.design_columns
        choosers, ids = pd.factorize(survey.column(id_name)[survey.kept])
        firsts, own = np.unique(choosers, return_index=True)[1], {}
        for name in design.columns_in(survey.frame):
            column = survey.column(name)[survey.kept]
            codes = pd.factorize(column)[0]
            if (varies := codes != codes[firsts][choosers]).any():
                raise survey.error(
                    f"{name!r} differs between the rows of {id_name} {ids[choosers[varies][0]]}. "
                    "The design describes choosers, so repeat its value in all of a chooser's rows."
                )
            own[name] = column.array[firsts]
        table = pd.DataFrame(own, pd.Index(ids, name=id_name))
        return Survey(table, survey.label, survey.log, design=design)

    def _read_long(
        self, survey: Survey, sample: Survey, placed: np.ndarray, with_choices: bool
    ) -> Choices:
        id_name, alternative = str(self.columns.id), str(self.columns.alternative)
        choosers, ids = pd.factorize(survey.column(id_name)[placed])
        places, count = self._places(survey, alternative, placed), len(self.alternatives)
        cells = np.bincount(choosers * count + places, minlength=len(ids) * count)
        if (cells != 1).any():
            chooser, place = divmod(first := int((cells != 1).argmax()), count)
            raise survey.error(
                f"{id_name} {ids[chooser]} has {cells[first]} rows for "
                f"{self.alternatives[place]!r}. Each chooser needs exactly one row for each "
                "alternative; with repeated choices, let id= name the occasion."
            )
        kept = sample.kept = np.bincount(choosers, survey.kept[placed]) == count
        partial = np.zeros_like(placed)
        partial[placed] = ~kept[choosers]
        survey.drop(partial, "another row of the chooser was dropped")
        order = np.argsort((choosers * count + places)[kept[choosers]])

        def by_chooser(values: np.ndarray) -> np.ndarray:
            return values[order].reshape(int(kept.sum()), count, *values.shape[1:])

        design = self.characteristics.encode(survey)
        personal = by_chooser(design.matrix)
        if (varies := np.ptp(personal, axis=1) > 0).any():
            chooser, column = np.argwhere(varies)[0]
            raise survey.error(
                f"{design.names[column]} differs between the rows of {id_name} "
                f"{ids[kept][chooser]}. If it describes the alternatives, put it in attributes."
            )
        attributes, names = self.long.encode(survey, intercept=False)
        chosen = np.array([])
        if with_choices:
            marks = by_chooser(
                require_zero_or_one(survey, Terms(f"`{self.columns.choice}`", "choice"))
            )
            if (wrong := marks.sum(axis=1) != 1).any():
                raise survey.error(
                    f"{self.columns.choice!r} marks {marks[wrong][0].sum()} alternatives for "
                    f"{id_name} {ids[kept][wrong][0]}. Each chooser must choose exactly one."
                )
            chosen = marks.argmax(axis=1)
        design = DesignMatrix(personal[:, 0], design.names)
        return Choices(sample, design, by_chooser(attributes), names, chosen, survey.kept)


def _whole(label: Any) -> Any:
    return int(label) if isinstance(label, float | np.floating) and label % 1 == 0 else label


def _text(label: Any) -> str:
    return str(_whole(label))
