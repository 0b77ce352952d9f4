"""One survey's rows, narrowed step by step with every loss counted, and kept for later analyses."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from estimators.design import SurveyDesign
from estimators.sandwich import Clusters
from surveyjax.compat import PANDAS_COPIES_ON_WRITE
from surveyjax.data.design import NO_DESIGN, Design, DesignArgument, DesignColumn
from surveyjax.data.missing_codes import Codes, Missing, declared_codes, doubt_of_codes
from surveyjax.data.placing import on_index
from surveyjax.data.replicate_weights import ReplicateColumns
from surveyjax.data.sampling_units import (
    Sample,
    code_clusters,
    require_two_units,
    warn_of_few_effective,
)
from surveyjax.data.stacking import doubt_of_stacking
from surveyjax.errors import DataError, InferenceWarning, MissingCodeWarning, suggest
from surveyjax.io.codes import without_declared
from surveyjax.io.labels import Labels, as_codes, doubt_of_labels, stand_for_numbers, value_labels
from surveyjax.io.metadata import about, all_names
from surveyjax.io.names import match_name, select
from surveyjax.io.read import Data, as_frame, unread_columns
from surveyjax.log import Log


class Survey:
    """One survey's table, its design, and the mask `kept` of its rows still in use.

    Do all the dropping first: whatever returns values does so for the rows kept at that moment.
    `label` opens each message. The `screened` columns have been searched for codes already.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        label: str,
        log: Log,
        codes: Mapping[str, list[object]] | None = None,
        design: Design = NO_DESIGN,
        screened: Iterable[str] = (),
    ) -> None:
        self.frame, self.label, self.log, self.codes = frame, label, log, dict(codes or {})
        self.design_columns = design
        self.kept = self.fitted = np.ones(len(frame), dtype=bool)
        self._cleaned: dict[str, pd.Series] = {}
        self._labels: dict[str, Labels] = {}
        self._screened = set(screened)
        if len(frame) == 0:
            raise self.error("the table has no rows.")
        self._tell_notes(frame, "")

    @classmethod
    def open(
        cls,
        data: Data,
        needs: object,
        *,
        log: Log,
        missing: Missing = None,
        design: Design = NO_DESIGN,
        keys: Iterable[str | None] = (),
        label: str = "data",
    ) -> "Survey":
        """A job's data argument, less the rows that lack one of the `keys` or the design.

        `needs` holds the job's formulas and names, in any nesting, or is None for every column.
        """
        keys = list(keys)
        named = needs, keys, design.needs, missing
        frame = as_frame(data, label, named, whole=needs is None, missing=missing)
        survey = cls(frame, label, log, declared_codes(missing, [frame]), design)
        survey.drop_empty(keys)
        survey.drop_by_design()
        return survey

    def __len__(self) -> int:
        return int(self.kept.sum())

    def error(self, message: str) -> DataError:
        return DataError(f"{self.label}: {message}")

    def where(self, hits: np.ndarray) -> str:
        """Words for the rows that a mask over the whole table marks."""
        first = self.frame.index[int(hits.argmax())]
        return f"{hits.sum():,} of {len(hits):,} rows (first at row {first})"

    def widen(self, hits: np.ndarray) -> np.ndarray:
        """A mask over the kept rows, as one over the whole table."""
        whole = np.zeros(len(self.kept), dtype=bool)
        whole[self.kept] = hits
        return whole

    def column(self, name: str) -> pd.Series:
        """A whole column by position, with declared codes and blank text made missing."""
        if not isinstance(name, str):
            raise self.error(f"a column's name is needed, not {type(name).__name__}.")
        if name not in self._cleaned:
            frame, own = self._find(name)
            column = frame[own]
            if column.ndim > 1:
                raise self.error(f"several columns are named {name!r}. Rename or remove one.")
            column = column.reset_index(drop=True)
            column.attrs = {}
            self._tell_notes(frame, own)
            self._labels[name] = value_labels(frame, own)
            known = all_names(self.frame) if self.codes else []
            for declared, codes in self.codes.items():
                if match_name(declared, known) == own:
                    column = without_declared(column, codes, frame, own)
            if not pd.api.types.is_numeric_dtype(column):
                texts = (value for value in column.unique() if isinstance(value, str))
                if blanks := [text for text in texts if not text.strip()]:
                    column = column.mask(column.isin(blanks))
            self._cleaned[name] = column
        return self._cleaned[name]

    def _find(self, name: str) -> tuple[pd.DataFrame, str]:
        """The table that holds a column, and its spelling there."""
        if name in self.frame.columns:
            return self.frame, name
        known = all_names(self.frame)
        if (own := match_name(name, known)) is None:
            raise self.error(f"there is no column {name!r}. {suggest(name, known)}")
        return self.frame if own in self.frame.columns else unread_columns(self.frame, [own]), own

    def _tell_notes(self, frame: pd.DataFrame, column: str) -> None:
        for note in about(frame, "notes").get(column, []):
            self.log.note_once(note)

    def drop(self, hits: np.ndarray, reason: str) -> None:
        """Leave out the rows that a mask over the whole table marks."""
        if lost := int((hits & self.kept).sum()):
            self.log.drop(f"{self.label}: {reason}", lost)
            self.kept = self.kept & ~hits
        if not self.kept.any():
            raise self.error(f"no rows are left; the last {lost:,} were dropped for {reason}.")

    def drop_empty(self, names: Iterable[str | None]) -> None:
        for name in names:
            if name is not None:
                self.drop(self.column(name).isna().to_numpy(), f"empty {name!r}")

    def labels(self, name: str) -> Labels:
        """The value labels that a column's file gave it."""
        self.column(name)
        return self._labels[name]

    def screen_for_codes(self, names: Iterable[str], categories: Collection[str] = ()) -> None:
        """Warn of values that look like undeclared codes for a missing answer.

        Unless it is among the `categories`, a column whose labels nearly make it one is named too.
        """
        for name in names:
            if name in self._screened:
                continue
            self._screened.add(name)
            if (values := as_codes(self.column(name), self.labels(name))) is None:
                continue
            values = values if self.kept.all() else values[self.kept]
            is_weight = name == self.design_columns.weights
            doubt = doubt_of_codes(name, values, self.labels(name), is_weight=is_weight)
            if name not in categories:
                doubt = doubt or doubt_of_labels(name, values, self.labels(name))
            if doubt:
                self.log.warn(MissingCodeWarning, f"{self.label}: {doubt}")

    def numbers(self, name: str) -> np.ndarray:
        """A whole column as floats, NaN where empty. Labels of numbers, or of 0 and 1, count."""
        column = self.column(name)
        if not pd.api.types.is_numeric_dtype(column):
            parsed = pd.to_numeric(column.astype(object), errors="coerce")
            text = (parsed.isna() & column.notna()).to_numpy() & self.kept
            if text.any() and stand_for_numbers(column[self.kept], self.labels(name)):
                return np.asarray(as_codes(column, self.labels(name)))
            if text.any():
                example = column[text].iloc[0]
                raise self.error(
                    f"{name!r} must hold numbers, but has text such as {example!r} in "
                    f'{self.where(text)}. Correct it, or pass missing={{"{name}": [{example!r}]}}.'
                )
            column = parsed
        return column.to_numpy(float, na_value=np.nan)

    def drop_by_design(self, is_long: bool = False, is_reopened: bool = False) -> None:
        """Leave out rows without a weight, stratum or cluster, and those of weight zero.

        A table that `is_long` repeats each unit on purpose, which is no sign of implicates.
        """
        if self.design_columns.implicate is not None or self.design_columns.id is not None:
            raise self.error(
                "implicate and id belong to the design of a whole job, which pools the implicates."
            )
        doubt = not (is_long or is_reopened) and doubt_of_stacking(
            self.frame, self.column, self.design_columns.cluster is not None
        )
        if doubt and not any(
            warning.endswith(f"{self.label}: {doubt}") for warning in self.log.warnings
        ):
            self.log.warn(InferenceWarning, f"{self.label}: {doubt}")
        self.drop_empty(self.design_columns.names)
        if (name := self.design_columns.weights) is not None:
            values = self.numbers(name)
            bad = ((values < 0) | np.isinf(values)) & self.kept
            if bad.any():
                raise self.error(
                    f"the weight {name!r} is negative or infinite in {self.where(bad)}. "
                    "Correct it, or declare such values with missing=."
                )
            self.drop(values == 0, f"zero weight {name!r}")
            self.screen_for_codes([name])

    def weights(self) -> np.ndarray:
        """The kept rows' weights, scaled to average one."""
        name = self.design_columns.weights
        values = np.ones(len(self)) if name is None else self.numbers(name)[self.kept]
        if name is not None:
            warn_of_few_effective(values, f"{self.label}: the weight {name!r}", self.log)
        return values / values.mean()

    def design(self) -> SurveyDesign:
        """The design of the kept rows. It warns of few clusters, so ask for it once."""
        if not self.design_columns.is_plain:
            return require_two_units(self.full_design(), self.label)
        if not isinstance(name := self.design_columns.cluster, str):
            return SurveyDesign(self.weights())
        subject = f"{self.label}: {name!r}"
        return SurveyDesign(
            self.weights(), code_clusters(self.column(name)[self.kept], subject, self.log)
        )

    def full_design(
        self, rows: np.ndarray | None = None, in_place: bool = False, searched: bool = True
    ) -> SurveyDesign:
        """The design of the kept rows as a subpopulation: every sampled cluster stays in it.

        Given a wider mask of `rows`, it covers those, with weight zero where they are not kept.
        Replicates that are used once, and in NumPy, need no copy: they can stay `in_place`.
        See `ReplicateColumns.replicates` for that, and for `searched`.
        """
        columns, rows = self.design_columns, self.kept if rows is None else rows
        weights = np.zeros(rows.sum())
        weights[self.kept[rows]] = self.weights()
        mean = 1.0 if columns.weights is None else self.numbers(columns.weights)[self.kept].mean()
        design = SurveyDesign(weights, mean_weight=float(mean), given_df=columns.df)
        if columns.replicates is not None:
            replicates = self.replicate_columns().replicates(rows, in_place, searched)
            return replace(design, replicates=replicates)
        named = {name: self.column(name) for name in columns.names}
        if isinstance(columns.fpc, str):
            named[columns.fpc] = pd.Series(self.numbers(columns.fpc))
        sampled = np.ones(len(rows), bool)
        for column in named.values():
            sampled &= column.notna().to_numpy()
        named = {name: column[sampled] for name, column in named.items()}
        unit, strata = Sample(columns, named, self.kept[sampled], self.label, self.log).units()
        loose = rows & ~sampled
        codes = len(strata.codes) + np.cumsum(loose) - 1
        codes[sampled], strata = unit, strata.with_loose_units(int(loose.sum()))
        return replace(design, clusters=Clusters(codes[rows], len(strata.codes)), strata=strata)

    def replicate_columns(self) -> ReplicateColumns:
        design = self.design_columns
        names, times = (
            design.matching(key, self.frame) for key in ("replicates", "multiplicities")
        )
        return ReplicateColumns(
            design, names, times, self.numbers, self.where, self.label, self.log
        )

    @property
    def domain(self) -> np.ndarray:
        """The kept rows, as a mask over those `fitted` by the job whose survey was reopened."""
        return self.kept[self.fitted]

    def fitted_design(self) -> SurveyDesign:
        """The design of all fitted rows, since all shaped the model; of weight zero if not kept."""
        if not self.design_columns.is_plain:
            return self.full_design(self.fitted)
        own, weights = self.design(), np.zeros(self.fitted.sum())
        weights[self.domain] = own.weights
        if not isinstance(name := self.design_columns.cluster, str):
            return SurveyDesign(weights)
        codes, levels = pd.factorize(self.column(name)[self.fitted])
        alone = codes < 0
        codes = np.where(alone, len(levels) + np.cumsum(alone) - 1, codes)
        return SurveyDesign(weights, Clusters(codes, len(levels) + int(alone.sum())))

    def describe(self, refitted: bool = False) -> str:
        return self.design_columns.describe(len(self), refitted)

    def keep(
        self, nonpositive: str = "error", columns: Iterable[str] | None = None
    ) -> "KeptSurvey":
        """What a result keeps of the survey: its table, or only some `columns` and the design's."""
        table, codes = self.frame, self.codes
        if columns is not None:
            names = list(dict.fromkeys([*columns, *self.design_columns.columns_in(table)]))
            table = select(table, names)
            codes = {name: own for name, own in codes.items() if match_name(name, names)}
        table = table.copy(deep=not PANDAS_COPIES_ON_WRITE)  # safe from the user's later edits
        return KeptSurvey(table, self.kept, codes, self.design_columns, nonpositive, self.label)


@dataclass(frozen=True, eq=False)
class KeptSurvey:
    """A survey as a result keeps it: the table as given, the rows fitted, and the job's options."""

    table: pd.DataFrame
    kept: np.ndarray
    codes: Codes
    design: Design
    nonpositive: str
    label: str

    def reopen(
        self,
        log: Log,
        design: DesignArgument = None,
        weights: DesignColumn = None,
        cluster: DesignColumn = None,
    ) -> Survey:
        """The fitted rows, which an analysis may narrow further and give another design."""
        chosen = self.design.overridden(design, weights, cluster)
        survey = Survey(self.table, self.label, log, self.codes, chosen, self.design.names)
        survey.kept = survey.fitted = self.kept
        survey.drop_by_design(is_reopened=True)
        return survey

    def on_index(self, values: np.ndarray, columns: list[str]) -> pd.DataFrame:
        """The fitted rows' values as a table on the survey's index, empty in the other rows."""
        return on_index(values, self.kept, self.table.index, columns)
