"""From two encoded surveys to the model's standardised rows and cross-products.

Each design becomes an orthonormal basis, so priors do not depend on units or on how categories
are coded, and cross-products lose no precision.
"""

from dataclasses import dataclass

import numpy as np

from estimators.basis import BLOCK_ROWS, Basis, find_basis
from jaxmodels.imputation.factor import CrossProducts, Rows, Traits
from jaxmodels.imputation.models import Units
from surveyjax.data.collinearity import explain
from surveyjax.data.two_surveys import TwoSurveys
from surveyjax.log import Log


@dataclass(frozen=True, eq=False)
class StandardisedSurveys:
    """The recipient's design holds `n_shared` columns from the controls, then the regressors."""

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


def standardise(surveys: TwoSurveys, log: Log) -> StandardisedSurveys:
    donor, recipient = surveys.donor, surveys.recipient
    measures = np.column_stack([donor.proxies.matrix, surveys.outcome])
    weights = donor.weights[:, None] * ~np.isnan(measures)
    centre = np.average(np.nan_to_num(measures), axis=0, weights=weights)
    scale = np.average(np.nan_to_num(measures - centre) ** 2, axis=0, weights=weights) ** 0.5

    designs = [recipient.controls.matrix, surveys.regressors.matrix]
    names = recipient.controls.names + surveys.regressors.names
    basis = find_basis(designs, recipient.weights)
    for column in basis.redundant:
        log.note(
            f"In the recipient, {explain(basis, column, names)}, so it has no coefficient of its "
            "own in the recipient's equation for the outcome."
        )
    return StandardisedSurveys(
        donor=make_rows(
            [donor.controls.matrix],
            surveys.control_basis,
            (measures - centre) / scale,
            donor.weights,
        ),
        recipient=make_rows(
            designs, basis, (recipient.proxies.matrix - centre[:-1]) / scale[:-1], recipient.weights
        ),
        units=Units(
            surveys.control_basis.coordinates, centre[:-1], scale[:-1], centre[-1], scale[-1]
        ),
        recipient_basis=basis,
        recipient_names=tuple(names[column] for column in basis.kept),
        n_shared=int((basis.kept < len(recipient.controls.names)).sum()),
    )


def cross_products(rows: Rows) -> CrossProducts:
    width, patterns = rows.values.shape[1], len(rows.observed)
    products = np.zeros((patterns, width, width))
    for pattern, members in rows_by_pattern(rows):
        values = rows.values[members]
        products[pattern] += (values.T * rows.weights[members]) @ values
    return CrossProducts(products, np.bincount(rows.pattern, rows.weights), rows.patterns)


def rows_by_pattern(rows: Rows) -> list[tuple[int, np.ndarray]]:
    """Each pattern with its rows' positions, in blocks that keep temporary arrays small."""
    members = [np.flatnonzero(rows.pattern == pattern) for pattern in range(len(rows.observed))]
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
    pattern, examples = _distinct(np.column_stack([rows.pattern, *given]))
    by_pattern = Traits(*(None if values is None else values[examples].T for values in traits))
    observed = rows.observed[rows.pattern[examples]]
    return Rows(rows.values, pattern, observed, rows.weights, by_pattern)


def make_rows(
    designs: list[np.ndarray], basis: Basis, measures: np.ndarray, weights: np.ndarray
) -> Rows:
    width, to_basis = len(basis.kept), basis.from_design
    values = np.empty((len(measures), width + measures.shape[1]))
    for first in range(0, len(values), BLOCK_ROWS):
        block = slice(first, first + BLOCK_ROWS)
        values[block, :width] = np.hstack([design[block] for design in designs]) @ to_basis
    values[:, width:] = np.nan_to_num(measures)
    observed = ~np.isnan(measures)
    pattern, examples = _distinct(np.packbits(observed, axis=1))
    return Rows(values, pattern, 1.0 * observed[examples], weights)


def _distinct(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's code among the distinct ones, and the position of an example of each."""
    keys = np.ascontiguousarray(matrix).view(f"V{matrix[0].nbytes}").ravel()
    _, examples, codes = np.unique(keys, return_index=True, return_inverse=True)
    return codes, examples
