"""Models of unlike sizes made alike, so that one compiled program samples them all.

A design gains columns of zeros, whose coefficients keep their prior and touch nothing else. A
survey gains rows of weight zero. So the other parameters' posterior is as it was.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from estimators.imputation.layout import SurveyLayout
from estimators.imputation.start import Start
from jaxmodels.imputation.factor import Rows, Traits
from jaxmodels.imputation.models import DONOR, GAP, INTERCEPTS, RECIPIENT

MOST_WASTE = 3  # a group with a smaller share of the largest's rows is compiled for anew


class Sizes(NamedTuple):
    """All that shapes a model's compiled program, and may differ between groups.

    A survey enters it by its `patterns` or by its `rows`, and the other of those counts is 0.
    """

    donor_columns: tuple[int, int]  # the controls, and the rest
    recipient_columns: tuple[int, int]  # those with a gap, and the rest
    patterns: tuple[int, int]  # in the donor and in the recipient, as are the `rows`
    rows: tuple[int, int]

    @classmethod
    def of(cls, start: Start, layouts: Sequence[SurveyLayout], by_row: Sequence[bool]) -> "Sizes":
        controls, shared = len(start[INTERCEPTS.key]), len(start.get(GAP.key, ()))
        donor, recipient = (layout.rows for layout in layouts)
        return cls(
            (controls, donor.n_design - controls),
            (shared, recipient.n_design - shared),
            (len(donor.observed) * (not by_row[0]), len(recipient.observed) * (not by_row[1])),
            (len(donor.values) * by_row[0], len(recipient.values) * by_row[1]),
        )


def shared_sizes(each: Sequence[Sizes]) -> list[Sizes]:
    """The sizes to which each model is padded."""
    sizes = np.array(each)
    rows, found = sizes[:, -1].sum(axis=1), dict[int, Sizes]()
    while left := [place for place in range(len(each)) if place not in found]:
        alike = [place for place in left if MOST_WASTE * rows[place] >= rows[left].max()]
        most = sizes[alike].max(axis=0)
        # Equal weights compile to another program, so even the largest gets a row of zero weight.
        most[-1] += np.ptp(sizes[alike, -1], axis=0) > 0
        found |= dict.fromkeys(alike, Sizes(*map(tuple, most.tolist())))
    return [found[place] for place in range(len(each))]


class Padding(NamedTuple):
    """The step from a model's `own` sizes to the `shared` ones."""

    own: Sizes
    shared: Sizes

    def columns(self, survey: int) -> np.ndarray:
        """A mask of the real columns in the design of the donor, 0, or the recipient, 1."""
        blocks = zip(self.own[survey], self.shared[survey], strict=True)
        return np.concatenate([np.arange(most) < own for own, most in blocks])

    def start(self, start: Start) -> Start:
        return start | {key: _spread(start[key], real) for key, real in self._blocks(start).items()}

    def parameters(self, start: Start) -> np.ndarray:
        """A mask of the real ones among the padded flat parameters."""
        ones = {key: np.ones(np.shape(values)) for key, values in start.items()}
        return np.concatenate([np.ravel(each) for each in jax.tree.leaves(self.start(ones))]) > 0

    def embedding(self, embedding: np.ndarray) -> np.ndarray:
        controls = self.columns(0)[: self.shared.donor_columns[0]]
        return _spread(_spread(embedding.T, controls).T, self.columns(1))

    def layout(self, layout: SurveyLayout, survey: int) -> SurveyLayout:
        """The first row and its pattern are copied, with no weight."""
        rows, count = layout.rows, len(layout.rows.values)
        new_patterns = self.shared.patterns[survey] - self.own.patterns[survey]
        new_rows = max(self.shared.rows[survey] - self.own.rows[survey], new_patterns)
        copied = np.r_[:count, np.zeros(new_rows, int)]
        patterns = np.r_[: len(rows.observed), np.full(new_patterns, rows.pattern[0])]
        pattern = rows.pattern[copied]
        pattern[count : count + new_patterns] = len(rows.observed) + np.arange(new_patterns)
        values = np.hstack([_spread(rows.design.T, self.columns(survey)).T, rows.measures])
        traits = Traits(*(None if each is None else each[:, patterns] for each in rows.traits))
        weights = np.r_[rows.weights, np.zeros(new_rows)]
        exact, working = jax.tree.map(
            lambda each: each[copied] if np.ndim(each) else each, (layout.exact, layout.working)
        )
        padded = Rows(values[copied], pattern, rows.observed[patterns], weights, traits)
        return replace(layout, rows=padded, exact=exact, working=working)

    def forms(self, forms: tuple[np.ndarray, ...], survey: int) -> tuple[np.ndarray, ...]:
        """The real part of the conditional means, (..., pattern, column), and of the variances."""
        (means, variances), patterns = forms, slice(self.own.patterns[survey])
        idle = np.flatnonzero(~self.columns(survey))
        return np.delete(means[..., patterns, :], idle, axis=-1), variances[..., patterns]

    def _blocks(self, start: Start) -> dict[str, np.ndarray]:
        donor, (shared, others) = self.columns(0), np.split(self.columns(1), self.shared[1][:1])
        controls = donor[: self.shared.donor_columns[0]]
        blocks = (INTERCEPTS, controls), (DONOR, donor), (GAP, shared), (RECIPIENT, others)
        return {each.key: real for each, real in blocks if each.is_in(start)}


def _spread(values: np.ndarray, real: np.ndarray) -> np.ndarray:
    """With zeros along the first axis, wherever the mask is false."""
    spread = np.zeros((len(real), *values.shape[1:]))
    spread[real] = values
    return spread
