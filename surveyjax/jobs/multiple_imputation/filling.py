"""Imputed values, and putting them into a column, whose type changes only to make room."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmodels.multiple_imputation.linear import shifted_copies
from surveyjax.data.groups import as_written
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, InferenceWarning
from surveyjax.jobs.multiple_imputation.columns import Column

FAR, FAR_BEYOND_CODES = 3, 30  # times the observed range, beyond it


class Filling(NamedTuple):
    """For the rows `holes`, one row of `drawn` for each imputation.

    Whole-number `drawn` are the observed rows to copy; floats are the values themselves. A cell
    that does not apply has −1 or NaN.
    """

    holes: np.ndarray
    drawn: np.ndarray

    def where(self, rows: np.ndarray) -> "Filling":
        """The filling of only the rows that a mask marks."""
        return Filling(self.holes[rows[self.holes]], self.drawn[:, rows[self.holes]])

    def values(self, observed: np.ndarray, imputation: int) -> np.ndarray:
        """One imputation's values, given the column's own numbers."""
        drawn = self.drawn[imputation]
        return np.where(drawn < 0, np.nan, observed[drawn]) if drawn.dtype.kind == "i" else drawn

    def outgrows(self, dtype: Any) -> bool:
        return self.wider_type(dtype) is not None

    def wider_type(self, dtype: Any) -> str | None:
        """The type that a column of integers needs, if its own cannot hold the imputations."""
        if not pd.api.types.is_integer_dtype(dtype) or not self.drawn.size:
            return None
        is_copy, is_numpy = self.drawn.dtype.kind == "i", isinstance(dtype, np.dtype)
        is_empty = self.drawn < 0 if is_copy else np.isnan(self.drawn)
        if (is_numpy and is_empty.any()) or (self.drawn % 1 > 0).any():
            return "float64" if is_numpy else "Float64"
        limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
        if is_copy or not ((self.drawn < limits.min) | (self.drawn > limits.max)).any():
            return None
        return "int64" if is_numpy else "Int64"

    def complete(self, cells: pd.Series, imputation: int) -> pd.api.extensions.ExtensionArray:
        drawn = self.drawn[imputation]
        if wider := self.wider_type(cells.dtype):
            cells = cells.astype(wider)
        if drawn.dtype.kind == "i":
            rows = np.arange(len(cells))
            rows[self.holes] = drawn
            return cells.array.take(rows, allow_fill=True)
        values = pd.Series(drawn)
        if any(isinstance(first, str) for first in cells.dropna().head(1)):
            values = _as_text(values, cells)
        completed = cells.array.copy()
        completed[self.holes] = values.astype(cells.dtype).array
        return completed


def _as_text(values: pd.Series, cells: pd.Series) -> pd.Series:
    """Numbers spelt as the column spells them, so that "1" and "1.0" are never two categories."""
    written = cells.dropna().unique()
    known = dict(zip(pd.to_numeric(written, errors="coerce").tolist(), written, strict=True))
    return values.map(lambda value: known.get(value, str(as_written(value))), na_action="ignore")


def copies_of_levels(column: Column, codes: np.ndarray) -> Filling:
    _, first_rows = np.unique(column.values, return_index=True)
    rows = first_rows[np.nan_to_num(codes).astype(int)]
    return Filling(np.flatnonzero(column.is_missing), np.where(np.isnan(codes), -1, rows))


def new_values(column: Column, values: np.ndarray, dtype: Any) -> Filling:
    """Values in natural units, rounded if the column's type holds only whole numbers."""
    if not np.isfinite(values).all():
        raise DataError(f"Some imputed values of {column.name!r} overflow. Give it bounds.")
    if pd.api.types.is_integer_dtype(dtype):
        values = values.round().clip(np.ceil(column.bounds[0]), np.floor(column.bounds[1]))
        if np.abs(values).max() >= 2**63:
            raise DataError(
                f"Some imputed values of {column.name!r} are too large for integers. Give it "
                "bounds, or convert it to floats."
            )
    return Filling(np.flatnonzero(column.is_missing), values)


