"""Inequality of the imputed outcome, from the full posterior."""

from dataclasses import dataclass

import jax
import numpy as np

from estimators.arrays import AnyArray
from estimators.design import SurveyDesign
from estimators.inequality import OF_LEVELS, STATISTICS
from estimators.inequality_draws import GroupStack, OutcomeScale, measure_draws, project_influence
from jaxmodels.imputation.models import NOISE_RATIO
from samplers.routes import Routed, batch_size, batches
from surveyjax.data.groups import Key
from surveyjax.data.survey import Survey
from surveyjax.errors import InferenceWarning, listing
from surveyjax.io.write.summary import NotedTable, noted
from surveyjax.jobs.imputation.group_check import warn_of_shrunken_differences
from surveyjax.jobs.imputation.latent import Outcomes
from surveyjax.jobs.imputation.standard_errors import FittedImputation
from surveyjax.log import Log
from surveyjax.results.inequality import (
    GroupFigures,
    InequalityOptions,
    Line,
    Population,
    inequality,
)
from surveyjax.results.stacked_groups import StackedGroups

# Averaging influence over this many draws leaves under 1% of noise in a standard error.
INFLUENCE_DRAWS = 100
BLOCK_NUMBERS = 2**17
COPIES = 64  # of a draw, while its influence is found
SHARE = STATISTICS.index("share_below")

_empty_totals = Routed(GroupStack.empty_totals)
_measure = Routed(measure_draws, static_argnums=0)
_project = Routed(project_influence, static_argnums=0, donate_argnames="totals")


@dataclass(frozen=True)
class ImputedRecipient:
    """The recipient's imputed outcome, as `inequality` measures it."""

    fitted: FittedImputation
    scale: OutcomeScale
    statistics = STATISTICS

    @property
    def other_designs(self) -> list[SurveyDesign]:
        return [self.fitted.donor_design]

    def table(self, survey: Survey, options: InequalityOptions) -> NotedTable:
        """The statistics, with the `scale` that each is on."""
        table = inequality(self, survey, options)
        in_logs = bool(self.scale.logarithm) and not self.scale.in_levels
        is_logged = in_logs & ~table.index.get_level_values("statistic").isin(OF_LEVELS)
        return noted(table.assign(scale=np.where(is_logged, "logs", "levels")), table.notes)

    @np.errstate(invalid="ignore")
    def measure(
        self, population: Population, options: InequalityOptions
    ) -> dict[Key, GroupFigures]:
        fitted, latent, log = self.fitted, self.fitted.recipient, population.survey.log
        places, design = np.flatnonzero(population.rows), population.design
        groups = {
            key: (places[members], population.weights[members])
            for key, members in population.groups.items()
        }
        estimates, projections = _measure_draws(latent, StackedGroups(groups), self.scale, options)
        if len(groups) > 1:
            warn_of_shrunken_differences(fitted, groups, design, log)
        conditional_sd = np.where(latent.conditional_sd > 0, latent.conditional_sd, np.inf)
        figures = {}
        for key, (members, weights) in groups.items():
            draws, variance = estimates[key], None
            if options.target == "population":
                rows = np.zeros(len(latent.mean), bool)
                rows[members] = True
                own, by_mean, by_sd = (_without_nan(total).T for total in projections.pop(key))
                by_mean, by_sd = (each / conditional_sd[members, None] for each in (by_mean, by_sd))
                variance = np.diag(fitted.covariance(rows, own, by_mean, by_sd, design))
                variance = variance + draws.var(axis=0) / len(draws)
            point, _ = self.scale.measure(latent.mean[members], weights, options.line.amount or 0.0)
            figures[key] = GroupFigures(draws, draws.mean(axis=0), point, variance)
        _warn_of_undefined(
            np.stack([each.estimate for each in figures.values()]), options.line, log
        )
        self._describe(population.survey, options)
        return figures

    def _describe(self, survey: Survey, options: InequalityOptions) -> None:
        whom = "the population" if options.target == "population" else "the sampled households"
        survey.log.note(
            f"{100 * (1 - options.alpha):g}% intervals for {whom}, from {survey.describe()} and "
            f"{options.draws:,} draws. 'point' uses the posterior means alone and understates "
            "spread."
        )
        if not NOISE_RATIO.is_in(self.fitted.mode):
            survey.log.note(
                "The spread assumes that the proxies' noise is "
                f"{float(self.fitted.model.noise_ratio):g} times as large in the recipient as in "
                "the donor, which one proxy cannot test. Vary proxy_noise_ratio to see how much "
                "that matters."
            )


def _measure_draws(
    latent: Outcomes, groups: StackedGroups, scale: OutcomeScale, options: InequalityOptions
) -> tuple[dict[Key, np.ndarray], dict[Key, list[np.ndarray]]]:
    """Each group's statistics by draw, and its rows' projected influence if that is needed."""
    wanted = min(INFLUENCE_DRAWS, options.draws) if options.target == "population" else 0
    size = batch_size(wanted or options.draws, latent.cells, copies=COPIES, on_cpu=BLOCK_NUMBERS)
    draw, line = latent.drawer(), options.line.amount or 0.0
    totals = [_empty_totals(stack) for stack in groups.stacks if wanted]
    found: list[list[AnyArray]] = [[] for _ in groups.stacks]
    every, counted = range(options.draws), []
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


def _warn_of_undefined(estimates: np.ndarray, line: Line, log: Log) -> None:
    if undefined := [STATISTICS[place] for place in np.flatnonzero(np.isnan(estimates).any(0))]:
        log.warn(
            InferenceWarning,
            f"Some imputed levels are negative, which leaves {listing(undefined)} undefined and "
            "inflates the Gini. Impute the outcome in logs; if its column holds logs already, "
            "pass logged=True.",
        )
    shares = estimates[:, SHARE]
    if line.amount is not None and (shares.max() < 1e-9 or shares.min() > 1 - 1e-9):
        log.warn(
            InferenceWarning,
            f"The line {line.amount:g} lies outside all imputed values. Give it in levels, also "
            "for a logged outcome.",
        )
