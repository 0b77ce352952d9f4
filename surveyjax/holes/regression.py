"""Least squares on each completed data set."""

import numpy as np

from estimators.least_squares import least_squares
from estimators.sandwich import sandwich
from surveyjax.choice.equation import Silent, independent_columns, split_formula
from surveyjax.data.formulas import Terms
from surveyjax.data.sample import Sample
from surveyjax.holes.completed import Completed
from surveyjax.holes.fits import Fit
from surveyjax.trouble import AttenuationWarning, DataError, Log, listing


def regress_each(
    completed: Completed,
    formula: str,
    *,
    weights: str | None,
    cluster: str | None,
    robust: bool,
    nonpositive: str,
    log: Log,
) -> list[Fit]:
    """The terms are learnt on the first data set, so a coefficient means the same in all."""
    outcome, regressors = split_formula(formula)
    fits, kept = [], None
    for imputation in range(len(completed)):
        sample = completed.sample(imputation, Silent() if imputation else log)
        sample._screened.update(completed.modelled)  # the imputation has looked at these
        sample.drop_by_design(weights, cluster)
        for terms in (outcome, regressors):
            terms.screen(sample, nonpositive)
        if kept is not None and (differs := kept != sample.kept).any():
            raise DataError(
                f"Imputations 1 and {imputation + 1} differ in whether the formula can be computed "
                f"in {sample.where(differs)}, so they cannot be pooled. Impute with transforms= or "
                "bounds=, so that imputed values stay positive."
            )
        kept = sample.kept
        fits.append(_fit(sample, outcome, regressors, weights, cluster, robust))
    _warn_of_attenuation(completed, outcome, regressors, log)
    return fits


def _fit(
    sample: Sample,
    outcome: Terms,
    regressors: Terms,
    weight_column: str | None,
    cluster: str | None,
    robust: bool,
) -> Fit:
    response, design = outcome.encode_variable(sample), regressors.encode(sample)
    weights, clusters = sample.weights(weight_column), sample.clusters(cluster)
    basis = independent_columns(design, weights, sample)
    rows, size = len(sample), len(basis.kept)
    if not 0 < size < rows:
        raise sample.error(f"a regression on {rows:,} rows cannot have {size:,} coefficients.")
    matrix = design.matrix @ basis.from_design
    fit = least_squares(matrix, response, weights)
    if robust:
        covariance = sandwich(fit.influence(matrix, weights), clusters, fitted=size)
    else:
        covariance = fit.bread * np.sum(fit.residuals**2) / (rows - size)
    return Fit(
        tuple(design.names[column] for column in basis.kept),
        basis.from_kept @ fit.coefficients,
        basis.from_kept @ covariance @ basis.from_kept.T,
        df=clusters.count - 1 if clusters else rows - size,
        nobs=rows,
    )


def _warn_of_attenuation(completed: Completed, outcome: Terms, regressors: Terms, log: Log) -> None:
    used = [*outcome.columns, *regressors.columns]
    imputed = [name for name in used if name in completed.fillings]
    if not imputed:
        return
    if unknown := [name for name in used if name not in completed.modelled]:
        log.warn(
            AttenuationWarning,
            f"The imputation of {listing(imputed)} did not use {listing(unknown)}, so their "
            "relation is biased toward zero. Impute again with every variable of the formula.",
        )
    if curved := [
        term.labels[0]
        for term in regressors.each()
        if len(term.factors) > 1
        or any(f.function not in (None, "C", "log", "Q") for f in term.factors.values())
    ]:
        log.tell(
            "The imputation models are linear in each column, so they know nothing of "
            f"{listing(curved)}, whose coefficients may be biased toward zero. For a term of "
            "complete variables, add it to the table as a column before imputing."
        )
