"""Cross-validation in the donor, beside regression prediction and the inverted demand of BPP."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import samplers
from estimators.imputation.validation import Prediction, assign_folds, regression_predictions
from estimators.inequality_draws import OutcomeScale, measure_draws
from surveyjax.data.baselines import words_against
from surveyjax.data.groups import Key
from surveyjax.data.placing import on_all_rows
from surveyjax.errors import ConvergenceWarning, DataError, SurveyWarning
from surveyjax.jobs.imputation.by_group import fit_imputation
from surveyjax.jobs.imputation.donor_replicas import measured_outcome
from surveyjax.jobs.imputation.fitting import ImputationParts
from surveyjax.jobs.imputation.group_models import Fitted, models_of
from surveyjax.jobs.imputation.inputs import Origin
from surveyjax.jobs.imputation.sampling import SamplingOptions
from surveyjax.log import Log
from surveyjax.options import ChainOptions, on_device
from surveyjax.results.base import critical_value
from surveyjax.results.inequality import contrasts_of, statistics_table
from surveyjax.results.inequality_options import InequalityOptions
from surveyjax.results.inequality_population import Population, StackedPopulation
from surveyjax.validate import require_count, require_number

USUAL = ("mean", "sd", "p90/p10", "gini", "share_below")
DRAWS = 50
QUANTILE_DRAWS = 400  # for intervals where the posterior is not normal


def validate(
    fitted: Fitted,
    origin: Origin,
    options: InequalityOptions,
    scale: OutcomeScale,
    *,
    donor_kept: np.ndarray,
    folds: int,
    level: float,
    seed: int,
    log: Log,
) -> pd.DataFrame:
    """The scores of each method. `donor_kept` marks the rows fitted, of all donors end to end."""
    naming, alpha = origin.naming, 1 - require_number("level", level, 0, 1)
    rng = np.random.default_rng(require_count("seed", seed, 0))
    (name, frame), *others = origin.donors.items()
    frame = frame.iloc[np.flatnonzero(donor_kept[: len(frame)])]
    design = fitted.donor_design.take(slice(len(frame)))
    if require_count("folds", folds, 2) > (units := design.units_in_use):
        raise DataError(f"folds is {folds}, but the donor has only {units} to divide.")
    fold = assign_folds(design, folds, rng)
    if design.replicates is not None:
        log.note("Replicate weights name no clusters, so the folds divide rows, and may flatter.")
    spec = origin.specification_in_donor(frame, log)

    scored = _has_everything(fitted, len(naming.proxies))[: len(frame)]
    if not scored.any():
        raise DataError(
            "No row of the first donor has every proxy and the outcome's first measure."
        )
    truth = measured_outcome(fitted, origin)[: len(frame)]
    population = _population(origin, donor_kept, scored, options, log)
    population = population._replace(weights=population.weights * design.weights[scored])
    contrasts, stalled = contrasts_of(population, options), 0
    parts: dict[str, list[tuple[np.ndarray, Prediction]]] = {"surveyjax": []}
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
        ours = _predict(fit, scored[hidden], alpha, rng)
        parts["surveyjax"].append((np.flatnonzero(hidden & scored), ours))
        known = design.weights * scored * ~hidden
        for method, rows, prediction in _rivals(fitted, origin, truth, known, alpha):
            tested = (hidden & scored)[rows]
            parts.setdefault(method, []).append((rows[tested], prediction.take(tested)))

    if stalled:
        log.warn(ConvergenceWarning, f"The chains did not converge in {stalled} of {folds} folds.")
    log.note(
        f"{folds} folds of {scored.sum():,} donors with every proxy and {naming.measures[0]}; "
        f"coverage is of {100 * level:g}% intervals. This tests the model within the donor, and "
        "cannot show whether the recipient's proxies are like the donor's."
    )
    if words := words_against(options.against):
        log.note(f"The statistics are differences from {words}, and rmse and coverage are not.")
    truth, stacked = truth[scored], StackedPopulation(population, options, scale, in_numpy=True)
    predictions = {"truth": Prediction.normal(truth, 0.0, truth[None])}
    predictions |= {method: Prediction.in_order(each) for method, each in parts.items()}
    figures = {method: _figures(each.values, stacked) for method, each in predictions.items()}
    table = dict[Key, np.ndarray]()
    for key, contrast in contrasts.items():
        rows = population.groups[key]
        own = truth[rows], population.weights[rows]
        scores = np.array([each.take(rows).score(*own) for each in predictions.values()]).T
        scores[1, 0] = level
        found = sum(
            sign * np.column_stack([each[group] for each in figures.values()])
            for group, sign in contrast.items()
        )
        names = [
            "rmse",
            "coverage",
            *options.statistics,
            *map("error in {}".format, options.statistics),
        ]
        lines = np.vstack([scores, found, found - np.asarray(found)[:, :1]])
        table |= {(*key, name): line for name, line in zip(names, lines, strict=True)}
    frame = statistics_table(table, options.by, list(predictions))
    return frame if options.by else frame.rename_axis(None)


def _has_everything(fitted: Fitted, n_proxy: int) -> np.ndarray:
    """A mask of the donors that have every proxy and the first measure."""
    marks = np.empty(len(fitted.donor_design.weights), bool)
    for _, own, rows, _ in models_of(fitted):
        marks[rows] = own.donor.rows.seen[:, : n_proxy + 1].min(axis=1) > 0
    return marks


def _population(
    origin: Origin, kept: np.ndarray, scored: np.ndarray, options: InequalityOptions, log: Log
) -> Population:
    survey = origin.first_donor(kept, log)
    survey.kept = survey.fitted = survey.widen(scored)
    try:
        return Population.of(survey, options)
    except DataError as error:
        kept_columns = " A fit keeps the donor's columns that it used or that the recipient has."
        raise DataError(f"{error}{kept_columns * ('is no column' in str(error))}") from None


def _figures(values: np.ndarray, stacked: StackedPopulation) -> dict[Key, np.ndarray]:
    """Each group's statistics, averaged over values that are (draw, row)."""
    with np.errstate(invalid="ignore", divide="ignore"):
        found = stacked.estimates(measure_draws(stacked.measures, values, stacked.layout))
    return {key: draws.mean(axis=0) for key, draws in found.items()}


