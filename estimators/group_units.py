"""How many of a survey's sampled units hold the rows of each group."""

import numpy as np

from estimators.design import SurveyDesign
from estimators.replicates import PROBE_ROWS

PROBE = 100  # rows for each group, which as a rule show that it has enough units
DIGITS = 8


def units_by_group(codes: np.ndarray, count: int, design: SurveyDesign, enough: int) -> np.ndarray:
    """Each group's units, counted as far as `enough`. A row whose code is −1 is in no group.

    Under replicate weights, rows that every replicate raises or lowers alike are one unit.
    """

    def among(rows: np.ndarray) -> np.ndarray:
        units = np.unique(_units(design, rows), return_inverse=True)[1]
        return np.bincount(np.unique(units * count + codes[rows]) % count, minlength=count)

    probe = np.arange(0, len(codes), max(len(codes) // (PROBE * count), 1))
    found = among(probe[codes[probe] >= 0])
    if len(probe) < len(codes) and (few := found < enough).any():
        found[few] = among(np.flatnonzero(np.append(few, False)[codes]))[few]
    return found.clip(max=enough)


def _units(design: SurveyDesign, rows: np.ndarray) -> np.ndarray:
    """A number for each row, which only the rows of its unit share."""
    if (replicates := design.replicates) is None:
        return design.unit_codes[rows]
    mixture = np.random.default_rng(0).random(replicates.count)
    blocks = np.split(rows, range(PROBE_ROWS, len(rows), PROBE_ROWS))
    return np.concatenate([mixture @ replicates.ratios[:, own] for own in blocks]).round(DIGITS)
