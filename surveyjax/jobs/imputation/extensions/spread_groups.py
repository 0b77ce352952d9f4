"""Groups in which the outcome is more or less spread out. Each survey has its own."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from estimators.basis import find_basis
from jaxmodels.imputation.models import DONOR_SHIFTS, RECIPIENT_SHIFTS, SPREAD
from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import Pair
from surveyjax.errors import DataError
from surveyjax.jobs.imputation.extensions.base import Use
from surveyjax.jobs.imputation.extensions.groups import ByGroup
from surveyjax.jobs.imputation.stages import Draft, OpenedSurveys, Pilot, Prepared
from surveyjax.log import Log


@dataclass(frozen=True)
class SpreadGroups(ByGroup):
    """The donor's groups count only if every donor has the column, and it varies there."""

    spread_by: str | None = None

    def uses(self) -> list[Use]:
        return [Use(self.option, [self.column], "optional")]

    def screen(self, opened: OpenedSurveys) -> None:
        if self._is_in_donors(opened):
            opened.surveys.donor.drop_empty([self.column])
        opened.surveys.recipient.drop_empty([self.column])

    def prepare(self, prepared: Prepared) -> Prepared:
        opened, donor = prepared.opened, None
        if self._is_in_donors(opened):
            donor = self.find_groups(opened.surveys.donor, opened.source)
        recipient = self.find_groups(opened.surveys.recipient)
        groups = Pair(donor if donor and len(donor.keys) > 1 else None, recipient)
        return replace(prepared, groups=prepared.groups | {self.option: groups})

    def identify(self, prepared: Prepared) -> None:
        opened, groups = prepared.opened, prepared.groups[self.option]
        usable = Pair(None, prepared.has_proxy.any(axis=1) | prepared.is_measured)
        for each, survey, rows in zip(groups, opened.surveys, usable, strict=True):
            if each is not None:
                self.require_sizes(each, survey, rows)
        if groups.donor is not None and len(opened.donors) > 1:
            sources = np.eye(len(opened.donors))[opened.source]
            if len(find_basis([sources, groups.donor.dummies], np.ones(len(sources))).redundant):
                raise DataError(
                    "Some groups of spread_by are just the donors, whose spreads already differ, "
                    "so the two cannot be told apart. Remove that column from the donors."
                )

    def extend(self, draft: Draft, prepared: Prepared, pilot: Pilot) -> None:
        groups, sds = prepared.groups[self.option], draft.names[SPREAD.key]
        draft.add_traits("spread", groups.map(lambda each: each.dummies if each else None))
        firsts = []
        for each, sd, shifts in zip(groups, sds, (DONOR_SHIFTS, RECIPIENT_SHIFTS), strict=True):
            first, *others = [f"{sd}[{label}]" for label in each.labels] if each else [sd]
            firsts.append(first)
            if others:
                draft.add(shifts, np.zeros(len(others)), others)
        draft.names[SPREAD.key] = firsts

    def in_donor(self, donor: Survey, log: Log) -> Self:
        if self.column in donor.frame:
            values = donor.column(self.column)
            if values.notna().all() and values.nunique() > 1:
                return self
        log.note("In the donor, spread_by is incomplete or constant, so the folds do without.")
        return replace(self, spread_by=None)

    def _is_in_donors(self, opened: OpenedSurveys) -> bool:
        return all(self.column in frame for frame in opened.donors.values())