def _rivals(
    fitted: Fitted, origin: Origin, truth: np.ndarray, known: np.ndarray, alpha: float
) -> Iterator[tuple[str, np.ndarray, Prediction]]:
    """By method, each model's rows of the first donor, as predicted with the weights `known`."""
    for model, own in zip(models_of(fitted), origin.each, strict=True):
        n_control, n_proxy = len(own.naming.controls), len(own.naming.proxies)
        members, rows = model.donor_rows[model.donor_rows < len(truth)], model.fitted.donor.rows
        columns = np.hstack([rows.design[:, :n_control], rows.measures[:, :n_proxy]])
        given = columns[: len(members)], n_control, np.nan_to_num(truth[members]), known[members]
        for method, each in regression_predictions(*given, float(critical_value(alpha))).items():
            yield method, members, each


def _short_chains(seed: int) -> SamplingOptions:
    """Predictions need far fewer draws of the parameters than their own intervals do."""
    until = samplers.Until(r_hat=1.05, ess=200, max_draws=10_000)
    chains = ChainOptions(None, None, None, until, seed, progress=None)
    return SamplingOptions("auto", "auto", "auto", None, "float64", chains)


def _predict(
    fit: ImputationParts, rows: np.ndarray, alpha: float, rng: np.random.Generator
) -> Prediction:
    """What is hidden is the measured outcome, so its error is added to the true one's draws."""
    outcome, models = fit.fitted.recipient, models_of(fit.fitted)
    errors = np.empty(len(outcome.mean))
    for model, own in zip(models, fit.origin.each, strict=True):
        errors[model.recipient_rows] = own.measurement_error
    is_gaussian = all(model.fitted.layouts.recipient.working is None for model in models)
    draws, _ = outcome.draw(range(DRAWS if is_gaussian else QUANTILE_DRAWS))
    mean, sd, error, draws = (
        on_all_rows(values.T, fit.recipient.kept)[rows].T
        for values in (outcome.mean, outcome.sd, errors, draws)
    )
    draws = draws + error * rng.standard_normal(draws.shape)
    if is_gaussian:
        return Prediction.normal(mean, critical_value(alpha) * np.hypot(sd, error), draws)
    return Prediction(mean, np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0), draws[:DRAWS])
