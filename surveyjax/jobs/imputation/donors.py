"""Several donors, as one table whose index says where each row came from."""

from collections.abc import Mapping, Sequence
from typing import cast

import pandas as pd

from surveyjax.data.missing_codes import Codes, Missing
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError
from surveyjax.io.read import Data, as_frame
from surveyjax.log import Log

Donors = dict[str, pd.DataFrame]


def named_donors(donor: Data | Sequence[Data] | Mapping[str, Data]) -> dict[str, Data]:
    """One table, which has no name, or several. A list's are named by number from 1."""
    if isinstance(donor, list | tuple):
        donor = {str(number): each for number, each in enumerate(donor, 1)}
    if not isinstance(donor, Mapping):
        return {"": cast(Data, donor)}
    if not donor:
        raise DataError("donor needs at least one table.")
    return {str(name): each for name, each in donor.items()}


def read_donors(tables: dict[str, Data], needs: object, missing: Missing) -> Donors:
    return {
        name: as_frame(table, f"donor {name}".rstrip(), needs, missing=missing)
        for name, table in tables.items()
    }


def stack_donors(
    donors: Donors, needed: Sequence[str], optional: Sequence[str], codes: Codes, log: Log
) -> pd.DataFrame:
    """Every donor must have the `needed` columns, and may lack the `optional` ones."""
    if len(donors) == 1:
        return next(iter(donors.values()))
    columns, parts = list(dict.fromkeys([*needed, *optional])), {}
    for name, frame in donors.items():
        survey = Survey(frame, f"donor {name}", log, codes)
        present = [column for column in columns if column in needed or column in frame.columns]
        parts[name] = pd.DataFrame({column: survey.column(column) for column in present})
        parts[name].index = frame.index.to_flat_index()
    for column in columns:
        kinds = {pd.api.types.is_numeric_dtype(p[column]) for p in parts.values() if column in p}
        if len(kinds) > 1:
            raise DataError(
                f"{column!r} holds numbers in one donor and text in another. Code it the same way."
            )
    return pd.concat(parts, names=["donor", "row"])
