"""Whether groups differ in ways that the imputation model cannot reproduce.

The outcome's equation has only the given controls, regressors and `spread_by`. Any other
difference between groups, in mean or in spread, reaches the draws only in part. The donor cannot
show this for groups that only the recipient has, or that differ only there.
"""

from itertools import compress

import numpy as np

from estimators.design import SurveyDesign
from estimators.imputation.group_check import differ_from_zero, surprise_moments
from surveyjax.data.groups import Key
from surveyjax.errors import AttenuationWarning, listing
from surveyjax.jobs.imputation.group_models import Fitted, models_of
from surveyjax.log import Log
from surveyjax.results.base import critical_value

FALSE_ALARM_RATE = 0.001
LEAST_UNITS = 100  # squared residuals are skewed, so smaller groups raise false alarms
REMEDIES = {
    "mean": "Add the grouping to controls or regressors and impute again.",
    "spread": "Name the grouping in spread_by, or in by, and impute again.",
}


def warn_of_shrunken_differences(
    fitted: Fitted,
    groups: dict[Key, tuple[np.ndarray, np.ndarray]],
    design: SurveyDesign,
    log: Log,
) -> None:
    """`groups` holds each group's positions among the imputed rows, and their weights."""
    moments = np.empty((len(fitted.recipient.mean), len(REMEDIES)))
    for _, own, _, rows in models_of(fitted):
        outcome, layout = own.recipient, own.layouts.recipient
        moments[rows] = surprise_moments(
            own.model, own.mode, layout, outcome.mean, outcome.conditional_sd
        )
    alpha = FALSE_ALARM_RATE / (2 * len(groups))
    outliers: dict[str, list[str]] = {moment: [] for moment in REMEDIES}
    for key, (members, weights) in groups.items():
        in_group = design.take(members).with_weights(weights)
        if in_group.units_in_use >= LEAST_UNITS:
            critical = float(critical_value(alpha, None if design.is_plain else in_group.df))
            for moment in compress(
                REMEDIES, differ_from_zero(moments[members], in_group, critical)
            ):
                outliers[moment].append(" ".join(map(str, key)))
    for moment, names in outliers.items():
        if names:
            log.warn(
                AttenuationWarning,
                f"The proxies' {moment} differs between these groups by more than the model "
                f"explains (in {listing(names)}), so the differences in {moment} shown are too "
                f"small. {REMEDIES[moment]}",
            )
