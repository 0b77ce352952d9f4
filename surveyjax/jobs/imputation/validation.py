"""Cross-validation in the donor, beside regression prediction and the inverted demand of BPP."""

import warnings

import numpy as np
import pandas as pd

import samplers
from estimators.imputation.validation import (
    MEASURES,
    Prediction,
    assign_folds,
    mean_inequality,
    regression_predictions,
)
from surveyjax.data.placing import on_all_rows
from surveyjax.errors import ConvergenceWarning, DataError, SurveyWarning
from surveyjax.jobs.imputation.fitting import ImputationParts, fit_imputation
from surveyjax.jobs.imputation.inputs import Origin
from surveyjax.jobs.imputation.sampling import SamplingOptions
from surveyjax.jobs.imputation.standard_errors import FittedImputation
from surveyjax.log import Log
from surveyjax.options import ChainOptions, on_device
from surveyjax.results.base import critical_value
from surveyjax.validate import require_count, require_number

DRAWS = 50
QUANTILE_DRAWS = 400  # for intervals where the posterior is not normal


def validate(
    fitted: FittedImputation,
    origin: Origin,
    *,
    donor_kept: np.ndarray,
    folds: int,
    level: float,
    logarithm: str | None,
    seed: int,
    log: Log,
) -> pd.DataFrame:
    """The scores of each method. `donor_kept` marks the rows fitted, of all donors end to end."""
    naming, alpha = origin.naming, 1 - require_number("level", level, 0, 1)
    n_control, n_proxy = len(naming.controls), len(naming.proxies)
    rng = np.random.default_rng(require_count("seed", seed, 0))
    (name, frame), *others = origin.donors.items()
    frame = frame.iloc[np.flatnonzero(donor_kept[: len(frame)])]
    rows, first = fitted.donor.rows, slice(len(frame))
    design = fitted.donor_design.take(first)
    if require_count("folds", folds, 2) > (units := design.units_in_use):
        raise DataError(f"folds is {folds}, but the donor has only {units} to divide.")
    fold = assign_folds(design, folds, rng)
    if design.replicates is not None:
        log.note("Replicate weights name no clusters, so the folds divide rows, and may flatter.")
    spec = origin.specification_in_donor(frame, log)

    truth = naming.units.outcome_centre + naming.units.outcome_scale * rows.measures[first, n_proxy]
    scored = rows.seen[first, : n_proxy + 1].min(axis=1) > 0
    if not scored.any():
        raise DataError(
            "No row of the first donor has every proxy and the outcome's first measure."
        )
    columns = np.hstack([rows.design[first, :n_control], rows.measures[first, :n_proxy]])
    critical, stalled = float(critical_value(alpha)), 0
    parts: dict[str, list[Prediction]] = {"surveyjax": []}
    for number in range(folds):
        hidden = fold == number
        donors, fold_log = {name: frame[~hidden], **dict(others)}, Log()
        try:
            with warnings.catch_warnings(action="ignore", category=SurveyWarning), on_device(None):
                settings = _short_chains(seed + number)
                fit = fit_imputation(donors, frame[hidden], spec, settings, fold_log)
        except DataError as error:
            raise DataError(
                f"Fold {number + 1} cannot be imputed from the others, so use fewer folds or a "
                f"simpler model. With the fold as the recipient: {error}"
            ) from None
        stalled += fold_log.failure is not None
        parts["surveyjax"].append(_predict(fit, scored[hidden], alpha, rng))
        known = design.weights * scored * ~hidden
        rivals = regression_predictions(columns, n_control, truth, known, critical)
        for method, prediction in rivals.items():
            parts.setdefault(method, []).append(prediction.take(hidden & scored))

    if stalled:
        log.warn(ConvergenceWarning, f"The chains did not converge in {stalled} of {folds} folds.")
    log.note(
        f"{folds} folds of {scored.sum():,} donors with every proxy and {naming.measures[0]}; "
        f"coverage is of {100 * level:g}% intervals. This tests the model within the donor, and "
        "cannot show whether the recipient's proxies are like the donor's."
    )
    order = np.flatnonzero(scored)[np.argsort(fold[scored], kind="stable")]
    truth, weights = truth[order], design.weights[order]
    scores = {"truth": [0.0, level, *mean_inequality(truth[None], weights, logarithm)]}
    for method, predictions in parts.items():
        scores[method] = Prediction.joined(predictions).score(truth, weights, logarithm)
    table = pd.DataFrame(scores, ["rmse", "coverage", *MEASURES])
    errors = table[2:].sub(table["truth"][2:], axis=0)
    return pd.concat([table, errors.rename("error in {}".format)])


def _short_chains(seed: int) -> SamplingOptions:
    """Predictions need far fewer draws of the parameters than their own intervals do."""
    until = samplers.Until(r_hat=1.05, ess=200, max_draws=10_000)
    chains = ChainOptions(None, None, None, until, seed, progress=None)
    return SamplingOptions("auto", "auto", "auto", None, "float64", chains)


def _predict(
    fit: ImputationParts, rows: np.ndarray, alpha: float, rng: np.random.Generator
) -> Prediction:
    """What is hidden is the measured outcome, so its error is added to the true one's draws."""
    estimates = dict(zip(fit.posterior["_names"], fit.posterior["_estimates"], strict=True))
    given = fit.origin.spec.outcome_error
    error = given if isinstance(given, float) else 0.0
    error = estimates.get(f"sd:{fit.origin.naming.measures[0]}", error)
    outcome, is_gaussian = fit.fitted.recipient, fit.fitted.layouts.recipient.working is None
    draws, _ = outcome.draw(range(DRAWS if is_gaussian else QUANTILE_DRAWS))
    mean, sd, draws = (
        on_all_rows(values.T, fit.recipient.kept)[rows].T
        for values in (outcome.mean, outcome.sd, draws)
    )
    draws = draws + error * rng.standard_normal(draws.shape)
    if is_gaussian:
        return Prediction.normal(mean, critical_value(alpha) * np.hypot(sd, error), draws)
    return Prediction(mean, np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0), draws[:DRAWS])
