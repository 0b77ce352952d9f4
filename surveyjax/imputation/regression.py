"""Regression of the imputed outcome on the recipient's variables."""

import numpy as np

from jaxmodels.imputation.models import PaperModel
from surveyjax.data.basis import find_basis
from surveyjax.data.formulas import Formulas, Terms
from surveyjax.imputation.recipient import Analysis, degrees_of_freedom
from surveyjax.imputation.stacking import FittedModel
from surveyjax.results.base import Regression, Report
from surveyjax.trouble import AttenuationWarning, DataError, Log, listing


def regress_imputed(
    fitted: FittedModel,
    analysis: Analysis,
    formula: Formulas,
    *,
    outcome: str,
    nonpositive: str,
    failure: str | None,
) -> Regression:
    """Least squares is linear, so its average over all draws is its value on the posterior mean."""
    sample, log = analysis.sample, analysis.sample.log
    terms = _right_hand_side(formula, outcome)
    terms.screen(sample, nonpositive)
    design, names = terms.encode(sample)
    weights, rows = analysis.weights(), analysis.rows
    basis = find_basis([design], weights)
    if not 0 < len(basis.kept) < len(sample):
        raise sample.error(
            f"a regression on {len(sample):,} rows cannot have {len(basis.kept):,} coefficients."
        )
    for column in basis.redundant:
        log.tell(f"{basis.explain(column, names)}, and was dropped.")
    _warn_of_attenuation(fitted, design, names, rows, log)

    design = design @ basis.from_design
    mean = fitted.recipient.mean[rows]
    coefficients = (weights * mean) @ design / len(mean)
    residuals = mean - design @ coefficients
    design *= (weights / len(mean))[:, None]  # now the coefficients' derivatives by each mean
    clusters, count = analysis.clusters()
    covariance = fitted.covariance(rows, design * residuals[:, None], design, None, clusters)
    donor_clusters = fitted.donor.clusters
    facts = {
        "Recipient": analysis.describe(),
        "Errors": "sandwich stacked over both surveys; the estimate is the average over draws",
    }
    return Regression(
        nobs=len(sample),
        _names=tuple(names[column] for column in basis.kept),
        _estimates=basis.from_kept @ coefficients,
        _covariance=basis.from_kept @ covariance @ basis.from_kept.T,
        _df=degrees_of_freedom(count, donor_clusters.count if donor_clusters else None),
        _report=Report.of(f"Regression of imputed {outcome}", facts, log, failure),
    )


def _right_hand_side(formula: Formulas, outcome: str) -> Terms:
    if isinstance(formula, str) and "~" in formula:
        left, _, right = formula.partition("~")
        if left.count("(") == left.count(")"):  # inside brackets, ~ is a negation
            if left.strip() and Terms(left, "formula").labels != (outcome,):
                raise DataError(
                    f"The dependent variable is the imputed {outcome}, not {left.strip()}. Give "
                    "only the right-hand side."
                )
            formula = right
    terms = Terms(formula, "formula")
    if outcome in terms.factors:
        raise DataError(f"{outcome} is the dependent variable, so it cannot be a regressor too.")
    return terms


def _warn_of_attenuation(
    fitted: FittedModel, design: np.ndarray, names: tuple[str, ...], rows: np.ndarray, log: Log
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
