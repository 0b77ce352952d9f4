"""Another program's imputations, from any of the usual layouts to a table for each."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from surveyjax.data.design import Design, as_names
from surveyjax.data.implicates import Implicates, ids_of, matched, rows_of, without
from surveyjax.data.missing_codes import Missing, declared_codes
from surveyjax.data.stacking import COUNTER
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, listing
from surveyjax.io.names import listed, require_name
from surveyjax.io.origin import anchored, letters_of
from surveyjax.io.read import Data, as_frame
from surveyjax.io.read.frames import with_levels
from surveyjax.log import Log

Versions = Mapping[str, Sequence[str]]  # each imputed column's own, by imputation
ROW_NUMBER = re.compile(r"\.id|_*mi_id_*", re.IGNORECASE)
STATA_FLAG = "_mi_miss"
STATA_WIDE = re.compile(r"_(?P<number>[1-9]\d*)_(?P<name>.+)")
SUFFIXES = ("_", ".", "_m", "m", "i", "__")  # between a name and its imputation's number


class ImputedTables(NamedTuple):
    """The completed tables and any `original`, with their rows in one order; and how they came."""

    tables: list[pd.DataFrame]
    original: pd.DataFrame | None
    layout: str

    @classmethod
    def of(
        cls,
        data: Data | Sequence[Data],
        original: Data | None,
        imputed: Versions | None,
        design: Design,
        missing: Missing,
        log: Log,
    ) -> "ImputedTables":
        is_list, ids = isinstance(data, list | tuple), as_names(design.id)
        if imputed is not None and (is_list or design.implicate is not None):
            raise DataError(
                "imputed names the columns of one wide table. With a list of tables or a stacked "
                "one, leave it out."
            )
        numbers: list[str] = []  # of rows, which the layout added
        if is_list:
            found = _from_implicates(data, design, missing, "a list of tables")
        else:
            survey = _opened(data, "data", design, missing)
            counter = design.implicate or (None if imputed else _only(COUNTER, survey))
            if counter is None:
                found = _from_wide(survey, imputed, ids, log)
            else:
                numbers = [] if ids or not (name := _only(ROW_NUMBER, survey)) else [name]
                stacked = replace(design, implicate=counter, id=ids + numbers or None)
                found = _from_long(survey, stacked, missing)
        if original is not None:
            if found.original is not None:
                raise DataError("data holds the unimputed table already. Leave out original.")
            given = _opened(original, "original", design, missing)
            found = found._replace(original=_in_order(given, found.tables[0], ids))
        return found._replace(tables=[without(t, [STATA_FLAG, *numbers]) for t in found.tables])


def _opened(data: Data, label: str, design: Design, missing: Missing) -> Survey:
    frame = as_frame(data, label, (design.id, design.implicate), True, missing)
    frame = with_levels(frame, [name for name in frame.index.names if COUNTER.fullmatch(str(name))])
    return Survey(frame, label, Log(), declared_codes(missing, [frame]))


def _only(pattern: re.Pattern[str], survey: Survey) -> str | None:
    names = [name for name in survey.frame if isinstance(name, str) and pattern.fullmatch(name)]
    if names[1:]:
        raise survey.error(
            f"{listing(list(map(repr, names)))} could each number the imputations or their rows. "
            "Name the right ones, as in design=sj.Design(implicate=, id=)."
        )
    return names[0] if names else None


def _from_implicates(
    data: Data | Sequence[Data], design: Design, missing: Missing, layout: str
) -> ImputedTables:
    tables, _, rows = Implicates.of(
        data, design, label="data", needs=None, missing=missing, log=Log(), whole=True
    )
    if rows.matches is not None:
        tables = [rows_of(table, own) for table, own in zip(tables, rows.matches, strict=True)]
    return ImputedTables(tables, None, layout)


def _from_long(survey: Survey, design: Design, missing: Missing) -> ImputedTables:
    counter, ids, frame = design.implicate, as_names(design.id), survey.frame
    if not isinstance(counter, str):
        return _from_implicates(frame, design, missing, "")  # which refuses it
    numbers = survey.column(counter)
    is_original = numbers.isin([0, "0"]).to_numpy()
    zero, layout = np.flatnonzero(is_original), f"stacked by {counter!r}"
    if 0 < numbers[~is_original].value_counts().max() < len(zero):
        frame, layout = _every_row(survey, counter, ids, zero), f"{layout}, as Stata's mlong"
    found = _from_implicates(frame, design, missing, layout)
    if counter in frame.index.names and frame.index.nlevels > 1:
        found = found._replace(tables=[table.droplevel(counter) for table in found.tables])
    elif frame.index.names == [None]:  # whose numbers are places in the stack
        found = found._replace(tables=[table.reset_index(drop=True) for table in found.tables])
    if not len(zero):
        return found
    given = Survey(rows_of(survey.frame, zero), "imputation 0", Log(), survey.codes)
    return found._replace(original=_in_order(given, found.tables[0], ids))


def _every_row(survey: Survey, counter: str, ids: list[str], zero: np.ndarray) -> pd.DataFrame:
    """From imputations that hold only the rows with an imputed cell, to those with them all."""
    if (keys := ids_of(survey, ids)) is None:
        raise survey.error(
            "the imputations have fewer rows than imputation 0, as in Stata's mlong. Name the "
            "column that matches their rows, as in design=sj.Design(id=)."
        )
    matched([keys[zero]], [0], ids, "data")  # which refuses repeated ones
    numbers, parts, given = survey.column(counter), [zero], None
    survey_rows = np.delete(np.arange(len(numbers)), zero)
    codes, labels = pd.factorize(numbers.iloc[survey_rows], sort=True, use_na_sentinel=False)
    for code, label in enumerate(labels):
        own = survey_rows[codes == code]
        places = keys[zero].get_indexer(keys[own])
        given = np.unique(places) if given is None else given
        if places.min() < 0 or not np.array_equal(np.sort(places), given):
            raise survey.error(
                f"by {listing(list(map(repr, ids)))}, imputation {label} repeats a row, or has "
                "other rows than imputation 0 and the rest. Each needs the incomplete rows once."
            )
        parts.append(zero.copy())
        parts[-1][places] = own
    frame = rows_of(survey.frame, np.concatenate(parts))
    own_name = require_name("implicate", counter, list(frame.columns))
    frame[own_name] = np.repeat([0, *labels], len(zero))
    return frame


def _in_order(original: Survey, first: pd.DataFrame, ids: list[str]) -> pd.DataFrame:
    """The original's rows in the order of the first imputation's."""
    if len(original) != len(first):
        raise original.error(
            f"there are {len(original):,} rows, but {len(first):,} in each imputation."
        )
    keys = [ids_of(Survey(first, "data", Log()), ids), ids_of(original, ids)]
    places = matched(keys, [1, 0], ids, "data")
    return original.frame if places is None else rows_of(original.frame, places[1])


def _from_wide(survey: Survey, imputed: Versions | None, ids: list[str], log: Log) -> ImputedTables:
    frame = survey.frame
    matched([ids_of(survey, ids)], [1], ids, "data")  # which refuses repeated ones
    if imputed is None:
        versions = _recognised(survey, log)
    elif not isinstance(imputed, Mapping) or not imputed:
        raise DataError('imputed must map columns to their versions, as in {"x": ["x1", "x2"]}.')
    else:
        versions = {
            name: [require_name("imputed", one, list(frame.columns)) for one in listed(own)]
            for name, own in imputed.items()
        }
    if len(counts := {len(own) for own in versions.values()}) > 1 or min(counts) < 2:
        sizes = [f"{name!r} has {len(own)}" for name, own in versions.items()]
        raise survey.error(
            f"every imputed column needs the same number of versions, and at least 2, but "
            f"{listing(sizes)}. Name them with imputed=."
        )
    original = frame.drop(columns=[one for own in versions.values() for one in own])
    letters, tables = letters_of(frame), []
    for number in range(counts.pop()):
        own = {name: each[number] for name, each in versions.items()}
        table = original.assign(**{name: frame[one] for name, one in own.items()})
        marks = {
            name: letters[own.get(name, name)] for name in table if own.get(name, name) in letters
        }
        tables.append(anchored(table, marks))
    return ImputedTables(tables, original if versions.keys() <= {*frame} else None, "wide")


def _recognised(survey: Survey, log: Log) -> dict[str, list[str]]:
    """Stata's `_1_x`; or `x_1` and the like if, unlike a panel's waves, they repeat `x`."""
    names = [name for name in survey.frame if isinstance(name, str)]
    numbered: dict[str, dict[int, str]] = defaultdict(dict)
    for name in names:
        if (found := STATA_WIDE.fullmatch(name)) and found["name"] in names:
            numbered[found["name"]][int(found["number"])] = name
    versions = {name: [own[k] for k in sorted(own)] for name, own in numbered.items()}
    for name in [] if versions else names:
        for joint in SUFFIXES:
            own: list[str] = []
            while (one := f"{name}{joint}{len(own) + 1}") in survey.frame:
                own.append(one)
            if not own[1:] or not (empty := survey.column(name).isna().to_numpy()).any():
                continue
            if any(differs(survey.column(name), survey.column(one))[~empty].any() for one in own):
                log.note(
                    f"{own[0]!r} to {own[-1]!r} differ from {name!r}, so are not its imputations."
                )
            else:
                versions[name] = own
    if not versions:
        raise survey.error(
            "no imputations were found. Name the column that numbers stacked ones, as in "
            'design=sj.Design(implicate="imp"); or a wide table\'s columns, as in imputed={"x": '
            '["x1", "x2"]}; or give a list of tables.'
        )
    return versions


def differs(first: pd.Series, other: pd.Series, tolerance: float = 0.0) -> np.ndarray:
    """By position, where two columns differ. Empty cells are alike."""
    if "f" in (kinds := {first.dtype.kind, other.dtype.kind}) and kinds <= set("biuf"):
        one, two = (each.to_numpy(float, na_value=np.nan) for each in (first, other))
        return ~np.isclose(one, two, tolerance, 0.0, equal_nan=True)
    both = [first, other] if first.dtype == other.dtype else [first.astype(object), other]
    codes, _ = pd.factorize(pd.concat(both, ignore_index=True))
    return codes[: len(first)] != codes[len(first) :]
