"""Whether groups differ in ways that the imputation model cannot reproduce.

The outcome's equation has one variance, and only the given controls and regressors. Any other
difference between groups, in mean or in spread, reaches the draws only in part.
"""

from typing import Any

import numpy as np

from estimators.sandwich import Clusters, sandwich
from jaxmodels.imputation.models import PaperModel
from surveyjax.imputation.stacking import FittedModel
from surveyjax.results.base import critical_value
from surveyjax.trouble import AttenuationWarning, Log, listing

FALSE_ALARM_RATE = 0.001
LEAST_UNITS = 100  # squared residuals are skewed, so smaller groups raise false alarms
REMEDIES = {
    "mean": "Add the grouping to controls or regressors and impute again.",
    "spread": "To compare spreads in full, impute each group on its own.",
}


def warn_of_shrunken_differences(
    fitted: FittedModel,
    groups: dict[Any, tuple[np.ndarray, np.ndarray]],
    clusters: Clusters | None,
    log: Log,
) -> None:
    """`groups` holds each group's positions among the imputed rows, and their weights."""
    surprises = _surprises(fitted)
    moments = np.column_stack([surprises, np.where(surprises == 0, 0.0, surprises**2 - 1)])
    critical = critical_value(FALSE_ALARM_RATE / (2 * len(groups)))
    outliers: dict[str, list[str]] = {moment: [] for moment in REMEDIES}
    for key, (members, weights) in groups.items():
        own = Clusters(clusters.codes[members], clusters.count) if clusters else None
        if (len(np.unique(own.codes)) if own else len(members)) < LEAST_UNITS:
            continue
        terms = weights[:, None] * moments[members]
        errors = np.sqrt(np.diag(sandwich(terms, own)))
        for moment, total, error in zip(REMEDIES, terms.sum(axis=0), errors, strict=True):
            if abs(total) > critical * error:
                outliers[moment].append(" ".join(map(str, key)))
    for moment, names in outliers.items():
        if names:
            log.warn(
                AttenuationWarning,
                f"The proxies' {moment} differs between these groups by more than the model "
                f"explains (in {listing(names)}), so the differences in {moment} shown are too "
                f"small. {REMEDIES[moment]}",
            )


def _surprises(fitted: FittedModel) -> np.ndarray:
    """What the proxies added to each row's prior mean, scaled; zero in rows without a proxy."""
    rows, mean = fitted.recipient.rows, fitted.recipient.mean
    width = 1 if isinstance(fitted.model, PaperModel) else -rows.observed.shape[1]
    design = rows.values[:, :width]
    surprises = mean - design @ ((rows.weights * mean) @ design / len(mean))
    squares = np.bincount(rows.pattern, rows.weights * surprises**2)
    scales = np.sqrt(squares / np.bincount(rows.pattern, rows.weights))
    return surprises / np.where(rows.observed.any(axis=1), scales, np.inf)[rows.pattern]
