"""Inequality of the imputed outcome, from the full posterior."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from estimators.design import degrees_of_freedom
from estimators.inequality import OF_LEVELS, STATISTICS
from estimators.inequality_draws import GroupStack, OutcomeScale, measure_draws, project_influence
from samplers.routes import Routed, batch_size, batches
from surveyjax.data.groups import By
from surveyjax.data.survey import Survey
from surveyjax.errors import InferenceWarning, listing
from surveyjax.io.write.summary import NotedTable
from surveyjax.jobs.imputation.group_check import warn_of_shrunken_differences
from surveyjax.jobs.imputation.latent import Outcomes
from surveyjax.jobs.imputation.standard_errors import FittedImputation
from surveyjax.log import Log
from surveyjax.results.base import critical_value
from surveyjax.results.inequality import (
    StackedGroups,
    find_groups,
    inequality_table,
    symmetric_bounds,
)

# Averaging influence over this many draws leaves under 1% of noise in a standard error.
INFLUENCE_DRAWS = 100
BLOCK_NUMBERS = 2**17
COPIES = 64  # of a draw, while its influence is found
SHARE = STATISTICS.index("share_below")

_empty_totals = Routed(GroupStack.empty_totals)
_measure = Routed(measure_draws, static_argnums=0)
_project = Routed(project_influence, static_argnums=0, donate_argnames="totals")


@dataclass(frozen=True)
class InequalityOptions:
    """The options of `inequality`, checked. `logarithm` names the outcome's, if it has one."""

    by: By
    line: float | None
    target: str
    in_levels: bool
    logarithm: str | None
    alpha: float
    draws: int

    @property
    def scale(self) -> OutcomeScale:
        return OutcomeScale(self.logarithm, self.in_levels)


@np.errstate(invalid="ignore")
def imputed_inequality(
    fitted: FittedImputation, analysis: Survey, request: InequalityOptions
) -> NotedTable:
    log, latent = analysis.log, fitted.recipient
    positions = find_groups(analysis, request.by)
    kept, all_weights = np.flatnonzero(analysis.domain), analysis.weights()
    groups = {key: (kept[members], all_weights[members]) for key, members in positions.items()}
    estimates, projections = _measure_draws(latent, StackedGroups(groups), request)
    design = analysis.fitted_design()
    clusters = design.clusters
    if len(groups) > 1:
        warn_of_shrunken_differences(fitted, groups, clusters, log)
    critical = critical_value(request.alpha, degrees_of_freedom(design, fitted.donor_design))
    conditional_sd = np.where(latent.conditional_sd > 0, latent.conditional_sd, np.inf)

    figures = {}
    for key, (members, weights) in groups.items():
        draws = estimates[key]
        estimate = draws.mean(axis=0)
        if request.target == "sample":
            bounds = np.quantile(draws, [request.alpha / 2, 1 - request.alpha / 2], axis=0)
        else:
            rows = np.zeros(len(latent.mean), bool)
            rows[members] = True
            own, by_mean, by_sd = (_without_nan(total).T for total in projections.pop(key))
            by_mean, by_sd = (total / conditional_sd[members, None] for total in (by_mean, by_sd))
            variance = np.diag(fitted.covariance(rows, own, by_mean, by_sd, clusters))
            margin = critical * np.sqrt(variance + draws.var(axis=0) / len(draws))
            bounds = symmetric_bounds(estimate, margin, [SHARE])
        point, _ = request.scale.measure(latent.mean[members], weights, request.line or 0.0)
        figures[key] = np.vstack([estimate, bounds, point])

    logs = "logs" if request.logarithm and not request.in_levels else "levels"
    scales = {name: "levels" if name in OF_LEVELS else logs for name in STATISTICS}
    if request.line is None:
        del scales["share_below"]
    _warn_of_undefined(np.stack([values[0] for values in figures.values()]), request, log)
    whom = "the population" if request.target == "population" else "the sampled households"
    log.note(
        f"{100 * (1 - request.alpha):g}% intervals for {whom}, from {analysis.describe()} and "
        f"{request.draws:,} draws. 'point' uses the posterior means alone and understates spread."
    )
    if "log_noise_ratio" not in fitted.mode:
        log.note(
            f"The spread assumes that the proxies' noise is {float(fitted.model.noise_ratio):g} "
            "times as large in the recipient as in the donor, which one proxy cannot test. Vary "
            "proxy_noise_ratio to see how much that matters."
        )
    return inequality_table(figures, request.by, scales, log)


def _measure_draws(
    latent: Outcomes, groups: StackedGroups, request: InequalityOptions
) -> tuple[dict[Any, np.ndarray], dict[Any, list[np.ndarray]]]:
    """Each group's statistics by draw, and its rows' projected influence if that is needed."""
    wanted = min(INFLUENCE_DRAWS, request.draws) if request.target == "population" else 0
    size = batch_size(wanted or request.draws, latent.cells, copies=COPIES, on_cpu=BLOCK_NUMBERS)
    draw, scale, line = latent.drawer(), request.scale, request.line or 0.0
    totals = [_empty_totals(stack) for stack in groups.stacks if wanted]
    found: list[list[Any]] = [[] for _ in groups.stacks]
    every, counted = range(request.draws), []
    for numbers, count in [*batches(every[:wanted], size), *batches(every[wanted:], size)]:
        values, normals = draw(numbers)
        counted.append(np.arange(len(numbers)) < count)
        for place, stack in enumerate(groups.stacks):
            if numbers[0] < wanted:
                estimates, totals[place] = _project(
                    scale, values, stack, line, normals, counted[-1] / wanted, totals[place]
                )
            else:
                estimates = _measure(scale, values, stack, line)
            found[place].append(estimates)
    kept = np.concatenate(counted)
    joined = [np.concatenate(parts, axis=-2)[..., kept, :] for parts in jax.device_get(found)]
    return groups.by_group(joined), groups.by_group(totals, of_members=True) if wanted else {}


def _without_nan(values: np.ndarray) -> np.ndarray:
    return values if np.isfinite(values).all() else np.nan_to_num(values)


def _warn_of_undefined(estimates: np.ndarray, request: InequalityOptions, log: Log) -> None:
    if undefined := [STATISTICS[place] for place in np.flatnonzero(np.isnan(estimates).any(0))]:
        log.warn(
            InferenceWarning,
            f"Some imputed levels are negative, which leaves {listing(undefined)} undefined and "
            "inflates the Gini. Impute the outcome in logs; if its column holds logs already, "
            "pass logged=True.",
        )
    shares = estimates[:, SHARE]
    if request.line is not None and (shares.max() < 1e-9 or shares.min() > 1 - 1e-9):
        log.warn(
            InferenceWarning,
            f"The line {request.line:g} lies outside all imputed values. Give it in levels, also "
            "for a logged outcome.",
        )
