"""What a method takes from a panel: its series for each household, and their moments."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from estimators.design import SurveyDesign
from estimators.income.moment_table import MomentTable, NoChangesError, Series
from estimators.minimum_distance import DistanceEstimate
from estimators.moments import Products, influence_through, sample_moments
from estimators.resampling import Resampling
from estimators.routes import Route

LEAST_HOUSEHOLDS = 2  # a moment of one household has no sampling variance to estimate


class Panel(NamedTuple):
    """Each variable's residuals by (household, wave), NaN where it was not seen.

    `households` are their places in the survey, and `entry` the years in which their working lives
    began, if ages are known. If consumption was imputed, `shifts` are independent changes to its
    residuals of one standard error each, by (household, wave, shift).
    """

    waves: np.ndarray
    residuals: Mapping[str, np.ndarray]
    households: np.ndarray
    entry: np.ndarray | None
    shifts: np.ndarray | None

    @property
    def seen(self) -> np.ndarray:
        """The cells in which any variable was seen."""
        return np.logical_or.reduce([~np.isnan(matrix) for matrix in self.residuals.values()])

    def take(self, rows: np.ndarray) -> "Panel":
        """The households that a mask marks."""
        if rows.all():
            return self
        residuals = {role: matrix[rows] for role, matrix in self.residuals.items()}
        entry, shifts = (None if x is None else x[rows] for x in (self.entry, self.shifts))
        return Panel(self.waves, residuals, self.households[rows], entry, shifts)

    def trimmed(self) -> "Panel":
        """Without the households and the waves in which nothing was seen."""
        seen = self.seen
        panel, waves = self.take(np.asarray(seen.any(axis=1))), seen.any(axis=0)
        if waves.all():
            return panel
        residuals = {role: matrix[:, waves] for role, matrix in panel.residuals.items()}
        shifts = None if panel.shifts is None else panel.shifts[:, waves]
        return panel._replace(waves=self.waves[waves], residuals=residuals, shifts=shifts)


class PanelSeries(NamedTuple):
    """The series of a method, their `values` by (household, series), and the cells `used`."""

    series: tuple[Series, ...]
    values: np.ndarray
    used: np.ndarray

    def take(self, rows: np.ndarray) -> "PanelSeries":
        return self if rows.all() else PanelSeries(self.series, self.values[rows], self.used[rows])


def series_for(panel: Panel, method: str) -> PanelSeries:
    """Income in the form that the method matches, then any changes in consumption."""
    income, waves = panel.residuals["income"], panel.waves
    used = np.zeros(income.shape, dtype=bool)
    columns: dict[Series, np.ndarray] = {}

    def add_changes(role: str, kinds: tuple[str, ...]) -> None:
        values = panel.residuals[role]
        both = ~np.isnan(values[:, 1:]) & ~np.isnan(values[:, :-1])
        if not (ends := 1 + np.flatnonzero(both.sum(axis=0) >= LEAST_HOUSEHOLDS)).size:
            raise NoChangesError(role)
        for kind in kinds:
            for end in ends:
                before, now = np.where(both[:, end - 1], values[:, end - 1 : end + 1].T, np.nan)
                value = {"y_start": before, "y_end": now}.get(kind, now - before)
                columns[Series(kind, int(waves[end]), int(waves[end] - waves[end - 1]))] = value
                used[:, end - 1 : end + 1] |= both[:, end - 1, None]

    if method == "differences":
        add_changes("income", ("dy",))
    elif method == "quasidifferences" and any(np.isnan(x).any() for x in panel.residuals.values()):
        add_changes("income", ("y_start", "y_end"))
    else:
        used |= ~np.isnan(income)
        for wave in np.flatnonzero(used.any(axis=0)):
            columns[Series("y", int(waves[wave]))] = income[:, wave]
    if "consumption" in panel.residuals:
        add_changes("consumption", ("dc",))
    return PanelSeries(tuple(columns), np.column_stack(list(columns.values())), used)


class Observed(NamedTuple):
    """Households' series, by (household, series), with their moments and their design.

    `cohort` is a place in the table's `entries`. `shifts` are the panel's, by (shift, household,
    series). They cover the last series, which are those of consumption.
    """

    table: MomentTable
    values: np.ndarray
    design: SurveyDesign
    cohort: np.ndarray
    rows: int
    shifts: np.ndarray

    @classmethod
    def of(
        cls, panel: Panel, chosen: PanelSeries, design: SurveyDesign, route: Route
    ) -> "Observed":
        """From households that each have at least one of the series."""
        series, values, used = chosen
        every = Products(values)
        counts = every.totals(np.ones(len(values)))[1].round()
        kept = counts >= LEAST_HOUSEHOLDS
        products = Products(values, (every.first[kept], every.second[kept]))
        entries, cohort = np.array([], int), np.zeros(len(values), int)
        shares = np.ones((1, kept.sum()))
        if panel.entry is not None:
            entries, cohort = np.unique(panel.entry, return_inverse=True)
            by_cohort = (design.weights * (cohort == k) for k in range(len(entries)))
            shares = np.array([products.totals(weights)[1] for weights in by_cohort])
        table = MomentTable(
            series,
            products.first,
            products.second,
            sample_moments(products, design, route),
            counts[kept].astype(int),
            tuple(entries.tolist()),
            shares / shares.sum(axis=0),
        )
        return cls(table, values, design, cohort, int(used.sum()), _shifts(panel, series))

    @property
    def weights(self) -> np.ndarray:
        return self.design.weights

    @property
    def is_uniform(self) -> bool:
        """Whether all households have the same series and the same implied covariance."""
        return len(self.table.entries) <= 1 and not np.isnan(self.values).any()

    def moment_shifts(self) -> np.ndarray:
        """What each shift does to each moment, to first order."""
        table, count = self.table, self.shifts.shape[2]
        if not len(self.shifts):
            return np.zeros((0, len(table.first)))
        weighted = np.nan_to_num(self.values) * self.weights[:, None]
        sums = np.zeros((len(self.shifts), *[len(table.series)] * 2))
        sums[..., -count:] = weighted.T @ self.shifts
        present = self._products().totals(self.weights)[1]
        return (sums + sums.mT)[:, table.first, table.second] / present

    def resampled_means(self, resampling: Resampling) -> np.ndarray:
        """The moments of each bootstrap sample."""
        return resampling.means(self._products(), self.table.moments.means)

    def influence(self, estimate: DistanceEstimate) -> np.ndarray | None:
        """Each household's on an estimate; None if its errors are a bootstrap's."""
        if estimate.sensitivity is None:
            return estimate.influence
        return influence_through(self._products(), self.weights, estimate.sensitivity)

    def _products(self) -> Products:
        return Products(self.values, (self.table.first, self.table.second))


def _shifts(panel: Panel, series: tuple[Series, ...]) -> np.ndarray:
    """The shifts of the changes in consumption; zero where a change was not seen."""
    ends = panel.waves.searchsorted([each.year for each in series if each.kind == "dc"])
    if panel.shifts is None:
        return np.zeros((0, len(panel.households), len(ends)))
    changes = np.nan_to_num(panel.shifts[:, ends] - panel.shifts[:, ends - 1], copy=False)
    return np.ascontiguousarray(np.moveaxis(changes, 2, 0))
