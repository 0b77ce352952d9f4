"""An income process set against a table of moments, and its fit by each method."""

from contextlib import suppress
from typing import NamedTuple

import jax
import numpy as np

from estimators.design import SurveyDesign
from estimators.income.likelihood_stages import (
    fit_households,
    fit_moments,
    on_households,
    on_moments,
    starts_from_moments,
)
from estimators.income.moment_table import MomentTable
from estimators.income.observed import Observed
from estimators.income.parameters import ProcessParameters
from estimators.income.quasi_likelihood import HouseholdLikelihood
from estimators.income.quasidifferences import (
    Differencing,
    GridEstimate,
    Quasidifferences,
    fit_grid,
    search_balanced_grid,
    search_grid,
)
from estimators.minimum_distance import (
    WIDTH,
    Bread,
    DistanceEstimate,
    MomentModel,
    SingularWeightsError,
    fit_distance,
    overidentification,
)
from estimators.moments import Moments
from estimators.resampling import Resampling
from estimators.routes import Route
from estimators.sandwich import Wald
from estimators.search import Box, Minima
from jaxmodels.income.process import covariances, implied_moments

GRID_WIDTH = 25  # grid points that the general search vmaps together
CANONICAL = ("rho", "var_fixed", "var_persistent", "var_transitory")
OF_CONSUMPTION = ("phi", "psi", "var_taste", "var_measurement")


class Misfit(NamedTuple):
    """The moments that were matched, the model's values for them, and the test of fit.

    `lagged_income` tests that consumption growth is unrelated to the income of the wave before.
    """

    moments: Moments
    implied: np.ndarray
    test: Wald | None
    lagged_income: Wald | None


