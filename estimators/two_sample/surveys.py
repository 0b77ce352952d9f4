"""The arrays of the two surveys, and an estimate that depends on both."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from estimators.arrays import AnyArray
from estimators.design import SurveyDesign
from estimators.sandwich import Clusters, Contrast


class GroupRows(NamedTuple):
    """One survey's rows in one group. `controls` and `shifters` include the intercept.

    `shifters` are what the slope of a demand equation varies with. For two-sample 2SLS, the
    instruments take the place of the `proxies`.
    """

    controls: AnyArray
    proxies: AnyArray
    shifters: AnyArray | None = None


class Group(NamedTuple):
    """Rows that share a first stage. `instruments` are the donor's, for its `outcome`."""

    outcome: AnyArray
    donor: GroupRows
    recipient: GroupRows
    instruments: AnyArray | None = None


class RightHandSide(NamedTuple):
    """The right-hand side of a regression. `instruments` stand in for all the `regressors`."""

    controls: AnyArray
    regressors: AnyArray
    instruments: AnyArray | None = None


class PanelTransform(NamedTuple):
    """Fixed effects for `units`, or else differences from the row `previous`.

    A row without a predecessor is its own, so that its difference is zero.
    """

    units: Clusters | None = None
    previous: AnyArray | None = None

    @classmethod
    def of_fixed_effects(cls, households: np.ndarray) -> "PanelTransform":
        return cls(units=Clusters(households, int(households.max()) + 1))

    @classmethod
    def of_differences(
        cls, households: np.ndarray, times: np.ndarray, gap: float
    ) -> "PanelTransform":
        """Time is the calendar: a row follows another only if it is one `gap` later."""
        ranked = np.lexsort((times, households))
        follows = np.isclose(np.diff(times[ranked]), gap, rtol=0.01, atol=0)
        follows &= np.diff(households[ranked]) == 0
        previous = np.arange(len(households))
        previous[ranked[1:][follows]] = ranked[:-1][follows]
        return cls(previous=previous)

    def unlinked(self) -> np.ndarray:
        """A mask of the rows that the transform compares with no other."""
        if self.units is not None:
            return np.bincount(self.units.codes)[self.units.codes] == 1
        assert self.previous is not None
        unlinked = self.previous == np.arange(len(self.previous))
        unlinked[self.previous[~unlinked]] = False
        return unlinked

    def changes(self) -> AnyArray:
        """How many independent rows the transform leaves."""
        if self.units is not None:
            return len(self.units.codes) - self.units.count
        assert self.previous is not None
        return (self.previous != np.arange(len(self.previous))).sum()


class Surveys(NamedTuple):
    """Each survey's rows run group by group. In a panel, `equation` is already transformed."""

    groups: tuple[Group, ...]
    equation: RightHandSide
    donor: SurveyDesign
    recipient: SurveyDesign
    panel: PanelTransform | None = None

    @property
    def first_stage_size(self) -> int:
        """How many coefficients the donor's first stages have between them."""
        donors = (group.donor for group in self.groups)
        return sum(rows.controls.shape[1] + rows.proxies.shape[1] for rows in donors)

    def each_group(self) -> Iterator[tuple[Group, SurveyDesign]]:
        """The groups, each with its donors' design."""
        first = 0
        for group in self.groups:
            rows = slice(first, first := first + len(group.outcome))
            yield group, self.donor.take(rows)


class Estimate(NamedTuple):
    """Estimates, and the influence on them of each row of each survey."""

    values: AnyArray
    donor: AnyArray
    recipient: AnyArray

    def combined(self, matrix: AnyArray) -> "Estimate":
        """The linear combinations in the columns of `matrix`."""
        return Estimate(*(part @ matrix for part in self))

    def last(self, count: int) -> "Estimate":
        return Estimate(*(part[..., len(self.values) - count :] for part in self))

    def contrast(self, surveys: Surveys) -> Contrast:
        """The surveys are independent, so their sandwiches add."""
        donor = surveys.donor.covariance(self.donor, surveys.first_stage_size)
        return Contrast(self.values, donor + recipient_covariance(self.recipient, surveys))


def recipient_covariance(influence: AnyArray, surveys: Surveys) -> AnyArray:
    fitted = surveys.equation.controls.shape[1] + surveys.equation.regressors.shape[1]
    return surveys.recipient.covariance(influence, fitted)
