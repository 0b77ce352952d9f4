"""The influence of each row on a group's statistics, or on a difference between groups."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from estimators.arrays import sum_by_group
from estimators.design import SurveyDesign
from estimators.inequality_draws import Projections
from estimators.unseen_tail import unseen_influence

Contrast = Mapping[Any, float]  # a coefficient for each of some groups


class Members(NamedTuple):
    """The rows of a group, or of those who set a relative line, and their projected influence."""

    rows: np.ndarray
    projections: Projections


class GroupInfluence(NamedTuple):
    """The influence within `groups`, and that on the `medians` of which relative lines are shares.

    `setter` numbers, for each row of the survey, the `setters` of its line. `poverty` has the
    places of the statistics that move with that.
    """

    groups: Mapping[Hashable, Members]
    setters: Sequence[Members]
    medians: np.ndarray
    setter: np.ndarray
    poverty: list[int]

    def of(self, contrast: Contrast) -> tuple[np.ndarray, list[np.ndarray]]:
        """The rows that bear on a contrast, and each projection of theirs by (row, statistic).

        The rows are in order if each group's are.
        """
        parts = [
            (self.groups[key].rows, self.groups[key].projections.influence, sign)
            for key, sign in contrast.items()
        ]
        if len(parts) == 1 and not self.setters:
            rows, influence, sign = parts[0]
            return rows, [each.T if sign == 1 else sign * each.T for each in influence]
        slopes = self._slopes(contrast)
        moving = [pair for pair in zip(self.setters, slopes, strict=True) if pair[1].any()]
        used = np.zeros(len(self.setter), bool)
        for rows in [*(rows for rows, *_ in parts), *(setters.rows for setters, _ in moving)]:
            used[rows] = True
        place = np.cumsum(used) - 1
        sums = [np.zeros((len(each), place[-1] + 1)) for each in parts[0][1]]
        for rows, influence, sign in parts:
            for total, own in zip(sums, influence, strict=True):
                total[:, place[rows]] += sign * own
        for (rows, (influence, _)), slope in moving:
            for total, own in zip(sums, influence, strict=True):
                for statistic, times in zip(self.poverty, slope, strict=True):
                    total[statistic][place[rows]] += times * own[0]
        return np.flatnonzero(used), [total.T for total in sums]

    def variance(self, contrast: Contrast, design: SurveyDesign) -> np.ndarray:
        """That of a contrast's statistics, from the first projection alone.

        Only the poverty figures depend on rows outside the groups, so only they visit those.
        """
        groups = {key: self.groups[key] for key in contrast}
        rows = np.concatenate([rows for rows, _ in groups.values()])
        own = [sign * groups[key].projections.influence[0] for key, sign in contrast.items()]
        found = variance_among(rows, np.concatenate(own, axis=1).T, design)
        if self.setters:
            of_poverty = {
                key: Members(rows, Projections([influence[0][self.poverty]], response))
                for key, (rows, (influence, response)) in groups.items()
            }
            poverty = self._replace(groups=of_poverty, poverty=list(range(len(self.poverty))))
            rows, (moving,) = poverty.of(contrast)
            found[self.poverty] = variance_among(rows, moving, design)
        return found

    def unseen(self, contrast: Contrast, design: SurveyDesign, wanted: np.ndarray) -> np.ndarray:
        """How far down and up each group's missed tail could move the `wanted` statistics.

        The result is by (statistic, direction).
        """
        found, strata = np.zeros((len(wanted), 2)), design.strata
        for key, sign in contrast.items():
            (rows, (influence, _)), scale = self.groups[key], np.array(sign)
            if strata is not None:  # what was sampled in full has no unseen tail
                unsampled = strata.factors * (1 - strata.centring)
                scale = sign * unsampled[strata.codes[design.unit_codes[rows]]] ** 0.5
            moves = [unseen_influence(scale * each) for each in influence[0][wanted]]
            found[wanted] += np.outer(moves, [-1, 1]).clip(0)
        return found

    def _slopes(self, contrast: Contrast) -> np.ndarray:
        """The contrast's derivatives by each median: (setters, poverty figure)."""
        slopes = np.zeros((len(self.setters), len(self.poverty)))
        for key, sign in contrast.items():
            rows, (_, response) = self.groups[key]
            if response is not None:
                slopes += sign * sum_by_group(response.T, self.setter[rows], len(slopes))
        return np.nan_to_num(slopes) / self.medians[:, None]


def variance_among(rows: np.ndarray, influence: np.ndarray, design: SurveyDesign) -> np.ndarray:
    """The diagonal of `design.covariance`, for an influence that is zero outside these rows.

    For a few rows it takes time in proportion to them, and not to the survey.
    """
    if len(rows) > len(design.weights) / 4 and design.replicates is not None:  # copy no replicates
        whole = np.zeros((len(design.weights), influence.shape[1]))
        whole[rows] = influence
        return np.diag(design.covariance(whole)).copy()
    if (strata := design.strata) is None or len(rows) > design.units / 4:
        return np.diag(design.take(rows).covariance(influence)).copy()
    units, unit = np.unique(design.unit_codes[rows], return_inverse=True)
    return strata.variances(units, sum_by_group(influence, unit, len(units)))
