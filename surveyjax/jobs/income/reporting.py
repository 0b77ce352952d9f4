"""The tables and words that describe a fitted income process."""

import numpy as np
import pandas as pd

from estimators.design import df_unless_plain, fewest
from estimators.income.moment_table import years_of
from estimators.income.parameters import ProcessParameters
from estimators.income.problem import IncomeProblem, Misfit
from estimators.income.quasidifferences import GridEstimate
from estimators.minimum_distance import DistanceEstimate
from estimators.sandwich import Wald
from estimators.search import Minima
from surveyjax.io.names import listed
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.income.data import PanelColumns
from surveyjax.jobs.income.moment_tables import as_table
from surveyjax.jobs.income.options import LIKELIHOODS, FitRequest
from surveyjax.jobs.income.specification import LASTING
from surveyjax.log import Log
from surveyjax.results.base import critical_value

METHODS = {
    "qml": "quasi-maximum likelihood",
    "levels": "minimum distance in levels",
    "differences": "minimum distance in differences",
    "quasidifferences": "minimum distance in quasidifferences",
    "bayes": "posterior with normal shocks",
}
MERGED = 0.5  # the sum's error, as a share of the smaller of its parts' errors


def tabulate(
    problem: IncomeProblem,
    estimate: DistanceEstimate,
    misfit: Misfit,
    grid: GridEstimate | None,
    draws: np.ndarray | None,
    donor_df: float | None,
    log: Log,
) -> tuple[dict[str, pd.DataFrame], str]:
    """The result's tables by name, and the test of fit in words."""
    parameters, (moments, implied, test, _) = problem.parameters, misfit
    errors = np.sqrt(np.diag(moments.covariance).clip(0))
    matched = problem.table._replace(moments=moments, entries=())
    df = df_unless_plain(problem.design)
    tested, verdict = describe_test(test, len(implied), problem.units, df)
    if donor_df is not None:
        df = fewest(problem.df, donor_df)
    frames = {
        "moments": as_table(problem.source),
        "fitted": as_table(matched, se=errors, fitted=implied),
        "overidentification": tested,
        "variances": _variances(parameters, estimate, draws, df),
        "combined": _combined(parameters, estimate, draws, df, log),
    }
    if grid is not None:
        frames["profile"] = _along_grid(grid.profile, parameters.names)
        frames["minima"] = _along_grid(grid.minima, parameters.names)
    return frames, verdict


def describe_test(
    test: Wald | None, moments: int, units: float, design_df: float | None
) -> tuple[pd.DataFrame, str]:
    """The overidentification test as a table and in words."""
    if moments >= units:  # their covariance is singular, which rounding may hide
        test = None
    statistic, df, p = [np.nan] * 3 if test is None else test.figures(design_df).values()
    adjusted = "" if design_df is None else "adjusted "
    words = f"chi-squared {statistic:,.1f} on {df:,} degrees of freedom, {adjusted}p = {p:.3f}"
    if test is None:
        words = "none: no moments are spare, or their covariance is singular"
    elif moments**1.5 > units:
        words += " (it rejects too often with so many moments for each sampled unit)"
    return pd.DataFrame(np.array([[statistic, df, p]]), columns=["statistic", "df", "p"]), words


def describe_objective(objective: float, moments: int, weighting: str) -> str:
    return f"{format_number(objective)}, over {moments:,} moments with {weighting} weights"


