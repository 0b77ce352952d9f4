"""A survey that comes as several implicates, taken apart and checked."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from surveyjax.data.design import NO_DESIGN, Design, as_names
from surveyjax.data.missing_codes import Missing, declared_codes
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, InferenceWarning, listing
from surveyjax.io.metadata import about, all_names, describe, unread_names
from surveyjax.io.names import match_name, plain
from surveyjax.io.origin import refreshed
from surveyjax.io.read import Data, as_frame
from surveyjax.log import Log

FEWEST_US_FAMILIES = 5e7  # in any wave of the SCF, and more than a fifth of those in any
KEEP_ALL = (
    "Each implicate must hold the same rows. If rows were selected by an imputed value, keep "
    "them all, and use by= or empty the outcome in those that do not count."
)


@dataclass(frozen=True, eq=False)
class ImplicateRows:
    """Where each implicate's rows were in what the user gave, and how they were declared.

    Attributes:
        labels: The implicates' own numbers or names; for a list, 1, 2 and so on.
        places: By (implicate, row), positions in the stacked table; None for a list.
        stacked: A table without columns on the stacked table's index; None for a list.
        matches: By (implicate, row), where the first implicate's rows are in each; None if no id.
    """

    labels: tuple[Hashable, ...]
    size: int
    implicate: str | None
    id: tuple[str, ...]
    places: np.ndarray | None
    stacked: pd.DataFrame | None
    matches: np.ndarray | None

    def describe(self) -> str:
        source = "in a list" if self.implicate is None else f"by {self.implicate!r}"
        matched = f", matched by {listing(list(map(repr, self.id)))}" if self.id else ""
        return f"{len(self.labels)} {source}, of {self.size:,} rows each{matched}"

    def joined(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Each implicate's values by row, as one table on the index of the rows given."""
        if self.places is None or self.stacked is None or len(tables[0]) != self.size:
            return pd.concat(dict(zip(self.labels, tables, strict=True)), names=["implicate"])
        whole = pd.concat(tables).set_axis(self.places.ravel())
        return whole.reindex(range(len(self.stacked))).set_axis(self.stacked.index.copy())


class Implicates(NamedTuple):
    """One survey's implicates, and the design within each, which is None if nothing is left."""

    tables: list[pd.DataFrame]
    design: Design | None
    rows: ImplicateRows

    @classmethod
    def of(
        cls,
        data: Data | Sequence[Data],
        design: Design,
        *,
        label: str,
        needs: object,
        missing: Missing,
        log: Log,
        every_column: bool = False,
        whole: bool = False,
    ) -> "Implicates":
        """From a list, or a stacked table. A job that takes `every_column` does not get the id.

        With `whole`, every column is read, and the id stays.
        """
        ids = tuple(as_names(design.id))
        column = design.implicate if isinstance(design.implicate, str) else None

        def opened(table: Data, name: str) -> Survey:
            named = needs, design.needs, ids, column
            frame = as_frame(table, name, named, every_column or whole, missing)
            known = all_names(frame)
            codes = missing if isinstance(missing, Mapping) else {}  # the job checks them
            own = {key: x for key, x in codes.items() if match_name(key, known)}
            return Survey(frame, name, log, declared_codes(own, [frame]))

        places = stacked = None
        if isinstance(data, list | tuple):
            if column is not None:
                raise DataError(
                    f"{label} is a list, but implicate={column!r} names a column of one stacked "
                    "table. Stack the tables, or use implicate=True."
                )
            labels: list[Hashable] = list(range(1, len(data) + 1))
            _require_several(labels, label)
            surveys = [opened(each, f"{label}, implicate {n}") for n, each in enumerate(data, 1)]
            _require_same_columns(surveys, label)
            _require_same_size(dict(zip(labels, (len(s) for s in surveys), strict=True)), label)
            tables = [survey.frame for survey in surveys]
            keys = [ids_of(survey, ids) for survey in surveys]
        elif column is None:
            raise DataError(
                f"implicate=True says that {label} is a list of implicates, but it is one table. "
                'Give the list, or name the column that numbers them: implicate="imp".'
            )
        else:
            survey = opened(data, label)
            labels, places = _unstack(survey, column)
            every, stacked = ids_of(survey, ids), pd.DataFrame(index=survey.frame.index.copy())
            keys = [None if every is None else every[own] for own in places]
            tables = [without(rows_of(survey.frame, own), [column]) for own in places]
        if every_column:
            tables = [
                without(t, [name for name in ids if name not in design.names]) for t in tables
            ]
        matches = matched(keys, labels, ids, label)
        rows = ImplicateRows(tuple(labels), len(tables[0]), column, ids, places, stacked, matches)
        return cls(tables, within_implicate(design), rows)

    def doubt_totals(self, weights: str, label: str, log: Log) -> None:
        """Totals, unlike all else, depend on whether the weights were shared among implicates."""
        first, m = self.tables[0], len(self.tables)
        survey = Survey(first, label, Log())
        total = np.nansum(survey.numbers(weights))
        message = (
            f"{label}: the weight {weights!r} adds up to {total:,.0f} in one implicate, and totals "
            f"are for a population of that size. If it was divided by {m} so that the stacked rows "
            f"add up, as in the SCF's summary extract, multiply it by {m}."
        )
        is_scf = match_name("yy1", all_names(first)) is not None
        if is_scf and total < FEWEST_US_FAMILIES:
            log.warn(InferenceWarning, message)
        else:
            log.note(message)


