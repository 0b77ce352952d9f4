"""Several donors, as one table whose index says where each row came from."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from surveyjax.data.design import Design, as_names
from surveyjax.data.missing_codes import Codes, Missing
from surveyjax.data.placing import on_all_rows
from surveyjax.data.survey import Survey
from surveyjax.data.variables import Coding, Variable
from surveyjax.errors import DataError, listing
from surveyjax.io.metadata import describe
from surveyjax.io.names import plain
from surveyjax.io.read import Data, as_frame
from surveyjax.io.write.data_files import unused_name
from surveyjax.log import Log

Donors = dict[str, pd.DataFrame]


def read_donors(tables: dict[str, Data], needs: object, missing: Missing) -> Donors:
    return {
        name: as_frame(table, f"donor {name}".rstrip(), needs, missing=missing)
        for name, table in tables.items()
    }


def stack_donors(
    donors: Donors, needed: Sequence[str], optional: Sequence[str], codes: Codes, log: Log
) -> pd.DataFrame:
    """Every donor must have the `needed` columns, and may lack the `optional` ones.

    Labelled columns are matched by label, and take the first donor's codes.
    """
    if len(donors) == 1:
        return next(iter(donors.values()))
    columns, parts = list(dict.fromkeys([*needed, *optional])), {}
    codings = {column: Coding.of([]) for column in columns}
    for name, frame in donors.items():
        survey = Survey(frame, f"donor {name}", log, codes)
        present = [column for column in columns if column in needed or column in frame.columns]
        parts[name] = pd.DataFrame(
            {column: _recoded(survey, column, codings[column]) for column in present}
        )
        parts[name].index = frame.index.to_flat_index()
    for column in columns:
        kinds = {pd.api.types.is_numeric_dtype(p[column]) for p in parts.values() if column in p}
        if len(kinds) > 1:
            raise DataError(
                f"{column!r} holds numbers in one donor and text in another. Code it the same way."
            )
    labels = {
        name: list(map(list, each.labels.items())) for name, each in codings.items() if each.labels
    }
    return describe(pd.concat(parts, names=["donor", "row"]), value_labels=labels)


def shared_replicates(donors: Donors, design: Design) -> list[str]:
    """The columns of several donors' replicate weights, which must be the same in each."""
    if len(donors) == 1 or design.replicates is None:
        return []
    found = {}
    for name, frame in donors.items():
        try:
            found[name] = design.columns_in(frame)
        except DataError as error:
            raise DataError(f"donor {name}: {error}") from None
    (first, columns), *others = found.items()
    for name, own in others:
        if odd := set(map(plain, own)) ^ set(map(plain, columns)):
            raise DataError(
                f"One donor_design describes all donors, but only one of donors {first} and {name} "
                f"has {listing(sorted(odd))}. Give them the same replicate weights, or impute from "
                "each in turn."
            )
    return columns


def with_own_strata(
    stacked: pd.DataFrame, design: Design, count: int
) -> tuple[pd.DataFrame, Design]:
    """The table of `count` donors and its design, in which no stratum spans two of them."""
    if count == 1 or design.is_plain or design.replicates is not None:
        return stacked, design
    name = unused_name("donor", set(map(plain, stacked.columns)))
    stacked[name] = stacked.index.get_level_values("donor")
    return stacked, replace(design, strata=(name, *as_names(design.strata)))


def _recoded(survey: Survey, name: str, coding: Coding) -> pd.Series:
    """A donor's column in the codes of those before it, which learn any label that is new."""
    column, labels = survey.column(name), survey.labels(name)
    if not labels:
        return column
    filled = column.notna().to_numpy()
    variable = Variable(survey, name, filled, coding, in_c=False)
    if not pd.api.types.is_numeric_dtype(column):
        survey.screen_for_codes([name])  # stacked, unlike categories are mere text
    elif labels != coding.labels and filled.any():
        column = pd.Series(on_all_rows(variable.values.to_numpy(float), filled))
    new = {code: label for code, label in labels.items() if coding.code_of(label) is None}
    coding.labels = new | coding.labels
    return column
