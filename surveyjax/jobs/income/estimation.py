"""The estimation options that the jobs share, their refusals, and the warnings about a fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from estimators.design import SurveyDesign
from estimators.minimum_distance import (
    INVERTING,
    WEIGHTINGS,
    DistanceEstimate,
    SingularWeightsError,
)
from estimators.resampling import Resampling
from estimators.routes import Route
from samplers.devices import memory_budget, takes_gpu_route
from surveyjax.errors import DataError, InferenceWarning, listing
from surveyjax.log import Log
from surveyjax.options import bootstrap_count
from surveyjax.validate import require_choice, require_count

REPLICATIONS = 200
HOUSEHOLDS_PER_MOMENT = 10


@dataclass(frozen=True)
class Inference:
    """How moments are weighted and errors found. `replications` is 0 without a bootstrap."""

    weighting: str
    replications: int
    seed: int

    @classmethod
    def of(
        cls, weighting: str, errors: str, replications: int | None, seed: int, has_data: bool
    ) -> "Inference":
        require_choice("weighting", weighting, WEIGHTINGS)
        require_choice("errors", errors, ("sandwich", "bootstrap"))
        if (count := bootstrap_count(errors, replications, REPLICATIONS)) and not has_data:
            raise DataError('errors="bootstrap" resamples households, so it needs the data.')
        return cls(weighting, count, require_count("seed", seed, 0))

    def describe(self, cluster: str | None) -> str:
        kind = f"bootstrap of {self.replications:,} samples" if self.replications else "sandwich"
        return f"{kind}, by {cluster or 'household'}"

    def resampling(self, design: SurveyDesign) -> Resampling:
        return Resampling(design, self.replications, self.seed, current_route())


def current_route() -> Route:
    """The route of moments, searches and bootstraps on the device in use."""
    return Route(takes_gpu_route(), memory_budget())


@contextmanager
def checked_weights(
    weighting: str, moments: int, units: float, unit: str, log: Log
) -> Iterator[None]:
    """Refuse weights that cannot be formed, and doubt those that are poorly estimated."""
    others = '"equal"' if weighting == "diagonal" else '"diagonal" or "equal"'
    if weighting in INVERTING and moments >= units:
        raise DataError(
            f'weighting="{weighting}" inverts the covariance of {moments:,} moments, which is '
            f"singular with only {units:,.0f} {unit}. Use weighting={others}."
        )
    try:
        yield
    except SingularWeightsError:
        raise DataError(
            f'weighting="{weighting}" cannot be formed: the covariance of the {moments:,} moments '
            "is singular, because some are constant, repeat others or rest on very few "
            f"households. Use weighting={others}."
        ) from None
    if weighting in INVERTING and units < HOUSEHOLDS_PER_MOMENT * moments:
        log.warn(
            InferenceWarning,
            f"With {moments:,} moments and {units:,.0f} {unit}, {weighting} weights are noisy: "
            "variances tend to be biased down and errors too small (Altonji and Segal 1996).",
        )


def flag(
    estimate: DistanceEstimate,
    names: tuple[str, ...],
    lower: np.ndarray,
    upper: np.ndarray,
    log: Log,
) -> tuple[str, ...]:
    """The parameters on a boundary. The log is told of them, and of a search that fell short."""
    replicates = estimate.replicates
    if replicates is not None and (failed := int((~replicates.converged).sum())):
        log.warn(
            InferenceWarning,
            f"The search did not converge in {failed:,} of {len(replicates.values):,} bootstrap "
            "samples. The errors use the points where it stopped, and may be too small.",
        )
    if not estimate.converged:
        log.fail("the search stopped short of a minimum")
    edge = np.flatnonzero((estimate.point <= lower) | (estimate.point >= upper))
    if edge.size:
        values = listing([f"{names[k]} = {estimate.point[k]:g}" for k in edge], most=12)
        log.warn(
            InferenceWarning,
            f"On a boundary: {values}. The interval and p-value of such an estimate are not valid.",
        )
    if loose := [names[k] for k in np.flatnonzero(np.isnan(np.diag(estimate.covariance)))]:
        log.warn(
            InferenceWarning,
            f"At the estimate the data do not identify {listing(loose, most=12)}: other values "
            "fit as well, so no standard error is given.",
        )
    return tuple(names[k] for k in edge)
