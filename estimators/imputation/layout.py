"""A survey's rows laid out by wave and household, as the row-by-row model takes them."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np

from estimators.arrays import AnyArray, rounded_up
from estimators.design import SurveyDesign
from jaxmodels.imputation.demand import DemandFunction, Engel
from jaxmodels.imputation.factor import Rows, Traits
from jaxmodels.imputation.households import Households
from jaxmodels.imputation.non_gaussian import Block, Departures
from jaxmodels.imputation.posterior import RowByRow
from jaxmodels.imputation.quadrature import ByQuadrature

QUADRATURE_NODES = 9
IMPORTANCE_PAIRS = 12


class Waves(NamedTuple):
    """Each row's household, its number among that household's rows in time, and its year."""

    household: np.ndarray
    number: np.ndarray
    year: np.ndarray

    @classmethod
    def of(cls, household: np.ndarray, year: np.ndarray) -> "Waves":
        order, counts = np.lexsort((year, household)), np.bincount(household)
        number = np.empty_like(order)
        number[order] = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
        return cls(household, number, year)

    @property
    def first_rows(self) -> np.ndarray:
        """The position of each household's first row."""
        rows = np.flatnonzero(self.number == 0)
        return rows[np.argsort(self.household[rows])]


class Working(NamedTuple):
    """What a model that is not Gaussian needs of each row. The matrices are (row, proxy)."""

    trusted: np.ndarray  # neither censored nor outlying, and so in the working model
    sides: np.ndarray
    independent: bool
    anchor: np.ndarray
    controls: dict[str, np.ndarray]
    plausible: np.ndarray | None = None  # all that quadrature trusts, if that is more


@dataclass(frozen=True, eq=False)
class SurveyLayout:
    """A survey's standardised rows, with their design and their places in a panel.

    `exact` marks the rows whose outcome is measured without error.
    """

    rows: Rows
    n_proxy: int
    design: SurveyDesign
    exact: np.ndarray | None = None
    waves: Waves | None = None
    working: Working | None = field(default=None, repr=False)

    @property
    def all_exact(self) -> bool:
        return self.exact is not None and bool(self.exact.all()) and self.waves is None

    @property
    def household_weights(self) -> np.ndarray:
        if self.waves is None:
            return self.rows.weights
        household = self.waves.household
        return np.bincount(household, self.rows.weights) / np.bincount(household)

    @property
    def latent_shape(self) -> tuple[int, int]:
        if self.waves is None:
            return 1, len(self.rows.values)
        return int(self.waves.number.max()) + 1 + self.n_proxy, int(self.waves.household.max()) + 1

    def to_rows(self, grid: AnyArray) -> np.ndarray:
        """From (..., wave, household) to (..., row)."""
        if self.waves is None:
            return np.asarray(grid)[..., 0, :]
        return np.asarray(grid)[..., self.waves.number, self.waves.household]

    def households(self, demand: DemandFunction | None = None) -> Households:
        rows, working = self.rows, self.working
        observed, weights = rows.seen, self.household_weights
        engel = None
        if working is not None:
            observed[:, : self.n_proxy] *= working.trusted
            if demand is not None:
                controls = {name: self._grid(column) for name, column in working.controls.items()}
                engel = Engel(jax.tree_util.Partial(demand), controls, self._grid(working.anchor))
        design, measures = np.split(self._grid(rows.values), [rows.n_design])
        return Households(
            design.reshape(len(design), -1),
            list(measures[: self.n_proxy]),
            list(measures[self.n_proxy :]),
            list(map(self._mask, observed.T)),
            None if np.ptp(weights) == 0 else weights,
            None if self.exact is None else self._mask(self.exact) > 0,
            Traits(*(None if of is None else self._grid(of.T[rows.pattern]) for of in rows.traits)),
            None if self.waves is None else self._gaps(self.waves),
            engel,
        )

    def row_by_row(self, demand: DemandFunction | None = None, seed: int = 0) -> RowByRow:
        if self.working is None:
            return RowByRow(self.households())
        departures = Departures(self._blocks(), *self._integration_rule(seed))
        return RowByRow(self.households(demand), departures)

    def by_quadrature(self, demand: DemandFunction | None = None) -> ByQuadrature:
        """A cross-section that is not Gaussian, as yet without a rule.

        An outlier may have a narrow mode at its proxy, which the nodes had better follow.
        """
        layout, working = self, self.working
        if working is not None and working.plausible is not None:
            layout = replace(self, working=working._replace(trusted=working.plausible))
        return ByQuadrature(layout.households(demand), self._blocks())

    def _blocks(self) -> tuple[Block, ...]:
        assert self.working is not None
        sides, n_proxy = self.working.sides, self.n_proxy
        seen = self.rows.seen[:, :n_proxy] * (sides == 0)
        blocks = []
        for proxies in np.array_split(
            np.arange(n_proxy), n_proxy if self.working.independent else 1
        ):
            block = Block(list(map(self._mask, seen.T[proxies])))
            if sides[:, proxies].any():
                side = self._grid(1.0 * sides[:, proxies], padding=0.0)
                block = block._replace(side=list(side), censored=_padded(side))
            blocks.append(block)
        return tuple(blocks)

    def _integration_rule(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        if self.waves is None:
            count = 1 if self.all_exact else QUADRATURE_NODES
            nodes, weights = np.polynomial.hermite_e.hermegauss(count)
            return nodes[:, None, None], np.log(weights / weights.sum())
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(101,)))
        half = rng.standard_normal((IMPORTANCE_PAIRS, *self.latent_shape))
        return np.concatenate([half, -half]), np.full(2 * len(half), -np.log(2 * len(half)))

    def _grid(self, values: np.ndarray, padding: float | None = None) -> np.ndarray:
        """From (row, ...) to (..., wave, household). By default a household's first row pads it."""
        if self.waves is None:
            return np.ascontiguousarray(values.T)[..., None, :]
        fill = values[self.waves.first_rows].T[..., None, :]
        grid = np.repeat(fill, self.waves.number.max() + 1, axis=-2)
        if padding is not None:
            grid[:] = padding
        grid[..., self.waves.number, self.waves.household] = values.T
        return grid

    def _mask(self, marks: np.ndarray) -> np.ndarray:
        """A grid of zeros and ones, or a single number where all rows agree."""
        grid = self._grid(1.0 * marks, padding=0.0)
        return grid[0, 0] if np.ptp(grid) == 0 else grid

    def _gaps(self, waves: Waves) -> np.ndarray:
        years = self._grid(1.0 * waves.year, padding=np.nan)
        return np.nan_to_num(np.diff(years, axis=0, append=np.nan), nan=1.0)


def _padded(sides: np.ndarray) -> np.ndarray:
    """The censored rows' flat positions, then the first again past the end, to a round count."""
    places = np.flatnonzero(sides.any(axis=0))
    spare = rounded_up(len(places)) - len(places)
    return np.append(places, np.full(spare, sides[0].size + places[0]))
