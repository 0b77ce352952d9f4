"""Cross-validation in the donor, beside least squares with normal errors."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import samplers
from estimators.covariate_imputation.conditional import Average
from estimators.covariate_imputation.scores import Forecast, least_squares_prediction
from estimators.imputation.validation import assign_folds
from samplers.result import problems_of
from surveyjax.data.groups import Key
from surveyjax.errors import ConvergenceWarning, DataError, SurveyWarning
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.covariate_imputation.covariates import WIGGLE
from surveyjax.jobs.covariate_imputation.outcomes import ANTILOGS
from surveyjax.jobs.covariate_imputation.pairing import Estimand, FittedPair
from surveyjax.jobs.covariate_imputation.predictor import NO_LINE, Predictor
from surveyjax.log import Log
from surveyjax.options import ChainOptions
from surveyjax.results.inequality import statistics_table
from surveyjax.results.inequality_options import InequalityOptions
from surveyjax.results.inequality_population import Population
from surveyjax.validate import require_count, require_number

QUANTILES = np.arange(1, 20) / 20
METHODS = ["truth", "surveyjax", "least squares"]
# Predictions need far fewer draws of the parameters than their own intervals do.
SHORT = samplers.Until(r_hat=1.1, ess=100, max_draws=5000)


def validate(
    fitted: FittedPair,
    target: Estimand,
    options: InequalityOptions,
    *,
    folds: int,
    level: float,
    seed: int,
    log: Log,
) -> pd.DataFrame:
    """The scores of each method, by group."""
    training, design = fitted.training, fitted.donor_design
    tail, seed = (1 - require_number("level", level, 0, 1)) / 2, require_count("seed", seed, 0)
    if require_count("folds", folds, 2) > (units := design.units_in_use):
        raise DataError(f"folds is {folds}, but the donor has only {units} to divide.")
    if design.replicates is not None:
        log.note("Replicate weights name no clusters, so the folds divide rows, and may flatter.")
    population = Population.of(fitted.donor.reopen(log), options, any_size=True)
    fold, truth = (
        assign_folds(design, folds, np.random.default_rng(seed)),
        target.of(training.values[target.outcome]),
    )
    is_discrete = training.forms[target.outcome].is_discrete
    levels = np.zeros(0) if is_discrete else np.append(QUANTILES, [tail, 1 - tail])
    lines = [np.broadcast_to(line, truth.shape) for line in population.lines]
    columns = training.design()[:, np.flatnonzero(training.covariates.prior_group < WIGGLE)]
    ours, plain = (Forecast.empty(len(truth), len(levels), len(lines)) for _ in range(2))
    stalled, in_levels = 0, Average((ANTILOGS[target.scale.logarithm],), 0)
    for number in range(folds):
        hidden = fold == number
        chains = ChainOptions(None, None, None, SHORT, seed + 100 * number, progress=None)
        with warnings.catch_warnings(action="ignore", category=SurveyWarning):
            known = replace(training.take(~hidden), shared_clusters=0).with_interactions()
            equations, runs = known.fit(chains, Log())
        stalled += any(problems_of(each.run) for each in runs.values())
        own = Predictor(known, equations, training.households.take(hidden), seed)
        rival = least_squares_prediction(columns, truth, design.weights * ~hidden).take(hidden)
        ours.mean[hidden] = own.expected(target.outcome, fitted.average(target), NO_LINE)
        plain.mean[hidden] = rival.location
        if len(levels):
            ours.quantiles[hidden] = own.quantiles(target.outcome, levels)
            plain.quantiles[hidden] = rival.quantile(
                levels[:, None], rival.mixture.quantile_table()
            ).T
        for place, line in enumerate(lines):
            poor = fitted.average(target, 0)
            ours.poor[hidden, place] = own.expected(target.outcome, poor, line[hidden])
            plain.poor[hidden, place] = in_levels.expected([rival], line[hidden])
    if stalled:
        log.warn(ConvergenceWarning, f"The chains did not converge in {stalled} of {folds} folds.")
    held = "whole clusters" if training.households.cluster is not None else "rows"
    log.note(
        f"{folds} folds of {len(truth):,} donors, which hold out {held}. Scores are weighted. This "
        "tests the model within the donor, and cannot show whether the recipient is like it."
    )
    if not is_discrete:
        log.note(
            f"quantile_loss is over 0.05 to 0.95, and coverage is of {100 * level:g}% intervals."
        )
    is_poor = [target.scale.levels(truth) < line for line in lines]
    exact = Forecast(
        truth, np.tile(truth[:, None], len(levels)), np.reshape(is_poor, (-1, len(truth))).T
    )
    return _table([exact, ours, plain], population, options, level, log)


def _table(
    forecasts: list[Forecast],
    population: Population,
    options: InequalityOptions,
    level: float,
    log: Log,
) -> pd.DataFrame:
    truth, table, errors = forecasts[0], dict[Key, np.ndarray](), []
    scored = ["rmse", "quantile_loss", "coverage"][: 3 if truth.quantiles.size else 1]
    names = [*scored, *options.statistics, *map("error in {}".format, options.statistics)]
    for key, rows in population.groups.items():
        weights, own = population.weights[rows], [each.take(rows) for each in forecasts]
        scores = np.transpose([each.scores(own[0].mean, weights, QUANTILES) for each in own])
        scores[2:, 0] = level
        figures = np.transpose([each.figures(weights) for each in own])
        errors.append(figures - figures[:, :1])
        lines = np.vstack([scores, figures, errors[-1]])
        table |= {(*key, name): line for name, line in zip(names, lines, strict=True)}
    if len(errors) > 1:
        rmse = np.sqrt(np.mean(np.square(errors), axis=0))
        for name, (_, ours, plain) in zip(options.statistics, rmse, strict=True):
            log.note(
                f"Over the {len(errors):,} groups, the RMSE of {name} is {format_number(ours)}, "
                f"and {format_number(plain)} by least squares."
            )
    frame = statistics_table(table, options.by, METHODS)
    return frame if options.by else frame.rename_axis(None)