def within_implicate(design: Design) -> Design | None:
    """The design less its implicates. With nothing left it is None, which leaves any default."""
    within = replace(design, implicate=None, id=None)
    return None if within == NO_DESIGN else within


def _unstack(survey: Survey, name: str) -> tuple[list[Hashable], np.ndarray]:
    """The implicates' labels, and their rows' positions."""
    column = survey.column(name)
    if (empty := column.isna().to_numpy()).any():
        raise survey.error(
            f"the implicate {name!r} is empty in {survey.where(empty)}. Fill it in, or leave out "
            "those rows."
        )
    codes, levels = pd.factorize(column, sort=True)
    labels = list(map(_as_label, levels.tolist()))
    _require_several(labels, survey.label)
    _require_same_size(dict(zip(labels, np.bincount(codes).tolist(), strict=True)), survey.label)
    places = np.argsort(codes, kind="stable").reshape(len(labels), -1)
    if (zero := next((k for k, each in enumerate(labels) if each in (0, "0")), None)) is not None:
        others = np.delete(places, zero, axis=0)
        _require_unimputed(survey, name, places[zero], others)
        survey.log.drop(f"{survey.label}: implicate 0, the unimputed data", places.shape[1])
        labels, places = labels[:zero] + labels[zero + 1 :], others
        _require_several(labels, survey.label)
    return labels, places


def _as_label(value: object) -> Hashable:
    if isinstance(value, int | float) and float(value).is_integer():
        return int(value)
    return str(value)


def _require_unimputed(survey: Survey, name: str, zero: np.ndarray, others: np.ndarray) -> None:
    """Implicate 0 is the unimputed data if it has empty cells that the others fill."""
    frame = survey.frame
    for each in frame.columns[~frame.columns.duplicated(keep=False)]:
        if isinstance(each, str):
            empty = survey.column(each).isna().to_numpy()
            if empty[zero].sum() > empty[others].sum(axis=1).max():
                return
    raise survey.error(
        f"{name!r} has an implicate 0, which in Stata's flong and the HFCS is the unimputed data, "
        "but it has no more empty cells than the others. If it is unimputed, leave out its rows; "
        "if it is an implicate like the others, number them from 1."
    )


def rows_of(frame: pd.DataFrame, places: np.ndarray) -> pd.DataFrame:
    """Some rows, which can still fetch the columns that stayed in a wide file."""
    part = refreshed(frame.iloc[places])
    if unread_names(frame):
        unread = about(frame, "unread")
        in_file = np.asarray(unread["places"])[places] if "places" in unread else places
        describe(part, unread={**unread, "rows": len(places), "places": in_file.tolist()})
    return part


def without(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    return frame.drop(columns=[match_name(name, frame.columns) for name in names], errors="ignore")


def _require_several(labels: Sequence[Hashable], label: str) -> None:
    if len(labels) < 2:
        raise DataError(
            f"{label} has {'a single' if labels else 'no'} implicate, and Rubin's rules need at "
            "least 2. Give all of them. To analyse one, give it as a table, without implicate=."
        )


def _require_same_size(sizes: dict[Hashable, int], label: str) -> None:
    if len(set(sizes.values())) > 1:
        counts = [f"{rows:,} in {number}" for number, rows in sizes.items()]
        raise DataError(f"{label}: the implicates' rows number {listing(counts)}. {KEEP_ALL}")


def _require_same_columns(surveys: Sequence[Survey], label: str) -> None:
    names = [{plain(n): n for n in all_names(s.frame)} for s in surveys]
    every = {key: name for own in names for key, name in own.items()}
    for number, own in enumerate(names, 1):
        if lacking := [repr(name) for key, name in every.items() if key not in own]:
            raise DataError(
                f"{label}: implicate {number} lacks the column {listing(lacking)}, which others "
                "have. A list holds the implicates of one survey, all with the same columns."
            )


def ids_of(survey: Survey, names: Sequence[str]) -> pd.Index | None:
    if not names:
        return None
    for name in names:
        if (empty := survey.column(name).isna().to_numpy()).any():
            raise survey.error(f"the id {name!r} is empty in {survey.where(empty)}. Fill it in.")
    columns = [survey.column(name) for name in names]
    return pd.MultiIndex.from_arrays(columns) if names[1:] else pd.Index(columns[0])


def matched(
    keys: Sequence[pd.Index | None], labels: Sequence[Hashable], ids: Sequence[str], label: str
) -> np.ndarray | None:
    """Where the first implicate's ids are in each."""
    first, matches, subject = keys[0], [], f"{label}: the id {listing(list(map(repr, ids)))}"
    for number, own in zip(labels, keys, strict=True):
        if first is None or own is None:
            return None
        if (repeated := own.duplicated()).any():
            raise DataError(
                f"{subject} repeats in {repeated.sum():,} rows of implicate {number}, such as "
                f"{own[repeated].tolist()[0]!r}. Name the columns that together tell rows apart, "
                'as in id=["household", "year"], or leave id out.'
            )
        matches.append(own.get_indexer(first))
        if (absent := matches[-1] < 0).any():
            raise DataError(
                f"{subject} has {absent.sum():,} values in implicate {labels[0]} that implicate "
                f"{number} lacks, such as {first[absent].tolist()[0]!r}. {KEEP_ALL}"
            )
    return np.array(matches)
