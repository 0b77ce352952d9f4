"""Doubts about groups that hold few rows or few clusters."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from estimators.design import SurveyDesign
from estimators.group_units import units_by_group
from surveyjax.data.groups import Key, in_groups, label
from surveyjax.errors import InferenceWarning, listing
from surveyjax.log import Log

SMALL_GROUP = 30
FEW_UNITS = 10


def warn_of_few_rows(keys: Sequence[Key], sizes: Sequence[int] | np.ndarray, log: Log) -> None:
    _warn(keys, np.less(sizes, SMALL_GROUP), f"fewer than {SMALL_GROUP} rows", log)


def warn_of_few_units(
    keys: Sequence[Key], codes: np.ndarray, design: SurveyDesign, log: Log
) -> np.ndarray:
    """Of groups in few clusters, unless they have few rows too. Marks those that lie in one.

    `codes` has each row's place among the `keys`, or −1.
    """
    units = units_by_group(codes, len(keys), design, FEW_UNITS)
    is_doubted = len(keys) == 1 and design.replicates is None and design.given_df is None
    if units.min() < FEW_UNITS and not is_doubted:  # by the design's own checks
        is_large = np.bincount(codes + 1, minlength=len(keys) + 1)[1:] >= SMALL_GROUP
        _warn(keys, is_large & (units < FEW_UNITS), f"fewer than {FEW_UNITS} clusters", log)
    return units == 1


def warn_of_single_units(keys: list[Key], log: Log) -> None:
    if keys:
        log.warn(
            InferenceWarning,
            f"There is only one cluster or row{in_groups(keys)}, which gives no standard error.",
        )


def _warn(keys: Sequence[Key], marked: np.ndarray, fault: str, log: Log) -> None:
    if not marked.any():
        return
    few = listing(list(map(label, compress(keys, marked))))
    log.warn(
        InferenceWarning,
        f"These groups have {fault}, so their intervals are too narrow: {few}."
        if keys[0]
        else f"The sample in use has {fault}, so its intervals are too narrow.",
    )
