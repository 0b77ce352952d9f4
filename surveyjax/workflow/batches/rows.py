"""What a job or a user's function returned, as rows of the batch's table."""

import numbers
from collections.abc import Mapping

import numpy as np
import pandas as pd

from surveyjax.results.bayesian import BayesianResult
from surveyjax.results.estimates import Estimates, is_fit, term_name

CHECKS = ["r_hat", "ess_bulk"]


def estimates_of(value: object) -> pd.DataFrame | None:
    """A row for each `term`, or None if the value holds no estimates.

    >>> estimates_of({"slope": 0.5}).to_dict("records")
    [{'term': 'slope', 'estimate': 0.5}]
    """
    if _is_number(value):
        value = {"value": value}
    if is_numbers(value):
        table = pd.Series(value, dtype=float).to_frame("estimate")
    elif isinstance(value, pd.DataFrame) and "estimate" in value:
        table = pd.DataFrame(value).rename(columns={"sd": "se"} if "se" not in value else {})
    elif is_fit(value):
        estimates = Estimates.of(value)
        table = estimates.table()
        if isinstance(value, BayesianResult):
            table[CHECKS] = value.diagnostics[CHECKS].to_numpy()
        table["nobs"] = estimates.nobs
    else:
        return None
    if "term" not in table:
        table.insert(0, "term", list(map(term_name, table.index)))
    return table.reset_index(drop=True).rename(columns=str)


def is_numbers(value: object) -> bool:
    if isinstance(value, pd.Series):
        return pd.api.types.is_numeric_dtype(value)
    return isinstance(value, Mapping) and all(map(_is_number, value.values()))


def _is_number(value: object) -> bool:
    is_scalar_array = getattr(value, "shape", None) == () and np.asarray(value).dtype.kind in "biuf"
    return is_scalar_array or isinstance(value, numbers.Real)
