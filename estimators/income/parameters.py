"""The free parameters of an income process, and the arrays that map them to a table's moments."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from estimators.income.moment_table import MomentTable, years_of
from estimators.routes import Route
from estimators.search import Box
from jaxmodels.income.process import CONSTANTS, PASS_THROUGH, YEARLY, PooledProcess, Process

# For each wave, the parameters whose weighted sum is a shock's variance, with their weights.
Shares = dict[int, dict[str, float]]
ORDER = ("rho", "theta", "phi", "psi", *YEARLY, "var_fixed", "var_initial")
BOUNDS = {
    "rho": (0.01, 2.0),
    "theta": (-1.0, 1.0),
    "phi": (-np.inf, np.inf),
    "psi": (-np.inf, np.inf),
}
STARTS = {"rho": 0.8, "theta": 0.1, "phi": 0.5, "psi": 0.1}
# As shares of the variance of the observed series.
VARIANCE_STARTS = {"var_persistent": 0.1, "var_taste": 0.1, "var_initial": 0.1}
STARTING_RHOS = (0.5, 0.8, 0.95, 1.05)


class ProcessParameters(NamedTuple):
    """The free parameters, and the model that maps them to a table's moments.

    `yearly[name][year]` holds the weights on the parameters that give a variance in a wave.
    """

    names: tuple[str, ...]
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    pooled: PooledProcess
    calendar: np.ndarray
    yearly: dict[str, dict[int, np.ndarray]]

    @classmethod
    def of(
        cls,
        table: MomentTable,
        constants: Mapping[str, str],
        shares: Mapping[str, Shares],
        aggregation: bool,
    ) -> "ProcessParameters":
        """`constants` gives each free one's name. The rest are 0, but for ρ, which is 1.

        `shares` has the variances, and φ or ψ if it differs between periods.
        """
        names: list[str] = []
        for name in ORDER:
            if name in constants:
                names.append(constants[name])
            elif name in shares:
                names += sorted({label for year in shares[name].values() for label in year})
        yearly = {
            name: {
                year: np.array([share.get(label, 0.0) for label in names])
                for year, share in by_wave.items()
            }
            for name, by_wave in shares.items()
        }
        seen = years_of(table.series)
        entries = np.array(table.entries or seen[:1])
        calendar = np.arange(min(entries.min(), seen[0]) - 1, seen[-1] + 1)
        varying = (*YEARLY, *PASS_THROUGH)
        ties = np.zeros((len(varying), len(calendar), len(names)))
        for name, rows in yearly.items():
            # Years between waves go with the next wave, and those outside with the nearest.
            waves = np.searchsorted(list(rows), calendar).clip(max=len(rows) - 1)
            ties[varying.index(name)] = np.array(list(rows.values()))[waves]

        picks = np.array([[constants.get(name) == label for label in names] for name in CONSTANTS])
        defaults = np.array([name == "rho" and name not in constants for name in CONSTANTS])
        kinds, years, spans = map(np.array, zip(*table.series, strict=True))
        now, before = (1.0 * (calendar == dates[:, None]) for dates in (years, years - spans))
        is_income = table.is_income[:, None]
        arrays = (
            1.0 * defaults,
            1.0 * picks,
            ties[: len(YEARLY)],
            now * is_income,
            before * is_income * (kinds != "y")[:, None],
            1.0 * spans * (kinds == "qy"),
            None if is_income.all() else (now - before) * ~is_income,
            entries - calendar[0],
            aggregation or None,
            ties[len(YEARLY) :] if shares.keys() & PASS_THROUGH else None,
        )
        process = Process._make(arrays)
        pooled = PooledProcess._make([process, table.first, table.second, table.shares])
        stems = [name.partition("[")[0] for name in names]
        lower, upper = np.array([BOUNDS.get(stem, (0.0, np.inf)) for stem in stems]).T
        yearly = {name: rows for name, rows in yearly.items() if name in YEARLY}
        return cls(tuple(names), _starts(stems, table), lower, upper, pooled, calendar, yearly)

    def box(self, route: Route) -> Box:
        """The bounds, and several starts, since an objective can have several minima in ρ."""
        box = Box(self.start[None], self.lower, self.upper, route=route)
        if "rho" not in self.names:
            return box
        starts = np.tile(self.start, (len(STARTING_RHOS), 1))
        starts[:, 0] = STARTING_RHOS
        return box._replace(starts=starts, held=0)


def waves_of_shocks(table: MomentTable) -> dict[str, list[int]]:
    """The waves in which each shock's variance bears on the table's moments."""
    spending = [series for series in table.series if series.kind == "dc"]
    seen = years_of(table.series)
    return {
        # The first wave's shock cannot be told from the initial variance.
        "var_persistent": seen[1:] or seen,
        "var_transitory": years_of(series for series in table.series if series.kind != "dc"),
        "var_taste": sorted(series.year for series in spending),
        "var_measurement": years_of(spending),
    }


def mean_squares(table: MomentTable) -> list[np.ndarray]:
    """Those of the series of income, and then of any of consumption."""
    squares = table.first == table.second
    variances, is_income = table.moments.means[squares], table.is_income[table.first[squares]]
    return [variances[is_income], variances[~is_income]][: 1 + ("dc" in table.kinds)]


def _starts(stems: list[str], table: MomentTable) -> np.ndarray:
    parts = mean_squares(table)
    income, spending = parts[0].mean(), parts[-1].mean()
    units = {"var_taste": spending, "var_measurement": spending, "rho": 1.0, "theta": 1.0}
    units |= dict.fromkeys(("phi", "psi"), (spending / income) ** 0.5)
    shares = STARTS | VARIANCE_STARTS
    return np.array([shares.get(stem, 0.3) * units.get(stem, income) for stem in stems])
