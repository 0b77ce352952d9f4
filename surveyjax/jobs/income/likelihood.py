"""Quasi-maximum likelihood, from moments where they suffice and from households where not."""

import numpy as np

from estimators.income.likelihood_stages import (
    fit_households,
    fit_moments,
    on_households,
    on_moments,
    starts_from_moments,
)
from estimators.income.quasi_likelihood import HouseholdLikelihood
from estimators.minimum_distance import DistanceEstimate, MomentModel
from estimators.moments import symmetric
from estimators.search import Box
from jaxmodels.income.process import covariances
from surveyjax.errors import DataError
from surveyjax.jobs.income.estimation import Inference, current_route
from surveyjax.jobs.income.moment_tables import MomentTable
from surveyjax.jobs.income.observed import Observed
from surveyjax.jobs.income.specification import Parameters
from surveyjax.log import Log

STARTING_RHOS = (0.5, 0.8, 0.95, 1.05)
OF_CONSUMPTION = ("phi", "psi", "var_taste", "var_measurement")


def starting_box(parameters: Parameters) -> Box:
    """Objectives can have several minima in ρ, so the search starts from several."""
    box = Box(parameters.start[None], parameters.lower, parameters.upper, route=current_route())
    if "rho" not in parameters.names:
        return box
    starts = np.tile(parameters.start, (len(STARTING_RHOS), 1))
    starts[:, 0] = STARTING_RHOS
    return box._replace(starts=starts, held=0)


def is_covariance_matrix(table: MomentTable) -> bool:
    return table.is_full and np.linalg.eigvalsh(symmetric(table.moments.means))[0] > 0


def fit_likelihood(
    model: MomentModel,
    parameters: Parameters,
    table: MomentTable,
    observed: Observed | None,
    shifts: np.ndarray,
    inference: Inference,
    log: Log,
) -> DistanceEstimate:
    """Income is fitted alone, and consumption given that.

    The consumption equation only approximates how people behave. In a joint fit its errors
    would move the income process: ρ = 0.9 became 0.96 in the life-cycle economy.
    """
    box, is_income = starting_box(parameters), np.array([s.kind != "dc" for s in table.series])
    of_income = np.array([not name.startswith(OF_CONSUMPTION) for name in parameters.names])
    parts = [(of_income, is_income), (~of_income, np.ones_like(is_income))][: 2 - of_income.all()]
    if observed is not None and not observed.is_uniform:
        by_cohort, stages = MomentModel(covariances, model.data.process), []
        for free, series in parts:
            values = observed.values if series.all() else np.where(series, observed.values, np.nan)
            rows = HouseholdLikelihood(by_cohort, values, observed.cohort)
            stages.append(on_households(rows, observed.weights, observed.shifts, free, box.route))
        means, regular = table.moments.means, is_covariance_matrix(table)
        starts = starts_from_moments(model, box, means, table.households, regular)
        design = inference.resampling(observed.design)
        return fit_households(stages, box, starts, design)
    if observed is None:
        _check_table(table, log)
    stages = [
        on_moments(model, np.flatnonzero(series[table.first] & series[table.second]), shifts, free)
        for free, series in parts
    ]
    resampled = observed.resampled_means(inference) if observed and inference.replications else None
    return fit_moments(stages, box, table.moments, resampled)


def _check_table(table: MomentTable, log: Log) -> None:
    if not is_covariance_matrix(table):
        raise DataError(
            "moments: a likelihood needs the moment of every pair of series, and they must form "
            "a positive definite matrix. Use a method of minimum distance instead."
        )
    if np.ptp(table.households) > 0 or len(table.entries) > 1:
        log.note("The table pools unlike households, so their own rows would give a sharper fit.")
