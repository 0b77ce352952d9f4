"""The rows under a fit's estimates in a table: its sizes, its first stage and its tests."""

from collections.abc import Mapping, Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from surveyjax.io.write.grid import Cell
from surveyjax.io.write.summary import figure

Footer = dict[str, float | str]  # by the row's label

ABSORBED, ROWS, DONORS = "Absorbed effects", "Observations", "Donor observations"
R_SQUARED, F = "First-stage partial R²", "First-stage F"
CHI2, DF, P = "Overidentification χ²", "Overidentification df", "Overidentification p"
TEST = "Overidentification test"  # its name, which goes into a note
UNPOOLED = "none, since tests are not pooled over implicates"
MIXED = "Has parameters besides coefficients"  # a mark, which is not shown either
COUNTS = (ROWS, DONORS, "Households")
ORDER = (ABSORBED, *COUNTS, "", R_SQUARED, F, CHI2, DF, P)
STRENGTHS = {
    "r_squared": R_SQUARED,
    "f": F,
    "shared_instruments_f": F,
    "outcome_instruments_f": f"{F}, outcome's instruments",
    "regressor_instruments_f": f"{F}, regressors' instruments",
}
OVER_GROUPS = {"r_squared": ", mean of groups", "f": ", least of groups"}


def of_two_surveys(
    donors: int, strength: Mapping[str, float], tests: pd.DataFrame, is_grouped: bool = False
) -> Footer:
    """From a fit's `first_stage` and `exclusion`."""
    stages = {
        STRENGTHS[name] + OVER_GROUPS.get(name, "") * is_grouped: float(value)
        for name, value in strength.items()
        if name in STRENGTHS
    }
    # Sargan's is listed beside Hansen's, which alone is robust.
    robust = tests[[not str(name).startswith("Sargan") for name in tests.index]]
    if robust.empty:
        return {DONORS: donors, **stages}
    name = robust["p"].idxmin()
    among = f", which has the least p of {len(robust)} tests" if len(robust) > 1 else ""
    return {DONORS: donors, **stages, **of_test(f"{name}{among}", *robust.loc[name])}


def of_test(name: str, chi2: float, df: float, p: float) -> Footer:
    """Empty if the test could not be made."""
    return {} if np.isnan(chi2) else {CHI2: float(chi2), DF: int(df), P: float(p), TEST: name}


def over_implicates(footers: Sequence[Footer]) -> Footer:
    """The least of each count and the mean of each statistic. Tests do not pool, and are left."""
    pooled: Footer = {}
    for label, first in footers[0].items():
        values: list = [footer[label] for footer in footers if label in footer]
        if label not in (CHI2, DF, P, TEST):
            pooled[label] = float(np.mean(values)) if isinstance(first, float) else min(values)
    return pooled | ({TEST: UNPOOLED} if TEST in footers[0] else {})


def labels_in(footers: Mapping[str, Footer]) -> tuple[str, ...]:
    """The rows that any of the columns has, in the usual order."""

    def place(label: str) -> int:
        return ORDER.index(max(filter(label.startswith, ORDER), key=len))

    labels = dict.fromkeys(label for footer in footers.values() for label in footer)
    return tuple(sorted((label for label in labels if label not in (TEST, MIXED)), key=place))


def cell(label: str, value: object) -> Cell:
    if value is None or isinstance(value, bool | np.bool_):
        return Cell("" if value is None else "yes" if value else "no")
    if isinstance(value, Integral):
        return figure(value, pattern="{:,}" if label.startswith(COUNTS) else None)
    if label in (CHI2, P) or label.startswith(F) or "R²" in label:
        return figure(value, 1 if label.startswith(F) else 2 if label == CHI2 else 3)
    return figure(value)


def name_tests(footers: Mapping[str, Footer]) -> list[str]:
    """The note that says which test each column reports, if any does."""
    columns: dict[object, list[str]] = {}
    for title, footer in footers.items():
        if TEST in footer:
            columns.setdefault(footer[TEST], []).append(title)
    named = [
        f"{name} ({', '.join(titles)})" if len(columns) > 1 else str(name)
        for name, titles in columns.items()
    ]
    return [f"{TEST}: {'; '.join(named)}."] if named else []
