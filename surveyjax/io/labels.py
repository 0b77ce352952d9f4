"""A labelled column's two faces, as in Stata: its codes and their labels."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from surveyjax.errors import listing
from surveyjax.io.metadata import about

Labels = dict[Any, str]  # by code, which is a number or, in SPSS, may be text
RARE = 0.05  # of the rows


def value_labels(frame: pd.DataFrame, name: str) -> Labels:
    """The labels that a column's file gave it; none if it has since become other categories."""
    labels = dict(about(frame, "value_labels").get(name, []))
    dtype = frame.dtypes.get(name) if labels else None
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


def stand_for_numbers(column: pd.Series, labels: Labels) -> bool:
    """Whether a labelled column's codes are amounts: its labels spell them, or they are 0 and 1."""
    if (codes := as_codes(column, labels)) is None:
        return False
    return {*codes[~np.isnan(codes)]} <= {0, 1} or spell_their_codes(labels, column.unique())


def doubt_of_labels(name: str, codes: np.ndarray, labels: Labels) -> str | None:
    """A warning's words, if only a stray value or a repeated label makes categories a number."""
    if not labels:
        return None
    values, rows = np.unique(codes[~np.isnan(codes)], return_counts=True)
    known = np.array([value in labels for value in values], dtype=bool)
    names = [labels[value] for value in values[known]]
    if len(names) < 2 or rows[known].sum() < rows.sum() / 2 or spell_their_codes(labels, names):
        return None
    way_out = f"For categories write C({name}), or in multiple_impute name it in categorical=."
    if known.all():
        repeated = next((label for label in names if names.count(label) > 1), None)
        return repeated and (
            f"{name!r} is taken as a number, since several codes have the label {repeated!r}. "
            f"{way_out}"
        )
    strays, is_rare = values[~known], rows[~known].sum() <= RARE * rows.sum()
    # A scale may label only some of its points.
    is_inside = values[known].min() < strays.min() and strays.max() < values[known].max()
    if not is_rare and (is_inside or len(strays) > len(names) / 2):
        return None
    shown = [int(value) if value.is_integer() else float(value) for value in strays]
    return (
        f"{name!r} has labelled categories, but is taken as a number, since {listing(shown)} in "
        f"{rows[~known].sum():,} rows has no label. If that is no answer, pass "
        f'missing={{"{name}": {shown[:20]}}}. {way_out}'
    )
