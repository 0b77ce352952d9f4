"""Several donors, as one table whose index says where each row came from."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from estimators.design import SurveyDesign
from estimators.sandwich import Clusters
from surveyjax.data.formulas import DesignMatrix
from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import EncodedSurvey
from surveyjax.errors import DataError
from surveyjax.io.read import as_frame
from surveyjax.log import Log

Donors = dict[str, pd.DataFrame]


def read_donors(donor: Any, needs: Any, missing: Any) -> Donors:
    """One table, or a list or mapping of them. A list's are named by number from 1."""
    if isinstance(donor, list | tuple):
        donor = {str(number): each for number, each in enumerate(donor, 1)}
    if not isinstance(donor, Mapping):
        return {"": as_frame(donor, "donor", needs, missing=missing)}
    if not donor:
        raise DataError("donor needs at least one table.")
    return {
        str(name): as_frame(each, f"donor {name}", needs, missing=missing)
        for name, each in donor.items()
    }


def stack_donors(
    donors: Donors, needed: Sequence[str], optional: Sequence[str], codes: Any, log: Log
) -> pd.DataFrame:
    """Every donor must have the `needed` columns, and may lack the `optional` ones."""
    if len(donors) == 1:
        return next(iter(donors.values()))
    columns, parts = list(dict.fromkeys([*needed, *optional])), {}
    for name, frame in donors.items():
        sample = Survey(frame, f"donor {name}", log, codes)
        own = [column for column in columns if column in needed or column in frame.columns]
        parts[name] = pd.DataFrame({column: sample.column(column) for column in own})
        parts[name].index = frame.index.to_flat_index()
    for column in columns:
        kinds = {pd.api.types.is_numeric_dtype(p[column]) for p in parts.values() if column in p}
        if len(kinds) > 1:
            raise DataError(
                f"{column!r} holds numbers in one donor and text in another. Code it the same way."
            )
    return pd.concat(parts, names=["donor", "row"])


def all_sources(donors: Donors) -> np.ndarray:
    return np.repeat(np.arange(len(donors)), [len(frame) for frame in donors.values()])


def sources(survey: EncodedSurvey, donors: Donors) -> np.ndarray:
    """Each kept row's donor, by its place among them."""
    codes = all_sources(donors)[survey.survey.kept]
    for name, rows in zip(donors, np.bincount(codes, minlength=len(donors)), strict=True):
        if rows == 0:
            raise DataError(f"donor {name}: no rows are left after those with empty cells.")
    return codes


def weights_by_source(survey: EncodedSurvey, source: np.ndarray) -> EncodedSurvey:
    """Each donor's weights average one, and no cluster spans two donors."""
    means = np.bincount(source, survey.weights) / np.bincount(source)
    clusters = survey.design.clusters
    if clusters is not None:
        levels, codes = np.unique(source * clusters.count + clusters.codes, return_inverse=True)
        clusters = Clusters(codes, len(levels))
    return replace(survey, design=SurveyDesign(survey.weights / means[source], clusters))


def equations_by_source(design: DesignMatrix, source: np.ndarray, donors: Donors) -> DesignMatrix:
    """The design, and for each later donor the columns of its difference from the first."""
    blocks, names = [design.matrix], [f"donor:{name}" for name in design.names]
    for code, donor in list(enumerate(donors))[1:]:
        blocks.append(design.matrix * (source == code)[:, None])
        names += [f"donor[{donor}]:{name}" for name in design.names]
    return DesignMatrix(np.hstack(blocks), tuple(names))
