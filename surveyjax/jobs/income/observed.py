"""What a method takes from a panel: its series for each household, and their moments."""

from typing import NamedTuple

import numpy as np

from estimators.design import SurveyDesign
from estimators.moments import Products, sample_moments
from surveyjax.errors import DataError, InferenceWarning
from surveyjax.jobs.income.data import Panel
from surveyjax.jobs.income.estimation import Inference, current_route
from surveyjax.jobs.income.moment_tables import MomentTable, Series
from surveyjax.log import Log

LEAST_HOUSEHOLDS = 2  # a moment of one household has no sampling variance to estimate


class Observed(NamedTuple):
    """`values` are by (household, series); `cohort` is a place in the table's `entries`.

    If consumption was imputed, `shifts` are independent changes to it of one standard error each,
    by (shift, household, series). They cover the last series, which are those of consumption.
    """

    table: MomentTable
    values: np.ndarray
    design: SurveyDesign
    cohort: np.ndarray
    rows: int
    shifts: np.ndarray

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
        present = Products(self.values, (table.first, table.second)).totals(self.weights)[1]
        return (sums + sums.mT)[:, table.first, table.second] / present

    def resampled_means(self, inference: Inference) -> np.ndarray:
        products = Products(self.values, (self.table.first, self.table.second))
        resampling = inference.resampling(self.design)
        return resampling.means(products, self.table.moments.means)


def observe(panel: Panel, method: str, log: Log) -> Observed:
    series, values, used = _series(panel, method)
    present = np.logical_or.reduce([~np.isnan(matrix) for matrix in panel.residuals.values()])
    rows, lost = int(used.sum()), int((present & ~used).sum())
    if lost:
        log.drop("data: no neighbouring wave to take a difference with", lost)
    if lost > rows:
        log.warn(
            InferenceWarning,
            f"Most rows ({lost:,}) lack a neighbour among the waves {panel.waves.tolist()}. Look "
            'for a stray year, or use method="qml", which needs no neighbours for income.',
        )
    if len(households := np.flatnonzero(used.any(axis=1))) < len(used):
        panel, values = panel.take(households), values[households]

    design = panel.design(log)
    weights = design.weights
    every = Products(values)
    counts = every.totals(np.ones(len(values)))[1].round()
    kept = counts >= LEAST_HOUSEHOLDS
    products = Products(values, (every.first[kept], every.second[kept]))
    entries, cohort = np.array([], int), np.zeros(len(values), int)
    shares = np.ones((1, kept.sum()))
    if panel.entry is not None:
        entries, cohort = np.unique(panel.entry, return_inverse=True)
        shares = np.array(
            [products.totals(weights * (cohort == k))[1] for k in range(len(entries))]
        )
    table = MomentTable(
        series,
        products.first,
        products.second,
        sample_moments(products, design, current_route()),
        counts[kept].astype(int),
        tuple(entries.tolist()),
        shares / shares.sum(axis=0),
    )
    return Observed(table, values, design, cohort, rows, _shifts(panel, series))


def _shifts(panel: Panel, series: tuple[Series, ...]) -> np.ndarray:
    """The shifts of the changes in consumption; zero where a change was not seen."""
    ends = panel.waves.searchsorted([each.year for each in series if each.kind == "dc"])
    if panel.shifts is None:
        return np.zeros((0, len(panel.weights), len(ends)))
    changes = np.nan_to_num(panel.shifts[:, ends] - panel.shifts[:, ends - 1], copy=False)
    return np.ascontiguousarray(np.moveaxis(changes, 2, 0))


def _series(panel: Panel, method: str) -> tuple[tuple[Series, ...], np.ndarray, np.ndarray]:
    """The series, their values, and the cells of the panel that they draw on."""
    income, waves = panel.residuals["income"], panel.waves
    used = np.zeros(income.shape, dtype=bool)
    columns: dict[Series, np.ndarray] = {}

    def add_changes(role: str, kinds: tuple[str, ...]) -> None:
        values = panel.residuals[role]
        both = ~np.isnan(values[:, 1:]) & ~np.isnan(values[:, :-1])
        if not (ends := 1 + np.flatnonzero(both.sum(axis=0) >= LEAST_HOUSEHOLDS)).size:
            raise DataError(
                f"data: too few periods. {role.capitalize()} is not seen in two waves running "
                f"(the waves are {waves.tolist()}), so it has no changes."
            )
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
    return tuple(columns), np.column_stack(list(columns.values())), used
