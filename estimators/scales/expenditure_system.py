"""Maximum likelihood for the expenditure system with infrequent purchases, in NumPy.

Scoring steps for the buyers' mean spending, the slopes and the purchase probabilities alternate
with EM steps for the covariances. The model makes these two blocks orthogonal in expectation, so
standard errors need the first alone.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from estimators.blockwise import blockwise_sandwich
from estimators.design import SurveyDesign
from estimators.patterns import members_by_code
from jaxmodels.scales.system import Cells

MOST_STEPS = 5000
TOLERANCE = 1e-12  # on the squared length of a step, in standard errors


class System(NamedTuple):
    """`mean` and `covariance` are of the buyers' spending, at the type's mean income."""

    mean: np.ndarray  # (type, good)
    slope: np.ndarray  # (good,)
    purchase: np.ndarray  # (type, good)
    covariance: np.ndarray  # (type, good, good)

    @property
    def level(self) -> np.ndarray:
        return self.mean * self.purchase


class Maximum(NamedTuple):
    """`bread` maps scores to errors in the flat (levels, slopes, purchase probabilities)."""

    system: System
    bread: np.ndarray
    covariance: np.ndarray
    converged: bool


class CellRows(NamedTuple):
    """One cell's rows of (1, centred income, spending), with their places in the sample."""

    places: np.ndarray
    values: np.ndarray
    weights: np.ndarray


