"""Quasi-likelihoods that are maximised in turn, each given the parameters of those before it."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from estimators.arrays import AnyArray
from estimators.blockwise import blockwise_sandwich
from estimators.design import SurveyDesign
from estimators.income.moment_table import MomentTable
from estimators.income.quasi_likelihood import (
    HouseholdLikelihood,
    discrepancy,
    implied_weighting,
    stacked_influence,
)
from estimators.minimum_distance import Bread, DistanceEstimate, MomentModel, distance
from estimators.moments import Moments
from estimators.resampling import Resampling
from estimators.routes import Route
from estimators.search import Box, Minima, Objective

STEP = 1e-4  # of a standard error, for a derivative by differences
NEGLIGIBLE = 1e-12  # a shift's sum of squares, as a share of the largest


class LikelihoodStage(NamedTuple):
    """A likelihood and the parameters that it fits. A sample is moments or households' weights.

    `pulls` is how far each shift of imputed consumption lowers the objective's gradient, or None
    if nothing was imputed.
    """

    free: np.ndarray
    objective: Callable[[AnyArray], Objective]
    scores: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    pulls: Callable[[np.ndarray], np.ndarray] | None

    def responses(self, point: np.ndarray) -> np.ndarray | None:
        if self.pulls is None:
            return None
        bread = Bread.of(self.scores(point)[1] * np.outer(self.free, self.free))
        return self.pulls(point) @ bread.inverse

    def descend(self, box: Box, samples: AnyArray, points: np.ndarray) -> Minima:
        return box.holding(~self.free, points).descend(self.objective(samples), points)


def on_moments(
    model: MomentModel, kept: np.ndarray, shifts: np.ndarray, free: np.ndarray
) -> LikelihoodStage:
    """The stage that fits the moments numbered in `kept`, which form a covariance matrix."""

    def scores(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        implied, jacobian = model.at(point)
        weighted = np.zeros_like(jacobian)
        weighted[kept] = implied_weighting(implied[kept], jacobian[kept])
        return weighted, jacobian.T @ weighted

    def pulls(point: np.ndarray) -> np.ndarray:
        return shifts @ scores(point)[0]

    return LikelihoodStage(
        free, partial(discrepancy, model, kept), scores, pulls if len(shifts) else None
    )


def on_households(
    households: HouseholdLikelihood,
    weights: np.ndarray,
    shifts: np.ndarray,
    free: np.ndarray,
    route: Route,
) -> LikelihoodStage:
    """The stage that fits households' rows. `shifts` are by (shift, household, last series)."""

    def gradient(point: np.ndarray, shift: np.ndarray) -> np.ndarray:
        moved = households.values.copy()
        moved[:, -shift.shape[1] :] += STEP * shift
        among = HouseholdLikelihood(households.model, moved, households.cohort)
        return among.score(point, weights)[1].sum(axis=0) / STEP

    def pulls(point: np.ndarray) -> np.ndarray:
        # A pass over the households is dear, and the first stage has removed most directions.
        flat = shifts.reshape(len(shifts), -1)
        sizes, axes = np.linalg.eigh(flat @ flat.T)
        axes = axes[:, sizes >= NEGLIGIBLE * sizes[-1]]
        along = [gradient(point, np.tensordot(axis, shifts, 1)) for axis in axes.T]
        return axes @ (gradient(point, 0 * shifts[0]) - np.array(along))

    return LikelihoodStage(
        free,
        partial(households.objective, route),
        lambda point: households.score(point, weights)[1:],
        pulls if len(shifts) else None,
    )


def fit_moments(
    stages: list[LikelihoodStage], box: Box, moments: Moments, resampled: np.ndarray | None
) -> DistanceEstimate:
    """The fit of stages `on_moments`, with bootstrap errors if there are `resampled` moments."""
    sample, first = moments.means[None], stages[0]
    minima = box.holding(~first.free, box.starts[0]).search(first.objective, sample)
    minima = _in_turn(stages[1:], box, sample, minima.take((slice(None), 0)))
    if resampled is None:
        estimate, by_moment = _with_sandwich(stages, minima, lambda x: x.T @ moments.covariance @ x)
        return estimate._replace(sensitivity=by_moment)
    return _with_bootstrap(stages, box, minima, [resampled], len(resampled))


def fit_households(
    stages: list[LikelihoodStage],
    box: Box,
    starts: np.ndarray,
    design: SurveyDesign,
    resampling: Resampling | None,
) -> DistanceEstimate:
    """The fit of stages `on_households`, with bootstrap errors if there is a `resampling`."""
    sample, count = design.weights[None], len(design.weights)
    minima = stages[0].descend(box, np.broadcast_to(sample, (len(starts), count)), starts)
    minima = _in_turn(stages[1:], box, sample, minima.take(minima.values.argsort()[:1]))

    def meat(influence: np.ndarray) -> np.ndarray:
        return blockwise_sandwich(influence.__getitem__, influence.shape[1], design)

    if resampling is None:
        estimate, influence = _with_sandwich(stages, minima, meat)
        return estimate._replace(influence=influence)
    size = box.route.batch_size(resampling.replications, count) if box.route.compiled else 1
    return _with_bootstrap(stages, box, minima, resampling.samples(size), resampling.replications)


def search_moments(model: MomentModel, box: Box, samples: np.ndarray) -> Minima:
    """The likelihood's maxima by (sample, start), for samples of complete moments."""
    return box.search(partial(discrepancy, model, np.arange(samples.shape[1])), samples)


def starts_from_moments(model: MomentModel, box: Box, table: MomentTable) -> np.ndarray:
    """A pass over the households is dear, so start from each distinct fit to their moments."""
    sample = table.moments.means[None]
    minima = search_moments(model, box, sample) if table.is_covariance_matrix else None
    if minima is None or not minima.converged[0, 0]:
        weights = [1.0 * table.households]
        minima = box.search(lambda targets: distance(model, targets, weights), sample)
    points = minima.points[0]
    if box.held is not None:
        rhos = points[:, box.held]
        points = points[~np.tril(np.abs(rhos[:, None] - rhos) < 0.02, -1).any(axis=1)]
    # With a variance of zero the implied matrix could be singular.
    return np.where(box.lower == 0, np.maximum(points, box.starts[0] / 1000), points)


def _in_turn(stages: list[LikelihoodStage], box: Box, samples: AnyArray, minima: Minima) -> Minima:
    for stage in stages:
        new = stage.descend(box, samples, minima.points)
        minima = new._replace(converged=new.converged & minima.converged)
    return minima


def _with_sandwich(
    stages: list[LikelihoodStage], minima: Minima, meat: Callable[[np.ndarray], np.ndarray]
) -> tuple[DistanceEstimate, np.ndarray]:
    point = minima.points[0]
    influence, loose = stacked_influence((x.free, *x.scores(point)) for x in stages)
    covariance = np.where(loose[:, None] | loose, np.nan, meat(influence))
    # Imputed consumption enters the last stage alone.
    return DistanceEstimate.at(minima.take(0), covariance, stages[-1].responses(point)), influence


def _with_bootstrap(
    stages: list[LikelihoodStage], box: Box, minima: Minima, batches: Iterable[AnyArray], count: int
) -> DistanceEstimate:
    again = [_in_turn(stages, box, x, minima.take(np.zeros(len(x), int))) for x in batches]
    replicates = Minima(*map(np.concatenate, zip(*again, strict=True))).take(slice(count))
    return DistanceEstimate.at(minima.take(0), replicates, stages[-1].responses(minima.points[0]))
