"""The fit in quasidifferences: the grid search, its refinement, and the paper's advice."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.income.quasidifferences import (
    PAPER_GRID,
    Differencing,
    Quasidifferences,
    fit_grid,
    search_balanced_grid,
    search_grid,
)
from estimators.minimum_distance import DistanceEstimate, MomentModel, SingularWeightsError
from estimators.moments import Moments
from estimators.search import Box, Minima
from surveyjax.errors import DataError, InferenceWarning
from surveyjax.jobs.income.estimation import Inference, current_route
from surveyjax.jobs.income.moment_tables import MomentTable
from surveyjax.jobs.income.specification import Parameters
from surveyjax.log import Log
from surveyjax.validate import require_number

GRID_WIDTH = 25  # grid points that the general search vmaps together
CANONICAL = ("rho", "var_fixed", "var_persistent", "var_transitory")


def checked_grid(grid: Any) -> np.ndarray:
    if grid is None:
        return PAPER_GRID
    if not pd.api.types.is_list_like(grid) or not len(grid):
        raise DataError(f"grid must be a list of values for rho, not {grid!r}.")
    return np.unique([require_number("Each point of grid", rho, 0, 2) for rho in grid])


class GridFit(NamedTuple):
    """At the estimate: the moments of quasidifferences, their shifts, and residuals' Jacobian."""

    estimate: DistanceEstimate
    moments: Moments
    shifts: np.ndarray
    jacobian: np.ndarray
    profile: pd.DataFrame
    minima: pd.DataFrame


class GridSearch(NamedTuple):
    """`table` holds the moments of levels that `differencing` maps."""

    model: MomentModel
    parameters: Parameters
    table: MomentTable
    differencing: Differencing
    inference: Inference

    def fit(
        self, grid: np.ndarray, refine: bool, resampled: np.ndarray | None, shifts: np.ndarray
    ) -> GridFit:
        estimate, profile, minima, *at_estimate = fit_grid(
            self._problem, self.inference.weighting, self.search, grid, refine, resampled, shifts
        )
        return GridFit._make([estimate, *at_estimate, self._frame(profile), self._frame(minima)])

    def search(self, samples: np.ndarray, grid: np.ndarray) -> Minima:
        parameters, weighting, route = self.parameters, self.inference.weighting, current_route()
        if self._is_canonical and weighting != "diagonal":
            try:
                found = search_balanced_grid(self.table.moments, samples, grid, (weighting,), route)
            except SingularWeightsError:
                pass  # quasidifferences have fewer moments than levels, so theirs may be regular
            else:
                order = [CANONICAL.index(name) for name in parameters.names]
                return found[weighting]._replace(points=found[weighting].points[..., order])
        box = Box(parameters.start[None], parameters.lower, parameters.upper, route=route)
        return search_grid(self._problem, weighting, box, samples, grid)

    @property
    def _problem(self) -> Quasidifferences:
        return Quasidifferences(self.model, self.differencing, self.table.moments)

    @property
    def _is_canonical(self) -> bool:
        years = [series.year for series in self.table.series]
        return (
            set(self.parameters.names) == set(CANONICAL)
            and self.table.kinds == {"y"}
            and self.table.is_full
            and bool((np.diff(years) == 1).all())
        )

    def _frame(self, minima: Minima) -> pd.DataFrame:
        frame = pd.DataFrame(minima.points, columns=list(self.parameters.names))
        frame.insert(1, "objective", minima.values)
        return frame


def advise(weighting: str, variances: pd.DataFrame, log: Log) -> None:
    """Section 6 of Chiparawasha and Hryshko, given the variances in each wave."""
    means = variances.groupby("variance")["estimate"].mean()
    lasting, passing = means["var_persistent"], means["var_transitory"]
    rule = (
        "Chiparawasha and Hryshko advise trusting quasidifferences only with equal weights and a "
        "persistent variance above the transitory one"
    )
    here = f"Here the weights are {weighting} and the variances {lasting:.3g} and {passing:.3g}"
    if weighting == "equal" and lasting > passing:
        log.note(f"{rule}. {here}, so their condition holds.")
    else:
        log.warn(
            InferenceWarning,
            f"{rule}. {here}, so rho may be far off, by more than its standard error shows. "
            'Compare with method="qml".',
        )