def plain_filling(
    column: Column, drawn: np.ndarray, exact: np.ndarray, shift: float, survey: Survey
) -> Filling:
    """From a plain sweep's codes, donors or standardised values, and the `determined_values`."""
    if column.levels:
        return copies_of_levels(column, np.where(np.isnan(exact), drawn, exact))
    if column.method == "pmm":
        holes, donors = np.flatnonzero(column.is_missing), drawn.astype(int)
        if not shift:
            return Filling(holes, donors)
        moved = shifted_copies(column.values[donors], shift, column.scaled_bounds())
        return Filling(holes, column.off_scale(moved))
    dtype = survey.frame[column.name].dtype
    if column.method == "poisson":
        return new_values(column, drawn, dtype)
    if not np.isnan(exact).any():
        return new_values(column, np.broadcast_to(exact, drawn.shape), dtype)
    filling = new_values(column, column.natural(drawn), dtype).where(column.applies)
    note_rounding(column.name, filling.drawn, survey)
    doubt_far_draws(column.name, filling.drawn, survey.numbers(column.name), survey)
    return filling


def determined_values(column: Column, exact: np.ndarray | None, survey: Survey) -> np.ndarray:
    """Each hole's number or code, from the (hole, column of the design) that complete columns fix.

    It is NaN where they do not.
    """
    if exact is None or np.isnan(exact).any():
        return np.full(column.is_missing.sum(), np.nan)
    if column.levels:  # a logit's prior would leave room for other levels
        dummies = exact.round()
        fits = np.isclose(exact, dummies.clip(0, 1), atol=1e-4).all(1) & (dummies.sum(1) <= 1)
        return np.where(fits, dummies @ np.arange(1, len(column.levels)), np.nan)
    values, is_whole = column.natural(exact[:, 0]), not (survey.numbers(column.name) % 1 > 0).any()
    is_near = is_whole & np.isclose(values, values.round(), rtol=1e-9, atol=1e-6)
    return np.where(is_near, values.round(), values)


def note_rounding(name: str, drawn: np.ndarray, survey: Survey) -> None:
    if (survey.numbers(name) % 1 > 0).any():
        return
    if (drawn % 1 > 0).any():
        survey.log.note(f"{name!r} is observed in whole numbers, but is imputed in fractions.")
    elif pd.api.types.is_integer_dtype(survey.frame[name]):
        survey.log.note(f"{name!r} has an integer type, so its imputed values were rounded.")


def note_extrapolation(name: str, drawn: np.ndarray, seen: np.ndarray, survey: Survey) -> None:
    if beyond := int(((drawn < np.nanmin(seen)) | (drawn > np.nanmax(seen))).sum()):
        survey.log.note(
            f"So as not to flatten the products among its predictors, {beyond:,} imputed values of "
            f'{name!r} lie beyond the observed range. Bounds, or the method "pmm", prevent that.'
        )


def doubt_far_draws(
    name: str, drawn: np.ndarray, seen: np.ndarray, survey: Survey, is_censored: bool = False
) -> None:
    """Warn of draws far outside what was `seen`, which a few rows can then carry into any mean."""
    if not drawn.size:
        return
    least, most = np.nanmin(seen), np.nanmax(seen)
    beyond = np.nan_to_num(np.maximum(drawn - most, least - drawn))
    times = FAR_BEYOND_CODES if is_censored else FAR
    if (far := int((beyond > times * (most - least)).sum())) and most > least:
        survey.log.warn(
            InferenceWarning,
            f"{far:,} imputed values of {name!r} lie far outside the observed range of "
            f"{least:,.6g} to {most:,.6g}, as far as {drawn.flat[beyond.argmax()]:,.6g}. Means "
            'and variances will be too large. Give it bounds, or use the method "pmm".',
        )
