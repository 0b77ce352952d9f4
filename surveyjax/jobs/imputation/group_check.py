"""Whether groups differ in ways that the imputation model cannot reproduce.

The outcome's equation has only the given controls, regressors and `spread_by`. Any other
difference between groups, in mean or in spread, reaches the draws only in part.
"""

from typing import Any

import numpy as np

from estimators.sandwich import Clusters, sandwich
from jaxmodels.imputation.models import PaperModel
from surveyjax.errors import AttenuationWarning, listing
from surveyjax.jobs.imputation.standard_errors import FittedImputation
from surveyjax.log import Log
from surveyjax.results.base import critical_value

FALSE_ALARM_RATE = 0.001
LEAST_UNITS = 100  # squared residuals are skewed, so smaller groups raise false alarms
REMEDIES = {
    "mean": "Add the grouping to controls or regressors and impute again.",
    "spread": "Name the grouping in spread_by and impute again.",
}


def warn_of_shrunken_differences(
    fitted: FittedImputation,
    groups: dict[Any, tuple[np.ndarray, np.ndarray]],
    clusters: Clusters | None,
    log: Log,
) -> None:
    """`groups` holds each group's positions among the imputed rows, and their weights."""
    moments = _moments(fitted)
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


def _moments(fitted: FittedImputation) -> np.ndarray:
    """By row, two numbers whose mean is zero in any group if the model holds.

    They are what the measures added to the prior mean, and the outcome's expected square about
    that mean, relative to its prior variance, less one.
    """
    latent, waves = fitted.recipient, fitted.layouts[1].waves
    rows, mode = latent.rows, fitted.mode
    width = 1 if isinstance(fitted.model, PaperModel) else -rows.observed.shape[1]
    design = rows.values[:, :width]
    surprises = latent.mean - design @ ((rows.weights * latent.mean) @ design / len(design))
    squares = surprises**2 + latent.conditional_sd**2
    if rows.traits.spread is not None:
        squares /= np.exp(2 * mode["shift_recipient"] @ rows.traits.spread)[rows.pattern]
    if waves is not None and "log_step" in mode:
        elapsed = waves.year - waves.year[waves.first_rows][waves.household]
        squares /= 1 + np.exp(2 * mode["log_step"]) * elapsed
    moments = np.column_stack([surprises, squares / np.average(squares, weights=rows.weights) - 1])
    return moments * rows.observed.any(axis=1)[rows.pattern, None]
