"""A labelled column's two faces, as in Stata: its codes and their labels."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from surveyjax.io.metadata import about

Labels = dict[Any, str]  # by code, which is a number or, in SPSS, may be text


def value_labels(frame: pd.DataFrame, name: str) -> Labels:
    """The labels that a column's file gave it; none if it has since become other categories."""
    labels = {code: label for code, label in about(frame, "value_labels").get(name, [])}
    dtype = frame.dtypes.get(name)
    if isinstance(dtype, pd.CategoricalDtype) and not {*dtype.categories} <= {*labels.values()}:
        return {}
    return labels


def as_categories(column: pd.Series, labels: Labels) -> pd.Series:
    """Codes as categories in their order, if each has a label of its own; else as they are."""
    if not labels or isinstance(column.dtype, pd.CategoricalDtype) or column.isna().all():
        return column
    codes = sorted(column.dropna().unique())
    names = [labels.get(code) for code in codes]
    if not all(names) or len(set(names)) < len(names):
        return column
    return pd.Series(pd.Categorical(column, codes).rename_categories(names), column.index)


def as_codes(column: pd.Series, labels: Labels) -> np.ndarray | None:
    """A column's numbers, or its categories' numeric codes; None if it has neither."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return None
    by_label = {label: code for code, label in reversed(labels.items())}
    codes = [by_label.get(level) for level in column.cat.categories]
    if not all(isinstance(code, int | float) for code in codes):
        return None
    return np.array([*codes, np.nan], float)[column.cat.codes]


def spell_their_codes(labels: Labels, levels: Iterable[Any]) -> bool:
    """Whether most of these labels just repeat their numbers, as those of an age do.

    >>> spell_their_codes({0: "Under 1", 1: "1 year", 2: "2 years"}, ["1 year", "2 years"])
    True
    """
    used = set(levels)
    spelt: Sequence[bool] = [
        str(code) in re.findall(r"\d+", label) for code, label in labels.items() if label in used
    ]
    return sum(spelt) > len(spelt) / 2
