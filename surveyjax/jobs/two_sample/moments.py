"""The table of corrected means, variances and covariances."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from estimators.two_sample.moments import SeriesMoments
from surveyjax.data.groups import By
from surveyjax.data.survey import Survey
from surveyjax.errors import ComparabilityWarning, listing
from surveyjax.results.inequality import statistics_table
from surveyjax.results.inequality_population import find_groups

PREMISES = (
    "The variance is that of the rescaled series less its noise, which is taken to be as large "
    "as in the donor in every group. A gap in the proxies between surveys, or between groups with "
    "the same controls, is read as a gap in the outcome."
)
COLUMNS = ["estimate", "se", "lower", "upper", "uncorrected"]


def moments_table(
    moments: SeriesMoments,
    regressors: Sequence[str],
    order: np.ndarray,
    survey: Survey,
    by: By,
    critical: float,
) -> pd.DataFrame:
    """Row j of the `moments` is the fitted row `order[j]` of the `survey`."""
    groups = find_groups(survey, by)
    places = np.argsort(order)[survey.domain]
    figures = {key: moments.among(places[members], critical) for key, members in groups.items()}
    if negative := [key for key, (_, variance, *_) in figures.items() if not variance[0] > 0]:
        labels = [" ".join(map(str, key)) or "the whole sample" for key in negative]
        survey.log.warn(
            ComparabilityWarning,
            f"The corrected variance is not positive for {listing(labels)}: the proxies vary "
            "less there than the donor's noise alone would make them.",
        )
    statistics = ["mean", "variance", "sd", *(f"cov({name})" for name in regressors)]
    rows = {
        (*key, statistic): row
        for key, table in figures.items()
        for statistic, row in zip(statistics, table, strict=True)
    }
    return statistics_table(rows, by, COLUMNS)
