"""The table of corrected means, variances and covariances."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from estimators.two_sample.demand import fit_demand, invert
from estimators.two_sample.moments import (
    corrected_moments,
    noise_of_inverted,
    noise_of_rescaled,
    plain_moments,
)
from estimators.two_sample.prediction import predict, project, rescaled
from estimators.two_sample.stacking import ImputedOutcome
from estimators.two_sample.surveys import Surveys
from surveyjax.data.groups import By, group_columns
from surveyjax.data.survey import Survey
from surveyjax.errors import ComparabilityWarning, listing
from surveyjax.io.write.summary import noted
from surveyjax.jobs.two_sample.wording import describe_attenuation
from surveyjax.results.base import critical_value
from surveyjax.results.inequality import find_groups

if TYPE_CHECKING:
    from surveyjax.jobs.two_sample.result import TwoSampleRegression

PREMISES = (
    "The variance is that of the rescaled series less its noise, which is taken to be as large "
    "as in the donor in every group. A gap in the proxies between surveys, or between groups with "
    "the same controls, is read as a gap in the outcome."
)


def moments_table(fit: "TwoSampleRegression", sample: Survey, by: By, alpha: float) -> pd.DataFrame:
    arrays, others, log = fit._arrays, fit._regressors[fit._order], sample.log
    critical, groups = critical_value(alpha, fit._df), find_groups(sample, by)
    places = np.argsort(fit._order)[sample.domain]
    imputed, noise = _unbiased_series(arrays, fit.method)
    covariances = [f"cov({name})" for name in fit.regressors]
    rows: dict[tuple[Any, ...], list[float]] = {}
    negative = []
    for key, members in groups.items():
        shares = np.zeros(len(others))
        shares[places[members]] = arrays.recipient.weights[places[members]]
        shares /= shares.sum()
        values, covariance = corrected_moments(imputed, noise, others, shares).contrast(arrays)
        errors, plain = (
            np.sqrt(np.diag(covariance)),
            shares @ plain_moments(fit._imputed, others, shares),
        )
        figures = np.column_stack(
            [values, errors, values - critical * errors, values + critical * errors, plain]
        )
        sd = np.sqrt(figures[1].clip(0))
        if values[1] > 0:
            sd[1] = errors[1] / (2 * sd[0])
        else:
            sd[:4] = np.nan
            negative.append(" ".join(map(str, key)) or "the whole sample")
        names = ["mean", "variance", "sd", *covariances]
        for name, row in zip(names, np.insert(figures, 2, sd, axis=0), strict=True):
            rows[(*key, name)] = list(row)
    if negative:
        log.warn(
            ComparabilityWarning,
            f"The corrected variance is not positive for {listing(negative)}: the proxies vary "
            "less there than the donor's noise alone would make them.",
        )
    index = pd.MultiIndex.from_tuples(rows, names=[*group_columns(by), "statistic"])
    table = pd.DataFrame(
        list(rows.values()),
        index if index.nlevels > 1 else index.get_level_values(0),
        ["estimate", "se", "lower", "upper", "uncorrected"],
    )
    corrected = describe_attenuation(fit.method, fit._strength["r_squared"])
    inherited = [doubt for doubt in fit._report.warnings if doubt != corrected]
    lost = [f"Rows dropped: {count:,} ({reason})." for reason, count in log.dropped.items()]
    doubts = [f"Warning: {doubt}" for doubt in (*inherited, *log.warnings)]
    return noted(table, [f"Moments of {fit.outcome}. {PREMISES}", *doubts, *lost])


def _unbiased_series(
    arrays: Surveys, method: str
) -> tuple[list[ImputedOutcome], list[ImputedOutcome]]:
    """BPP's series or else RRP's, and the variance of its noise, by group."""
    imputed, noise = [], []
    for group, design in arrays.each_group():
        weights = design.weights
        if method == "bpp":
            demand = fit_demand(group, weights)
            imputed.append(invert(demand, group.recipient))
            noise.append(noise_of_inverted(demand, group, weights))
        else:
            first = project(group, weights)
            imputed.append(predict(first, rescaled(first)))
            noise.append(noise_of_rescaled(first))
    return imputed, noise
