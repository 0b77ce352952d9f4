"""A regression on each completed data set."""

from dataclasses import replace
from functools import partial

import numpy as np

from estimators import regression
from estimators.design import SurveyDesign
from estimators.least_squares import least_squares
from estimators.regression import Family
from estimators.replicates import Replicates
from surveyjax.data.design import Design
from surveyjax.data.equations import regression_basis, split_formula
from surveyjax.data.formulas import Terms
from surveyjax.data.subpopulation import restrict
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, InferenceWarning
from surveyjax.io.names import match_name
from surveyjax.jobs.multiple_imputation.attenuation import warn_of_attenuation
from surveyjax.jobs.multiple_imputation.completed import Completed
from surveyjax.log import Log, Report
from surveyjax.results.descriptive.regression import regress_survey
from surveyjax.results.estimates import Estimates
from surveyjax.results.implicate_reports import for_each, merged_log
from surveyjax.results.pooling import read_fit


def regress_each(
    completed: Completed,
    formula: str,
    *,
    family: Family,
    design: Design,
    subpopulation: str | None,
    robust: bool,
    nonpositive: str,
    before: Log,
) -> tuple[list[Estimates], Log]:
    """The terms are learnt on the first data set, so a coefficient means the same in all."""
    outcome, regressors = split_formula(formula)
    lost, among = np.zeros((2, len(completed.frame)), bool)
    of_design = design.columns_in(completed.frame)
    design_varies = any(match_name(name, completed.fillings) for name in of_design)
    last: dict[bytes, tuple[SurveyDesign, Log]] = {}

    def sampling(survey: Survey) -> SurveyDesign:
        """That of the table before, if it had the same rows, with what was said of it."""
        log, rows = survey.log, survey.kept.tobytes()
        if design_varies or rows not in last:
            last.clear()
            survey.log = Log()
            last[rows], survey.log = (survey.design(), survey.log), log
        found, said = last[rows]
        log.notes += said.notes
        log.warnings += said.warnings
        return found

    def run(imputation: int) -> tuple[Estimates, Report]:
        survey = completed.survey(imputation, design, Log())
        survey.drop_by_design()
        restrict(survey, subpopulation)
        survey.drop_empty((*outcome.columns, *regressors.columns))
        members = survey.kept
        for terms in (outcome, regressors):
            terms.screen(survey, nonpositive)
        lost[members & ~survey.kept], among[survey.kept] = True, True
        if (differs := lost & among).any():
            raise DataError(
                f"Imputations 1 and {imputation + 1} differ in whether the formula can be computed "
                f"in {survey.where(differs)}, so they cannot be pooled. Impute with transforms= or "
                "bounds=, so that imputed values stay positive, or if zeros are real, leave them "
                'out with a condition such as subpopulation="wage > 0".'
            )
        if family == "linear":
            fit = _fit(survey, sampling(survey), outcome, regressors, robust, survey.log)
        else:
            fit = read_fit(regress_survey(survey, outcome, regressors, family), "The fit")
        return replace(fit, warnings=(), dropped=(), failure=None), Report.of("", {}, survey.log)

    fits, reports = zip(*for_each(completed.labels, run), strict=True)
    log = merged_log(reports, completed.labels, before)
    warn_of_attenuation(completed, outcome, regressors, log)
    return list(fits), log


def _fit(
    survey: Survey,
    sampling: SurveyDesign,
    outcome: Terms,
    regressors: Terms,
    robust: bool,
    log: Log,
) -> Estimates:
    response, design = outcome.encode_variable(survey), regressors.encode(survey)
    weights = sampling.weights
    basis = regression_basis(design, weights, survey)
    rows, size = len(survey), len(basis.kept)
    matrix = design.matrix @ basis.from_design
    fit = least_squares(matrix, response, weights)
    problem, replicates = (
        regression.RegressionRows(matrix.T, response, weights),
        sampling.replicates,
    )
    if replicates is not None and (refits := _refits(problem, replicates, log)) is not None:
        deviations = replicates.deviations(refits, fit.coefficients)
        covariance = deviations.T @ deviations
    elif robust:
        covariance = sampling.covariance(fit.influence(matrix, weights), fitted=size)
    else:
        covariance = fit.bread * np.sum(fit.residuals**2) / (rows - size)
    return Estimates(
        tuple(design.names[column] for column in basis.kept),
        basis.from_kept @ fit.coefficients,
        basis.from_kept @ covariance @ basis.from_kept.T,
        df=sampling.df or rows - size,
        nobs=rows,
    )


def _refits(
    problem: regression.RegressionRows, replicates: Replicates, log: Log
) -> np.ndarray | None:
    """The coefficients by replicate; None if some replicate has none."""
    numbers = regression.numbers_per_row(len(problem.basis), replicates.count)
    size = max(regression.BLOCK_CELLS // numbers, 128)
    losses = partial(regression.losses, "linear", size, problem, replicates.factors())
    fit = regression.fit_regression("linear", problem)
    refits = regression.refit(fit, losses, np.eye(len(problem.basis)))
    if np.isfinite(refits).all():
        return refits
    log.warn_once(
        InferenceWarning,
        "In some replicates a rare category is absent, so the replicate weights were applied to "
        "each row's influence. That category's error may be too small: merge it with another.",
    )
    return None
