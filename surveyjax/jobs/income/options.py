"""The options of the income jobs, checked, and the route that their searches take."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd

from estimators.design import SurveyDesign
from estimators.income.quasidifferences import PAPER_GRID
from estimators.minimum_distance import Weighting
from estimators.resampling import Resampling
from estimators.routes import Route
from samplers.devices import memory_budget, takes_gpu_route
from surveyjax.data.design import Design
from surveyjax.errors import DataError
from surveyjax.jobs.income.specification import ProcessSpecification
from surveyjax.options import ChainOptions, bootstrap_count
from surveyjax.validate import require_choice, require_count, require_number

InsuranceMethod = Literal["qml", "levels", "differences", "quasidifferences"]
ProcessMethod = Literal[InsuranceMethod, "bayes"]
DistanceErrors = Literal["sandwich", "robust", "bootstrap"]
LIKELIHOODS = ("qml", "bayes")
REPLICATIONS = 200


def current_route() -> Route:
    """The route of moments, searches and bootstraps on the device in use."""
    return Route(takes_gpu_route(), memory_budget())


@dataclass(frozen=True)
class Inference:
    """How moments are weighted and errors found. `replications` is 0 without a bootstrap."""

    weighting: Weighting
    replications: int
    seed: int

    @classmethod
    def checked(
        cls,
        weighting: Weighting,
        errors: DistanceErrors,
        replications: int | None,
        seed: int,
        has_data: bool,
    ) -> "Inference":
        require_choice("weighting", weighting, get_args(Weighting))
        require_choice("errors", errors, get_args(DistanceErrors))
        if (count := bootstrap_count(errors, replications, REPLICATIONS)) and not has_data:
            raise DataError('errors="bootstrap" resamples households, so it needs the data.')
        return cls(weighting, count, require_count("seed", seed, 0))

    def check_design(self, design: Design) -> None:
        if self.replications:
            design.require_units()

    def describe(self, design: Design) -> str:
        kind = f"bootstrap of {self.replications:,} samples" if self.replications else "sandwich"
        if not design.is_plain:
            return design.describe(kind)
        return f"{kind}, by {design.cluster or 'household'}"

    def resampling(self, design: SurveyDesign) -> Resampling | None:
        if not self.replications:
            return None
        return Resampling(design, self.replications, self.seed, current_route())


@dataclass(frozen=True)
class FitRequest:
    """The model, and how to fit it. `chains` and `sampler` serve a posterior."""

    spec: ProcessSpecification
    method: ProcessMethod
    inference: Inference
    grid: np.ndarray
    refine: bool
    chains: ChainOptions | None = None
    sampler: str = "auto"

    @classmethod
    def checked(
        cls,
        spec: ProcessSpecification,
        method: ProcessMethod,
        *,
        has_data: bool,
        weighting: Weighting | None,
        errors: DistanceErrors,
        replications: int | None,
        grid: Sequence[float] | None,
        refine: bool,
        seed: int,
    ) -> "FitRequest":
        """From a job's arguments, each of which must apply to the method."""
        require_choice("refine", refine, (False, True))
        if weighting is not None and method in LIKELIHOODS:
            raise DataError(f'weighting applies to minimum distance, not to method="{method}".')
        if (grid is not None or refine) and method != "quasidifferences":
            raise DataError('grid and refine apply to method="quasidifferences".')
        if spec.random_walk and method == "quasidifferences":
            raise DataError(
                'Quasidifferences estimate rho. For a random walk, use method="differences".'
            )
        weighting = "equal" if weighting is None else weighting
        inference = Inference.checked(weighting, errors, replications, seed, has_data)
        return cls(spec, method, inference, _checked_grid(grid), refine)


def _checked_grid(grid: Sequence[float] | None) -> np.ndarray:
    if grid is None:
        return PAPER_GRID
    if not pd.api.types.is_list_like(grid) or not len(grid):
        raise DataError(f"grid must be a list of values for rho, not {grid!r}.")
    return np.unique([require_number("Each point of grid", rho, 0, 2) for rho in grid])
