"""Regressions of the imputed outcome on the recipient's variables."""

from dataclasses import replace

import numpy as np

from estimators.covariate_imputation.conditional import Average
from estimators.design import degrees_of_freedom
from estimators.imputation.regression import of_imputed
from surveyjax.data.equations import regression_basis
from surveyjax.data.formulas import Terms
from surveyjax.data.placing import on_all_rows
from surveyjax.data.survey import Survey
from surveyjax.errors import AttenuationWarning, DataError, listing
from surveyjax.jobs.covariate_imputation.fitting import DRAWS
from surveyjax.jobs.covariate_imputation.pairing import Estimand, FittedPair
from surveyjax.log import Report
from surveyjax.results.base import Regression
from surveyjax.results.footers import DONORS


def regress_predicted(
    fitted: FittedPair,
    target: Estimand,
    name: str,
    survey: Survey,
    terms: Terms,
    *,
    is_realised: bool,
    nonpositive: str,
) -> Regression:
    """Least squares on the posterior means, which is the average of that on each draw."""
    forms, predictor = fitted.training.forms, fitted.predictor
    if imputed := [form.name for form in forms if form.name in terms.factors]:
        raise DataError(
            f"{imputed[0]} is imputed, so it cannot be a regressor here. Use impute with "
            "regressors=; or, among outcomes that were imputed together, regress on each of "
            "draws() and combine the fits with sj.pool."
        )
    terms.screen(survey, nonpositive)
    encoded, weights, rows = terms.encode(survey), survey.weights(), survey.domain
    known = {*fitted.training.covariates.sources, *fitted.area}
    if unknown := [column for column in terms.columns if column not in known]:
        survey.log.warn(
            AttenuationWarning,
            f"The imputation did not use {listing(unknown)}, so the coefficient is biased toward "
            "zero and the others may be biased too. If the donor has it, add it to covariates. If "
            "not, this needs a proxy for the outcome, and sj.impute with regressors=.",
        )
    basis, average = regression_basis(encoded, weights, survey), fitted.average(target)
    mean = predictor.expected(target.outcome, average)[rows]
    fit = of_imputed(encoded.matrix @ basis.from_design, mean, weights / len(weights))
    draws = [
        _values(fitted, target, average, own, is_realised)[:, rows] @ fit.by_mean
        for own in predictor.batches(DRAWS)
    ]
    covariance, design = np.atleast_2d(np.cov(np.vstack(draws).T)), survey.fitted_design()
    if not is_realised:
        covariance += design.covariance(np.nan_to_num(on_all_rows(fit.direct, rows)))
    counted = "the households' own errors" if is_realised else "the recipient's design"
    facts = {"Recipient": survey.describe(), "Errors": f"the model's posterior, and {counted}"}
    report = Report.of(f"Regression of {name}, imputed from covariates", facts, survey.log)
    return Regression(
        nobs=len(survey),
        _names=tuple(encoded.names[column] for column in basis.kept),
        _estimates=basis.from_kept @ fit.coefficients,
        _covariance=basis.from_kept @ covariance @ basis.from_kept.T,
        _df=degrees_of_freedom(design, fitted.donor_design),
        _report=replace(report, footer=((DONORS, len(fitted.training.weights)),)),
    )


def _values(
    fitted: FittedPair, target: Estimand, average: Average, numbers: np.ndarray, is_realised: bool
) -> np.ndarray:
    """Draws of the outcome; or of its mean, with any earlier outcomes' noise held still."""
    if is_realised:
        return target.of(fitted.predictor.simulate(target.outcome, numbers, numbers))
    return fitted.predictor.simulate(target.outcome, numbers, 0 * numbers, average)
