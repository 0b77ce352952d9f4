"""Linear, logit and probit regressions on an open survey."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from estimators import regression
from estimators.arrays import PARTS, in_threads
from estimators.regression import Family, RegressionFit, RegressionRows
from estimators.replicates import Replicates
from samplers.devices import takes_gpu_route
from samplers.routes import Routed, batch_size, to_device
from surveyjax.data.binary import require_zero_or_one, separating_terms
from surveyjax.data.equations import regression_basis
from surveyjax.data.formulas import Terms
from surveyjax.data.small_groups import warn_of_few_units
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, InferenceWarning, listing
from surveyjax.log import Log, Report
from surveyjax.results.descriptive.replication import describe_errors, replicated_covariance
from surveyjax.results.descriptive.result import SurveyRegression

METHODS = {"linear": "Least squares", "logit": "Logit", "probit": "Probit"}
LEAST_BLOCK = 128  # rows, below which a product of matrices is slow
COPIES = 8  # of a block's largest array

_losses = Routed(regression.losses, static_argnums=(0, 1))


def regress_survey(
    survey: Survey, outcome: Terms, regressors: Terms, family: Family
) -> SurveyRegression:
    """The regression on the kept rows, for which the terms have been screened."""
    log = survey.log
    label, is_linear = outcome.labels[0], family == "linear"
    values = (
        outcome.encode_variable(survey) if is_linear else 1.0 * require_zero_or_one(survey, outcome)
    )
    if np.ptp(values) == 0:
        raise survey.error(f"{label} is {values[0]:g} in every row, so nothing explains it.")
    encoded, sampling = regressors.encode(survey), survey.full_design()
    if warn_of_few_units([()], np.zeros(len(survey), int), sampling, log).item():
        raise survey.error("the rows in use lie in one cluster, which gives no standard errors.")
    basis = regression_basis(encoded, sampling.weights, survey)
    names, from_basis = [encoded.names[column] for column in basis.kept], basis.from_kept
    problem = RegressionRows(basis.from_design.T @ encoded.matrix.T, values, sampling.weights)

    fit = regression.fit_regression(family, problem)
    if fit.is_flat:
        _refuse_separation(encoded.matrix[:, basis.kept], values, names, label)
    if not fit.converged:
        log.fail("the search for the likelihood's maximum stopped short", "Check for outliers.")
    estimates = from_basis @ fit.coefficients
    if (replicates := sampling.replicates) is None:
        covariance = sampling.covariance(fit.influence(problem) @ from_basis.T)
    else:
        each = _refitted(fit, problem, replicates, from_basis, log)
        cause = "In them a rare category is absent, or predicts the outcome: merge it with another."
        covariance = replicated_covariance(replicates, each, estimates, names, cause, log)
    df = _residual_df(float(sampling.df or 1), len(names), log)
    share = regression.explained_share(fit, problem)
    facts = {
        "Data": survey.describe(refitted=True)
        + ("" if is_linear else f"; {values.sum():,.0f} are 1"),
        "Errors": describe_errors(sampling, df),
        "R²" if is_linear else "McFadden's R²": f"{share:.4f}",
    }
    return SurveyRegression(
        nobs=len(survey),
        family=family,
        rsquared=share,
        _names=tuple(names),
        _estimates=estimates,
        _covariance=covariance,
        _df=df,
        _method=METHODS[family],
        _report=Report.of(f"{family.capitalize()} regression of {label}", facts, log),
    )


def _refuse_separation(
    matrix: np.ndarray, values: np.ndarray, names: Sequence[str], label: str
) -> None:
    if terms := separating_terms(matrix * (2 * values - 1)[:, None], np.array(names)):
        raise DataError(
            f"Separation: {listing(terms)} can predict {label} perfectly in some or all rows, so "
            "the likelihood has no maximum. Remove the term or merge its categories, or give it a "
            "prior with sj.probit(prior_sd=)."
        )


def _refitted(
    fit: RegressionFit,
    problem: RegressionRows,
    replicates: Replicates,
    from_basis: np.ndarray,
    log: Log,
) -> np.ndarray:
    """The coefficients by (replicate, term)."""
    (width, rows), ratios = problem.basis.shape, replicates.factors()
    if ratios.min() < 0:
        log.note(
            f"{np.count_nonzero(ratios < 0):,} replicate weights are negative, and count as zero "
            "in the refits, as in R's svyglm."
        )
    numbers = regression.numbers_per_row(width, replicates.count)
    in_cache = max(regression.BLOCK_CELLS, LEAST_BLOCK * numbers)
    size = batch_size(rows, numbers, copies=COPIES, on_cpu=in_cache)
    if takes_gpu_route() or rows < PARTS * size:
        arrays = to_device((problem, ratios))
        return regression.refit(fit, partial(_losses, fit.family, size, *arrays), from_basis)
    in_parts = partial(regression.losses_in_parts, in_threads, fit.family, size, problem, ratios)
    return regression.refit(fit, in_parts, from_basis)


def _residual_df(design_df: float, coefficients: int, log: Log) -> float:
    """R's: the design's, less one for each coefficient but the first."""
    if (df := design_df + 1 - coefficients) > 0:
        return df
    log.warn(
        InferenceWarning,
        f"The design has {design_df:,.10g} degrees of freedom, too few for a joint test of "
        f"{coefficients:,} coefficients. Intervals and tests of a few use them all, as in Stata.",
    )
    return design_df