class Scores(NamedTuple):
    """Each row's weighted score for its own type's parameters, whose places are in `columns`."""

    values: np.ndarray  # (row, 3 · good)
    kinds: np.ndarray  # (row,)
    columns: np.ndarray  # (type, 3 · good)

    def by_type(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each type's columns and rows."""
        return zip(self.columns, members_by_code(self.kinds, len(self.columns)), strict=True)

    def in_full(self, rows: np.ndarray) -> np.ndarray:
        """Some rows' scores for all the parameters."""
        full = np.zeros((len(rows), self.columns.max() + 1))
        np.put_along_axis(full, self.columns[self.kinds[rows]], self.values[rows], axis=1)
        return full

    def influence(self, responses: np.ndarray) -> np.ndarray:
        """Each row's, on estimates with these `responses` to the scores: (parameter, estimate)."""
        found = np.empty((len(self.kinds), responses.shape[1]))
        for own, rows in self.by_type():
            found[rows] = self.values[rows] @ responses[own]
        return found


def maximise(cells: Cells, face_value: bool) -> Maximum:
    """A probability stays at one if nobody lacks the good, unless the slopes pull it lower.

    With zeros at `face_value`, all of them do.
    """
    system, others = _starting_point(cells), cells.others
    counts = cells.counts @ cells.types
    n_curves = system.mean.size + system.slope.size
    for _ in range(MOST_STEPS):
        precisions = _precisions(system, cells)
        score, information = _score_and_information(system, cells, precisions)
        at_one = (system.purchase.ravel() == 1) & (face_value | (score[n_curves:] >= 0))
        free = np.concatenate([np.ones(n_curves, bool), ~at_one])
        inverse = np.zeros_like(information)
        inverse[np.ix_(free, free)] = np.linalg.inv(information[np.ix_(free, free)])
        step = inverse @ score
        covariance = _em_step(system, cells, precisions)
        change = np.linalg.solve(system.covariance, covariance - system.covariance)
        converged = step @ score + np.einsum("h,hij,hji", counts, change, change) < TOLERANCE
        if converged:
            break
        by_mean, by_slope, by_purchase = np.split(step, [system.mean.size, n_curves])
        purchase = np.clip(
            system.purchase + by_purchase.reshape(others.shape),
            system.purchase / 2,
            np.where(others > 0, (1 + system.purchase) / 2, 1.0),
        )
        mean = system.mean + by_mean.reshape(others.shape)
        system = System(mean, system.slope + by_slope, purchase, covariance)

    to_levels, each = np.eye(len(score)), np.arange(system.mean.size)
    to_levels[each, each] = system.purchase.ravel()
    to_levels[each, n_curves + each] = system.mean.ravel()
    return Maximum(system, to_levels @ inverse, to_levels @ inverse @ to_levels.T, bool(converged))


def row_scores(system: System, cells: Cells, members: Sequence[CellRows]) -> Scores:
    precisions, jacobians = _precisions(system, cells), _jacobians(system)
    to_residuals, columns = _to_residuals(system), _columns(system)
    count = sum(len(places) for places, _, _ in members)
    found, kinds = np.empty((count, columns.shape[1])), np.empty(count, dtype=int)
    for cell, (places, values, weights) in enumerate(members):
        kind, bought = cells.types[cell].argmax(), cells.bought[cell]
        pull = values @ to_residuals[kind].T @ precisions[cell]
        scores = np.hstack([pull, pull * values[:, 1:2]]) @ jacobians[kind]
        scores[:, -len(bought) :] += 1 / (system.purchase[kind] - (1 - bought))
        found[places], kinds[places] = scores * weights[:, None], kind
    return Scores(found, kinds, columns)


def robust_covariance(maximum: Maximum, scores: Scores, design: SurveyDesign) -> np.ndarray:
    """The sandwich, which allows for the design, and for errors that grow with income."""
    size = len(maximum.bread)
    if design.is_plain and design.df is None:
        # Rows are then independent, so types add up, and each touches few of the parameters.
        meat = np.zeros((size, size))
        for own, rows in scores.by_type():
            meat[np.ix_(own, own)] += design.take(rows).covariance(scores.values[rows])
    else:
        meat = blockwise_sandwich(scores.in_full, size, design)
    return maximum.bread @ meat @ maximum.bread.T


def _starting_point(cells: Cells) -> System:
    """Each good's buyers on their own, with no slope."""
    sums = np.tensordot(cells.types.T, cells.products, 1)
    mean = sums[:, 0, 2:] / cells.buyers
    variance = np.diagonal(sums, 0, 1, 2)[:, 2:] / cells.buyers - mean**2
    purchase = cells.buyers / (cells.buyers + cells.others)
    eye = np.eye(mean.shape[1])
    return System(mean, np.zeros(len(eye)), purchase, variance[..., None] * eye)


def _precisions(system: System, cells: Cells) -> np.ndarray:
    """Each cell's precision of the goods bought, and zero elsewhere."""
    inside = cells.bought[:, :, None] * cells.bought[:, None]
    covariance = system.covariance[cells.types.argmax(axis=1)]
    return inside * np.linalg.inv(np.where(inside > 0, covariance, np.eye(len(system.slope))))


def _to_residuals(system: System) -> np.ndarray:
    """For each type, the matrix that takes (1, centred income, spending) to residuals."""
    eye = np.broadcast_to(np.eye(len(system.slope)), system.covariance.shape)
    curves = np.stack([system.mean, system.slope / system.purchase], axis=-1)
    return np.concatenate([-curves, eye], axis=-1)


def _jacobians(system: System) -> np.ndarray:
    """The buyers' (mean, slope) with respect to a type's (mean, slope, purchase probability)."""
    eye, purchase = np.eye(len(system.slope)), system.purchase[..., None]
    zero = 0 * purchase * eye
    by_purchase = -eye * system.slope / purchase**2
    return np.block([[zero + eye, zero, zero], [zero, eye / purchase, by_purchase]])


def _columns(system: System) -> np.ndarray:
    """Where each type's (mean, slope, purchase probability) sit among all the parameters."""
    own = np.arange(system.mean.size).reshape(system.mean.shape)
    shared = np.broadcast_to(own.size + own[0], own.shape)
    return np.hstack([own, shared, own + own.size + len(system.slope)])


def _score_and_information(
    system: System, cells: Cells, precisions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    n_types, n_goods = system.mean.shape
    kinds, jacobians = cells.types.argmax(axis=1), _jacobians(system)
    pulls = cells.products[:, :2] @ _to_residuals(system)[kinds].mT @ precisions
    scores = (cells.types.T @ pulls.reshape(len(pulls), -1))[:, None] @ jacobians
    blocks = np.einsum("cab,cij->caibj", cells.products[:, :2, :2], precisions)
    blocks = np.tensordot(cells.types.T, blocks, 1).reshape(n_types, 2 * n_goods, -1)
    blocks = jacobians.mT @ blocks @ jacobians

    size, columns = n_goods * (2 * n_types + 1), _columns(system)
    score, information = np.zeros(size), np.zeros((size, size))
    np.add.at(score, columns, scores[:, 0])
    np.add.at(information, (columns[:, :, None], columns[:, None]), blocks)
    own, purchase = columns[:, -n_goods:], system.purchase
    rest = np.where(cells.others > 0, 1 - purchase, 1.0)
    score[own] += cells.buyers / purchase - cells.others / rest
    information[own, own] += cells.buyers / purchase**2 + cells.others / rest**2
    return score, information


def _em_step(system: System, cells: Cells, precisions: np.ndarray) -> np.ndarray:
    pull = precisions @ _to_residuals(system)[cells.types.argmax(axis=1)]
    excess = pull @ cells.products @ pull.mT - cells.counts[:, None, None] * precisions
    excess = np.tensordot((cells.types / (cells.counts @ cells.types)).T, excess, 1)
    updated = system.covariance + system.covariance @ excess @ system.covariance
    return (updated + updated.mT) / 2
