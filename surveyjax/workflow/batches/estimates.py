"""What a job or a user's function returned, as rows of the batch's table."""

import numbers
from collections.abc import Mapping
from typing import Any

import pandas as pd

from surveyjax.results.base import Result
from surveyjax.results.bayesian import BayesianResult

CHECKS = ["r_hat", "ess_bulk"]


def estimates_of(value: Any) -> pd.DataFrame | None:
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
    elif isinstance(value, Result):
        table = pd.concat([value.params, value.bse, value.conf_int()], axis=1)
        if isinstance(value, BayesianResult):
            table[CHECKS] = value.diagnostics[CHECKS].to_numpy()
        table["nobs"] = value.nobs
    elif hasattr(value, "params") and hasattr(value, "conf_int"):  # statsmodels, linearmodels
        errors = value.bse if hasattr(value, "bse") else value.std_errors
        table = pd.DataFrame({"estimate": value.params, "se": errors})
        table[["lower", "upper"]] = pd.DataFrame(value.conf_int()).to_numpy()
        table["nobs"] = int(value.nobs)
    else:
        return None
    if "term" not in table:
        labels = (label if isinstance(label, tuple) else (label,) for label in table.index)
        table.insert(0, "term", [":".join(map(str, parts)) for parts in labels])
    return table.reset_index(drop=True).rename(columns=str)


def is_numbers(value: Any) -> bool:
    if isinstance(value, pd.Series):
        return pd.api.types.is_numeric_dtype(value)
    return isinstance(value, Mapping) and all(map(_is_number, value.values()))


def _is_number(value: Any) -> bool:
    is_scalar_array = getattr(value, "shape", None) == () and value.dtype.kind in "biuf"
    return is_scalar_array or isinstance(value, numbers.Real)
