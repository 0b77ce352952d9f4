"""The tables and words that describe a fitted income process."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from estimators.minimum_distance import DistanceEstimate
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.income.moment_tables import MomentTable
from surveyjax.jobs.income.observed import Observed
from surveyjax.jobs.income.specification import LASTING, Parameters
from surveyjax.log import Log
from surveyjax.results.base import critical_value

if TYPE_CHECKING:
    from surveyjax.jobs.income.fitting import FitRequest

METHODS = {
    "qml": "quasi-maximum likelihood",
    "levels": "minimum distance in levels",
    "differences": "minimum distance in differences",
    "quasidifferences": "minimum distance in quasidifferences",
    "bayes": "posterior with normal shocks",
}
MERGED = 0.5  # the sum's error, as a share of the smaller of its parts' errors


def _sums(
    weights: np.ndarray, estimate: DistanceEstimate, draws: np.ndarray | None
) -> pd.DataFrame:
    """Weighted sums of the parameters, with errors and 95% intervals."""
    values, unknown = weights @ estimate.point, np.isnan(np.diag(estimate.covariance))
    variances = np.einsum("ki,ij,kj->k", weights, np.nan_to_num(estimate.covariance), weights)
    errors = np.where(weights @ unknown > 0, np.nan, np.sqrt(variances.clip(0)))
    lower, upper = values + np.outer([-1, 1], critical_value(0.05) * errors)
    if draws is not None:
        lower, upper = np.quantile(draws @ weights.T, [0.025, 0.975], axis=0)
    return pd.DataFrame({"estimate": values, "se": errors, "lower": lower, "upper": upper})


def variance_table(
    parameters: Parameters, estimate: DistanceEstimate, draws: np.ndarray | None
) -> pd.DataFrame:
    rows = {(name, year): row for name, x in parameters.yearly.items() for year, row in x.items()}
    labels = pd.DataFrame(list(rows), columns=["variance", "year"])
    return labels.join(_sums(np.array(list(rows.values())), estimate, draws))


def combined_table(
    parameters: Parameters, estimate: DistanceEstimate, draws: np.ndarray | None, log: Log
) -> pd.DataFrame:
    """The sum of the fixed and initial variances; empty where the series do not reveal it."""
    parts = np.isin(parameters.names, ["var_fixed", "var_initial"])
    weights = 1.0 * (parts | np.isin(parameters.names, LASTING))
    table = _sums(weights[None], estimate, draws).set_axis([LASTING])
    reason = "z keeps its initial value for ever, just as the fixed effect does"
    if LASTING in parameters.names:
        log.note(f"In a random walk {reason}, so only the sum of their variances is identified.")
    elif parts.sum() < 2:
        return table.iloc[:0]
    elif not table["se"].iloc[0] > MERGED * np.sqrt(np.diag(estimate.covariance)[parts].min()):
        log.note(
            f"As rho nears 1, {reason}, so the data can hardly tell var_fixed from var_initial. "
            f"Report their sum, {format_number(table['estimate'].iloc[0])}."
        )
    return table


def describe(
    request: "FitRequest",
    table: MomentTable,
    observed: Observed | None,
    names: tuple[str, ...],
    estimate: DistanceEstimate,
    combined: pd.DataFrame,
) -> tuple[str, dict[str, str]]:
    """The summary's title and facts."""
    columns, method = request.columns, request.method
    title = "Consumption insurance" if request.spec.consumption else "Income process"
    years = [year for series in table.series for year in (series.year - series.span, series.year)]
    sample = f"a table of moments, {min(years)}-{max(years)}"
    facts = {"Model": request.spec.describe(), "Sample": sample}
    if observed is not None:
        title += f" of {columns.variables['income']}" * (not request.spec.consumption)
        facts["Sample"] = (
            f"{len(observed.values):,} households, {observed.rows:,} rows, {len(set(years))} waves "
            f"in {min(years)}-{max(years)}"
            + (f", {len(table.entries)} cohorts" if table.entries else "")
            + (f", weighted by {columns.weights}" if columns.weights else "")
        )
        facts["First stage"] = "year effects"
        if columns.controls:
            terms = (
                columns.controls
                if isinstance(columns.controls, str)
                else " + ".join(columns.controls)
            )
            facts["First stage"] += f" and {terms}, {columns.first_stage}"
    if method not in ("qml", "bayes"):
        facts["Objective"] = (
            f"{format_number(estimate.objective)}, over {len(table.first):,} moments with "
            f"{request.inference.weighting} weights"
        )
    if method != "bayes":
        facts["Errors"] = request.inference.describe(columns.cluster) if observed else "sandwich"
    if estimate.responses is not None and len(estimate.responses):
        place = names.index("phi")
        share = (estimate.responses[:, place] ** 2).sum() / estimate.covariance[place, place]
        facts["Errors"] += f", plus the imputation's ({share:.0%} of the variance of phi)"
    if len(combined):
        value, error = map(format_number, combined.iloc[0][["estimate", "se"]])
        facts["Fixed + initial"] = f"variance {value} ({error})"
    return f"{title}: {METHODS[method]}", facts