def describe(
    request: FitRequest,
    columns: PanelColumns,
    problem: IncomeProblem,
    estimate: DistanceEstimate,
    combined: pd.DataFrame,
) -> tuple[str, dict[str, str]]:
    """The summary's title and facts."""
    table, observed, inference = problem.table, problem.observed, request.inference
    title, years = "Income process", years_of(table.series)
    if request.spec.consumption:
        title = "Consumption insurance"
    elif observed is not None:
        title += f" of {columns.variables['income']}"
    period = f"{years[0]}-{years[-1]}"
    facts = {"Model": request.spec.describe(), "Sample": f"a table of moments, {period}"}
    if observed is not None:
        facts["Sample"] = (
            f"{problem.households:,} households, {observed.rows:,} rows, {len(years)} waves "
            f"in {period}"
            + (f", {len(table.entries)} cohorts" if table.entries else "")
            + (f", weighted by {columns.design.weights}" if columns.design.weights else "")
        )
        facts["First stage"] = "year effects"
        if columns.controls:
            terms = " + ".join(listed(columns.controls))
            facts["First stage"] += f" and {terms}, {columns.first_stage}"
    if request.method not in LIKELIHOODS:
        moments = len(table.first)
        facts["Objective"] = describe_objective(estimate.objective, moments, inference.weighting)
    if request.method != "bayes":
        facts["Errors"] = inference.describe(columns.design) if observed else "sandwich"
    if estimate.responses is not None and len(estimate.responses):
        names = problem.parameters.names
        place = next(place for place, name in enumerate(names) if name.startswith("phi"))
        share = (estimate.responses[:, place] ** 2).sum() / estimate.covariance[place, place]
        facts["Errors"] += (
            f", plus the imputation's ({share:.0%} of the variance of {names[place]})"
        )
    if len(combined):
        value, error = map(format_number, combined.to_numpy()[0, :2])
        facts["Fixed + initial"] = f"variance {value} ({error})"
    return f"{title}: {METHODS[request.method]}", facts


def _along_grid(minima: Minima, names: tuple[str, ...]) -> pd.DataFrame:
    values = np.insert(minima.points, 1, minima.values, axis=1)
    return pd.DataFrame(values, columns=[names[0], "objective", *names[1:]])


def _sums(
    weights: np.ndarray, estimate: DistanceEstimate, draws: np.ndarray | None, df: float | None
) -> dict[str, np.ndarray]:
    """Weighted sums of the parameters, with errors and 95% intervals."""
    values, unknown = weights @ estimate.point, np.isnan(np.diag(estimate.covariance))
    variances = np.einsum("ki,ij,kj->k", weights, np.nan_to_num(estimate.covariance), weights)
    errors = np.where(weights @ unknown > 0, np.nan, np.sqrt(variances.clip(0)))
    lower, upper = values + np.outer([-1, 1], critical_value(0.05, df) * errors)
    if draws is not None:
        lower, upper = np.quantile(draws @ weights.T, [0.025, 0.975], axis=0)
    return {"estimate": values, "se": errors, "lower": lower, "upper": upper}


def _variances(
    parameters: ProcessParameters,
    estimate: DistanceEstimate,
    draws: np.ndarray | None,
    df: float | None,
) -> pd.DataFrame:
    rows = {(name, year): row for name, x in parameters.yearly.items() for year, row in x.items()}
    names, years = zip(*rows, strict=True)
    sums = _sums(np.array(list(rows.values())), estimate, draws, df)
    return pd.DataFrame({"variance": names, "year": years, **sums})


def _combined(
    parameters: ProcessParameters,
    estimate: DistanceEstimate,
    draws: np.ndarray | None,
    df: float | None,
    log: Log,
) -> pd.DataFrame:
    """The sum of the fixed and initial variances; empty where the series do not reveal it."""
    parts = np.isin(parameters.names, ["var_fixed", "var_initial"])
    weights = 1.0 * (parts | np.isin(parameters.names, LASTING))
    total = _sums(weights[None], estimate, draws, df)
    table = pd.DataFrame(total, [LASTING])
    reason = "z keeps its initial value for ever, just as the fixed effect does"
    if LASTING in parameters.names:
        log.note(f"In a random walk {reason}, so only the sum of their variances is identified.")
    elif parts.sum() < 2:
        return table.iloc[:0]
    elif not total["se"][0] > MERGED * np.sqrt(np.diag(estimate.covariance)[parts].min()):
        log.note(
            f"As rho nears 1, {reason}, so the data can hardly tell var_fixed from var_initial. "
            f"Report their sum, {format_number(total['estimate'][0])}."
        )
    return table
