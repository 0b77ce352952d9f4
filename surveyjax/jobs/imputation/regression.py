"""Regressions of the imputed outcome on the recipient's variables, and the reverse."""

from dataclasses import replace

import numpy as np

from estimators.design import degrees_of_freedom
from estimators.imputation.regression import new_columns, of_imputed, on_imputed
from jaxmodels.imputation.models import PaperModel
from surveyjax.data.equations import regression_basis, split_at_tilde
from surveyjax.data.formulas import DesignMatrix, Formulas, Terms
from surveyjax.data.survey import Survey
from surveyjax.errors import AttenuationWarning, DataError, listing
from surveyjax.jobs.imputation.group_models import Fitted, models_of
from surveyjax.log import Log, Report
from surveyjax.results.base import Regression
from surveyjax.results.footers import Footer


def regress_imputed(
    fitted: Fitted,
    survey: Survey,
    formula: Formulas,
    *,
    outcome: str,
    regressors: tuple[str, ...],
    nonpositive: str,
    footer: Footer,
    controls: tuple[str, ...],
) -> Regression:
    """Least squares on cross-products that are averaged over all draws, in closed form.

    The `footer` and the `controls` are the imputation's.
    """
    dependent, terms = _sides(formula, outcome, regressors)
    for each in filter(None, (dependent, terms)):
        each.screen(survey, nonpositive)
    columns, names = terms.encode(survey)
    weights, rows = survey.weights(), survey.domain
    _warn_of_attenuation(fitted, columns, names, rows, survey.log)
    response = fitted.recipient.mean[rows]
    if dependent is not None:
        columns, names = np.column_stack([columns, response]), (*names, outcome)
        response = dependent.encode_variable(survey)
    basis = regression_basis(DesignMatrix(columns, names), weights, survey)

    columns, shares = columns @ basis.from_design, weights / len(weights)
    if dependent is None:
        fit = of_imputed(columns, response, shares)
    else:
        sd = fitted.recipient.sd[rows]
        fit = on_imputed(columns, response, shares, basis.from_design[-1], sd)
    design = survey.fitted_design()
    covariance = fitted.covariance(rows, fit.direct, fit.by_mean, fit.by_sd, design)
    facts = {
        "Recipient": survey.describe(),
        "Errors": "sandwich stacked over both surveys; the estimate is the average over draws",
    }
    subject = f"{dependent.labels[0]} on imputed" if dependent else "imputed"
    report = Report.of(f"Regression of {subject} {outcome}", facts, survey.log)
    kept = tuple(names[column] for column in basis.kept)
    folded = tuple(name for name in kept if name in controls and name != "Intercept")
    if len(folded) >= len(kept) - 1:  # then they are what was asked for
        folded = ()
    return Regression(
        _method=None if dependent else "bayesian",
        nobs=len(survey),
        _names=kept,
        _estimates=basis.from_kept @ fit.coefficients,
        _covariance=basis.from_kept @ covariance @ basis.from_kept.T,
        _df=degrees_of_freedom(design, fitted.donor_design),
        _report=replace(report, controls=folded, footer=tuple(footer.items())),
    )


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
    fitted: Fitted, design: np.ndarray, names: tuple[str, ...], rows: np.ndarray, log: Log
) -> None:
    models = models_of(fitted)
    if isinstance(models[0].fitted.model, PaperModel):
        log.warn(
            AttenuationWarning,
            "The paper's model shrinks every household toward one mean, so these slopes are too "
            "small by about the first-stage R². Use the default model, with regressors=.",
        )
        return
    new, place = set[int](), np.cumsum(rows) - 1
    for model in models:
        known, used = model.fitted.recipient.rows.values, rows[model.recipient_rows]
        if len(models) == 1:
            new.update(new_columns(known if used.all() else known[used], design))
        elif used.any():
            new.update(new_columns(known[used], design[place[model.recipient_rows[used]]]))
    if unknown := [names[column] for column in sorted(new)]:
        log.warn(
            AttenuationWarning,
            f"The imputation did not use {listing(unknown)}, so the coefficient is biased toward "
            "zero and the others may be biased too. Add it to regressors or controls and impute "
            "again.",
        )