class IncomeProblem(NamedTuple):
    """A model and the `table` of moments that it matches, which may be differences of `source`.

    `shifts` are those of the source's moments, by (shift, moment), if consumption was imputed.
    `observed` is None if there is only a table.
    """

    source: MomentTable
    table: MomentTable
    observed: Observed | None
    parameters: ProcessParameters
    model: MomentModel
    shifts: np.ndarray
    route: Route

    @classmethod
    def of(
        cls,
        source: MomentTable,
        table: MomentTable,
        observed: Observed | None,
        parameters: ProcessParameters,
        route: Route,
    ) -> "IncomeProblem":
        width = GRID_WIDTH if "qy" in table.kinds else WIDTH
        model = MomentModel(implied_moments, jax.device_put(parameters.pooled), width)
        shifts = np.zeros((0, len(source.first))) if observed is None else observed.moment_shifts()
        return cls(source, table, observed, parameters, model, shifts, route)

    @property
    def households(self) -> float:
        """How many there are; NaN for a table that does not say."""
        return self.table.households.max() if self.observed is None else len(self.observed.values)

    @property
    def units(self) -> float:
        """How many independent units were sampled."""
        return self.households if self.observed is None else self.observed.design.effective_units

    @property
    def design(self) -> SurveyDesign | None:
        return None if self.observed is None else self.observed.design

    @property
    def df(self) -> float | None:
        return None if self.observed is None else self.observed.design.df

    def unidentified(self) -> list[str]:
        """The parameters that the moments leave loose at a point of no special kind.

        In quasidifferences ρ is held, since the grid searches over it.
        """
        start, first = self.parameters.start, int("qy" in self.table.kinds)
        generic = start * (1 + np.sin(np.arange(len(start)) ** 2) / 10)
        jacobian = self.model.at(generic)[1][:, first:]
        # What differencing removes is left as rounding error, which must not count as information.
        effects = np.abs(jacobian * generic[first:])
        jacobian[effects < 1e-12 * effects.max()] = 0.0
        loose = Bread.of(jacobian.T @ jacobian).loose
        return np.array(self.parameters.names[first:])[loose].tolist()

    def fit_likelihood(self, resampling: Resampling | None) -> DistanceEstimate:
        """Income is fitted alone, and consumption given that; from moments, where they suffice.

        The consumption equation only approximates how people behave. In a joint fit its errors
        would move the income process: ρ = 0.9 became 0.96 in the life-cycle economy.
        """
        table, observed, model = self.table, self.observed, self.model
        box = self.parameters.box(self.route)
        of_income = np.array([not x.startswith(OF_CONSUMPTION) for x in self.parameters.names])
        parts = [(of_income, table.is_income)]
        if not of_income.all():
            parts.append((~of_income, np.ones_like(table.is_income)))
        stages = []
        if observed is None or observed.is_uniform:
            for free, series in parts:
                kept = np.flatnonzero(series[table.first] & series[table.second])
                stages.append(on_moments(model, kept, self.shifts, free))
            return fit_moments(stages, box, table.moments, self._resampled(resampling))
        by_cohort = MomentModel(covariances, model.data.process)
        for free, series in parts:
            values = observed.values if series.all() else np.where(series, observed.values, np.nan)
            rows = HouseholdLikelihood(by_cohort, values, observed.cohort)
            stages.append(on_households(rows, observed.weights, observed.shifts, free, self.route))
        starts = starts_from_moments(model, box, table)
        return fit_households(stages, box, starts, observed.design, resampling)

    def fit_distance(self, weighting: str, resampling: Resampling | None) -> DistanceEstimate:
        box, resampled = self.parameters.box(self.route), self._resampled(resampling)
        shifts = self.shifts if len(self.shifts) else None
        return fit_distance(self.model, self.table.moments, box, weighting, resampled, shifts)

    def fit_grid(
        self,
        differencing: Differencing,
        weighting: str,
        grid: np.ndarray,
        refine: bool,
        resampling: Resampling | None,
    ) -> GridEstimate:
        """The fit in quasidifferences, which `differencing` makes from the source."""
        levels, parameters = self.source.moments, self.parameters
        problem = Quasidifferences(self.model, differencing, levels)
        box = Box(parameters.start[None], parameters.lower, parameters.upper, route=self.route)

        def search(samples: np.ndarray, grid: np.ndarray) -> Minima:
            if self._is_canonical and weighting != "diagonal":
                # Quasidifferences have fewer moments than levels, so their weights may be regular.
                with suppress(SingularWeightsError):
                    minima = search_balanced_grid(levels, samples, grid, (weighting,), self.route)
                    order = [CANONICAL.index(name) for name in parameters.names]
                    return minima[weighting]._replace(points=minima[weighting].points[..., order])
            return search_grid(problem, weighting, box, samples, grid)

        resampled = self._resampled(resampling)
        return fit_grid(problem, weighting, search, grid, refine, resampled, self.shifts)

    def misfit(self, point: np.ndarray, grid: GridEstimate | None) -> Misfit:
        """The comparison of the model at `point` with the moments, which a grid has remade."""
        implied, jacobian = self.model.at(point)
        moments, shifts = self.table.moments, self.shifts
        if grid is not None:
            moments, shifts, jacobian = grid.moments, grid.shifts, grid.jacobian
        covariance = moments.covariance
        if len(shifts):
            shifts = self._beyond_rescaling(shifts, moments.means)
            covariance = covariance + shifts.T @ shifts
        test = overidentification(moments.means - implied, jacobian, covariance)
        # The model puts all these moments at zero, and their sum has more power than each alone.
        weights = self.table.is_lagged_income * np.nan_to_num(self.table.households, nan=1)
        variance = weights @ covariance @ weights
        lagged = Wald((weights @ moments.means) ** 2 / variance, 1) if variance > 0 else None
        return Misfit(moments, implied, test, lagged)

    def _beyond_rescaling(self, shifts: np.ndarray, means: np.ndarray) -> np.ndarray:
        """The shifts of the moments, less what a change in the units of consumption would do.

        The parameters absorb that part. Left in, it would let the test shrink the misfit itself.
        """
        is_consumption = 1.0 * ~self.table.is_income
        rescaling = means * (is_consumption[self.table.first] + is_consumption[self.table.second])
        return shifts - np.outer(shifts @ rescaling, rescaling) / (rescaling @ rescaling)

    def _resampled(self, resampling: Resampling | None) -> np.ndarray | None:
        if self.observed is None or resampling is None:
            return None
        return self.observed.resampled_means(resampling)

    @property
    def _is_canonical(self) -> bool:
        """Whether this is the model and the panel that `search_balanced_grid` serves."""
        years = [series.year for series in self.source.series]
        return (
            set(self.parameters.names) == set(CANONICAL)
            and self.source.kinds == {"y"}
            and self.source.is_full
            and bool((np.diff(years) == 1).all())
        )
