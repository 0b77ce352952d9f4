"""The model's standardised rows, and their cross-products.

Each design becomes an orthonormal basis, so priors do not depend on units or on how categories
are coded, and cross-products lose no precision.
"""

from dataclasses import dataclass

import numpy as np

from estimators.basis import BLOCK_ROWS, Basis
from estimators.patterns import Patterns, members_by_code
from jaxmodels.imputation.factor import CrossProducts, Rows, Traits
from jaxmodels.imputation.parameters import Units


@dataclass(frozen=True, eq=False)
class StandardisedSurveys:
    """Both surveys as the baseline model sees them, with one measure of the outcome in the donor.

    The recipient's design holds `n_shared` columns from the controls, then the regressors.
    """

    donor: Rows
    recipient: Rows
    units: Units
    recipient_basis: Basis
    recipient_names: tuple[str, ...]
    n_shared: int

    @property
    def embedding(self) -> np.ndarray:
        to_basis = self.units.to_basis
        return self.recipient_basis.coordinates[:, : len(to_basis)] @ np.linalg.inv(to_basis)


def find_units(
    controls: Basis, proxies: np.ndarray, outcome: np.ndarray, weights: np.ndarray
) -> Units:
    """From the donor's weighted means and SDs, over the rows that have each measure."""
    measures = np.column_stack([proxies, outcome])
    weights = weights[:, None] * ~np.isnan(measures)
    centre = np.average(np.nan_to_num(measures), axis=0, weights=weights)
    scale = np.average(np.nan_to_num(measures - centre) ** 2, axis=0, weights=weights) ** 0.5
    return Units(controls.coordinates, centre[:-1], scale[:-1], centre[-1], scale[-1])


def standardised_measures(units: Units, proxies: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """Both matrices side by side. There may be any number of measures of the outcome."""
    proxies = (proxies - units.proxy_centre) / units.proxy_scale
    return np.hstack([proxies, (outcomes - units.outcome_centre) / units.outcome_scale])


def cross_products(rows: Rows) -> CrossProducts:
    width, patterns = rows.values.shape[1], len(rows.observed)
    products = np.zeros((patterns, width, width))
    for pattern, members in rows_by_pattern(rows):
        values = rows.values[members]
        products[pattern] += (values.T * rows.weights[members]) @ values
    return CrossProducts(products, np.bincount(rows.pattern, rows.weights), rows.patterns)


def rows_by_pattern(rows: Rows) -> list[tuple[int, np.ndarray]]:
    """Each pattern with its rows' positions, in blocks that keep temporary arrays small."""
    members = members_by_code(rows.pattern, len(rows.observed))
    return [
        (pattern, positions[first : first + BLOCK_ROWS])
        for pattern, positions in enumerate(members)
        for first in range(0, len(positions), BLOCK_ROWS)
    ]


def with_traits(rows: Rows, traits: Traits) -> Rows:
    """The rows, with their patterns split by traits that are given as (row, trait)."""
    given = [values for values in traits if values is not None]
    if not given:
        return rows
    pattern, examples, _ = Patterns.of(np.column_stack([rows.pattern, *given]))
    by_pattern = Traits(*(None if values is None else values[examples].T for values in traits))
    observed = rows.observed[rows.pattern[examples]]
    return Rows(rows.values, pattern, observed, rows.weights, by_pattern)


def make_rows(
    designs: list[np.ndarray], basis: Basis, measures: np.ndarray, weights: np.ndarray
) -> Rows:
    """From designs that `basis` makes orthonormal, and standardised measures, NaN if missing."""
    width, to_basis = len(basis.kept), basis.from_design
    values = np.empty((len(measures), width + measures.shape[1]))
    for first in range(0, len(values), BLOCK_ROWS):
        block = slice(first, first + BLOCK_ROWS)
        values[block, :width] = np.hstack([design[block] for design in designs]) @ to_basis
    values[:, width:] = np.nan_to_num(measures)
    observed = ~np.isnan(measures)
    pattern, examples, _ = Patterns.of(observed)
    return Rows(values, pattern, 1.0 * observed[examples], weights)
