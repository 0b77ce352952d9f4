"""The covariance of estimates that were computed on each replicate, and words for the errors."""

from collections.abc import Sequence

import numpy as np

from estimators.design import SurveyDesign
from estimators.replicates import Replicates
from estimators.sandwich import sandwich
from surveyjax.errors import InferenceWarning, listing
from surveyjax.log import Log


def replicated_covariance(
    replicates: Replicates,
    each: np.ndarray,
    full: np.ndarray,
    names: Sequence[str],
    cause: str,
    log: Log,
) -> np.ndarray:
    """From the estimates in `each` replicate, which are not finite where `cause` says why."""
    if (lost := ~np.isfinite(each)).any():
        affected = [name for name, own in zip(names, lost.T, strict=True) if own.any()]
        log.warn(
            InferenceWarning,
            f"{lost.any(axis=1).sum()} of the {replicates.count} replicates give no estimate of "
            f"{listing(affected)}, and are left out of those errors, which are then too small. "
            f"{cause}",
        )
    covariance = sandwich(replicates.deviations(replicates.filled(each, full), full))
    return without_errors(covariance, lost.all(axis=0))


def without_errors(covariance: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """The covariance, empty for the estimates that a mask marks, where zero would mislead."""
    return np.where(unknown | unknown[:, None], np.nan, covariance) if unknown.any() else covariance


def describe_errors(design: SurveyDesign, df: float) -> str:
    method = "linearised (sandwich)"
    if design.replicates is not None:
        method = f"from estimates on each of {design.replicates.count} replicates"
    return f"{method}; {df:,.10g} degrees of freedom"
