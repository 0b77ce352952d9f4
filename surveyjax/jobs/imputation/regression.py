"""Regressions of the imputed outcome on the recipient's variables, and the reverse."""

import numpy as np

from estimators.basis import find_basis
from estimators.design import degrees_of_freedom
from jaxmodels.imputation.models import PaperModel
from surveyjax.data.equations import regression_basis, split_at_tilde
from surveyjax.data.formulas import DesignMatrix, Formulas, Terms
from surveyjax.data.survey import Survey
from surveyjax.errors import AttenuationWarning, DataError, listing
from surveyjax.jobs.imputation.standard_errors import FittedImputation
from surveyjax.log import Log
from surveyjax.results.base import Regression, Report

# Coefficients; by row, their own influence and their derivatives by the conditional mean and SD.
Solution = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]


def regress_imputed(
    fitted: FittedImputation,
    analysis: Survey,
    formula: Formulas,
    *,
    outcome: str,
    regressors: tuple[str, ...],
    nonpositive: str,
    failure: str | None,
) -> Regression:
    """Least squares on cross-products that are averaged over all draws, in closed form."""
    sample, log = analysis, analysis.log
    dependent, terms = _sides(formula, outcome, regressors)
    for each in filter(None, (dependent, terms)):
        each.screen(sample, nonpositive)
    design, names = terms.encode(sample)
    weights, rows = analysis.weights(), analysis.domain
    _warn_of_attenuation(fitted, design, names, rows, log)
    response = fitted.recipient.mean[rows]
    if dependent is not None:
        design, names = np.column_stack([design, response]), (*names, outcome)
        response = dependent.encode_variable(sample)
    basis = regression_basis(DesignMatrix(design, names), weights, sample)

    design, shares = design @ basis.from_design, weights / len(weights)
    if dependent is None:
        solution = of_imputed(design, response, shares)
    else:
        sd = fitted.recipient.sd[rows]
        solution = _on_imputed(design, response, shares, basis.from_design[-1], sd)
    (coefficients, own, by_mean, by_sd), sampling = solution, analysis.fitted_design()
    covariance = fitted.covariance(rows, own, by_mean, by_sd, sampling.clusters)
    facts = {
        "Recipient": analysis.describe(),
        "Errors": "sandwich stacked over both surveys; the estimate is the average over draws",
    }
    subject = f"{dependent.labels[0]} on imputed" if dependent else "imputed"
    return Regression(
        nobs=len(sample),
        _names=tuple(names[column] for column in basis.kept),
        _estimates=basis.from_kept @ coefficients,
        _covariance=basis.from_kept @ covariance @ basis.from_kept.T,
        _df=degrees_of_freedom(sampling, fitted.donor_design),
        _report=Report.of(f"Regression of {subject} {outcome}", facts, log, failure),
    )


def of_imputed(design: np.ndarray, mean: np.ndarray, shares: np.ndarray) -> Solution:
    """The imputed outcome on an orthonormal design, which is linear in the posterior means."""
    by_mean = design * shares[:, None]
    coefficients = mean @ by_mean
    return coefficients, by_mean * (mean - design @ coefficients)[:, None], by_mean, None


def _on_imputed(
    design: np.ndarray, response: np.ndarray, shares: np.ndarray, unit: np.ndarray, sd: np.ndarray
) -> Solution:
    """The orthonormal design holds the posterior means, and moves by `unit` with each of them.

    A draw's square is on average its mean's square plus its variance.
    """
    bread = np.linalg.inv(np.eye(len(unit)) + shares @ sd**2 * np.outer(unit, unit))
    coefficients = bread @ ((shares * response) @ design)
    residuals, slope = response - design @ coefficients, unit @ coefficients
    own = design * residuals[:, None] - np.outer(slope * sd**2, unit)
    by_mean, by_sd = np.outer(residuals, unit) - slope * design, np.outer(-2 * slope * sd, unit)
    own, by_mean, by_sd = (shares[:, None] * each @ bread for each in (own, by_mean, by_sd))
    return coefficients, own, by_mean, by_sd


def _sides(
    formula: Formulas, outcome: str, regressors: tuple[str, ...]
) -> tuple[Terms | None, Terms]:
    """The dependent variable, unless it is the imputed outcome, and the terms besides that."""
    dependent, (left, formula) = None, split_at_tilde(formula)
    if left and left.strip() and Terms(left, "formula").labels != (outcome,):
        dependent = Terms(left, "the dependent variable")
    terms, hidden = Terms(formula, "formula"), set(Terms(outcome, "outcome").columns)
    if dependent is None:
        if outcome in terms.factors:
            raise DataError(
                f"{outcome} is the dependent variable, so it cannot be a regressor too."
            )
        return None, terms
    if outcome not in terms.labels:
        raise DataError(
            f"The dependent variable is the imputed {outcome}, not {dependent.text}. Give only the "
            f"right-hand side, or put {outcome} among its terms."
        )
    if len(dependent.labels) != 1 or dependent.labels[0] not in regressors:
        raise DataError(
            f"{dependent.text} was not among the imputation's regressors, so the draws lack part "
            "of their relation to it, and the slope would be biased toward zero. Add it to "
            "regressors and impute again."
        )
    others = [each for each in terms.each() if each.labels != (outcome,)]
    for each in others:
        if hidden & set(each.columns) or dependent.labels[0] in each.factors:
            raise DataError(
                f"{each.labels[0]} cannot be a regressor here: the imputed {outcome} enters once, "
                f"as it is, and {dependent.text} is the dependent variable."
            )
    return dependent, Terms(
        [str(int(terms.has_intercept)), *(each.text for each in others)], "formula"
    )


def _warn_of_attenuation(
    fitted: FittedImputation, design: np.ndarray, names: tuple[str, ...], rows: np.ndarray, log: Log
) -> None:
    if isinstance(fitted.model, PaperModel):
        log.warn(
            AttenuationWarning,
            "The paper's model shrinks every household toward one mean, so these slopes are too "
            "small by about the first-stage R². Use the default model, with regressors=.",
        )
        return
    known = fitted.recipient.rows.values
    known = known if rows.all() else known[rows]
    both = find_basis([known, design], np.ones(len(design)))
    first_new = int((both.kept < known.shape[1]).sum())
    columns = both.coordinates[:, known.shape[1] :]
    is_new = np.linalg.norm(columns[first_new:], axis=0) > 1e-5 * np.linalg.norm(
        columns[1:], axis=0
    )
    if unknown := [names[column] for column in np.flatnonzero(is_new & (np.ptp(design, 0) > 0))]:
        log.warn(
            AttenuationWarning,
            f"The imputation did not use {listing(unknown)}, so the coefficient is biased toward "
            "zero and the others may be biased too. Add it to regressors or controls and impute "
            "again.",
        )
