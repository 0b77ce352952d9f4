"""What the extensions share that let something differ between groups of households."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import pandas as pd

from surveyjax.data.groups import Groups
from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import Pair
from surveyjax.errors import DataError, listing
from surveyjax.jobs.imputation.extensions.base import (
    LEAST_ROWS,
    Extension,
    Use,
    require_one_column,
)
from surveyjax.jobs.imputation.stages import OpenedSurveys

MOST_CATEGORIES = 60  # a numeric column with more values than this is taken to be continuous


@dataclass(frozen=True)
class ByGroup(Extension):
    """An extension whose one option names a column of groups, which both surveys must have."""

    @property
    def option(self) -> str:
        return fields(self)[0].name

    @property
    def column(self) -> str:
        return getattr(self, self.option)

    def checked(self) -> Self:
        require_one_column(self.option, self.column)
        return self

    def uses(self) -> list[Use]:
        return [Use(self.option, [self.column], "needed")]

    def screen(self, opened: OpenedSurveys) -> None:
        if self.column not in opened.surveys.donor.frame.columns:
            raise DataError(
                f"{self.option}={self.column!r} needs that column in the donor too. Without it, a "
                "group's error in the proxy cannot be told from a difference in its outcome."
            )
        for survey in opened.surveys:
            survey.drop_empty([self.column])

    def find_groups(self, survey: Survey, source: np.ndarray | None = None) -> Groups:
        """The column's categories or, if it is continuous, its fifths within each source.

        Their labels name the column too, as in "region=south".
        """
        groups, name = Groups.of(survey, self.column, most=None), self.column
        if len(groups.keys) > MOST_CATEGORIES:
            if not pd.api.types.is_numeric_dtype(survey.column(name)):
                raise survey.error(
                    f"{self.option}={name!r} has {len(groups.keys):,} categories, and the limit "
                    f"is {MOST_CATEGORIES}."
                )
            survey.screen_for_codes([name])
            survey.log.note_once(f"{name!r} is cut into fifths within each survey.")
            groups = _fifths(groups, survey.weights(), source)
        return groups._replace(keys=tuple((f"{name}={label}",) for label in groups.labels))

    def shared_groups(self, opened: OpenedSurveys) -> Pair[Groups]:
        """Both surveys' groups, coded as the donor's, where each must have enough rows."""
        surveys = opened.surveys
        donor = self.find_groups(surveys.donor, opened.source)
        recipient = self.find_groups(surveys.recipient)
        filled = [terms.filled(surveys.donor) for terms in opened.roles.proxies]
        self.require_sizes(donor, surveys.donor, np.logical_and.reduce(filled)[surveys.donor.kept])
        if unknown := [label for label in recipient.labels if label not in donor.labels]:
            raise surveys.recipient.error(
                f"{self.option} has the groups {listing(unknown)}, which the donor lacks, so their "
                "error cannot be told from a difference in the outcome. Merge them with others."
            )
        return Pair(donor, donor._replace(codes=recipient.coded_as(donor)))

    def require_sizes(self, groups: Groups, survey: Survey, usable: np.ndarray | None) -> None:
        labels, codes = groups.labels, groups.codes if usable is None else groups.codes[usable]
        if len(labels) < 2:
            raise survey.error(f"{self.option} has a single group, {labels[0]}. Leave it out.")
        if (counts := np.bincount(codes, minlength=len(labels))).min() < LEAST_ROWS:
            raise survey.error(
                f"{self.option} has only {counts.min()} usable rows with {labels[counts.argmin()]},"
                f" and needs {LEAST_ROWS} in each group. Merge the small groups."
            )


def _fifths(values: Groups, weights: np.ndarray, source: np.ndarray | None) -> Groups:
    """From a group for each value. Rows that have the same value stay together."""
    codes, fifths = values.codes, np.empty(len(weights), int)
    for rows in [slice(None)] if source is None else (source == each for each in np.unique(source)):
        shares = np.bincount(codes[rows], weights[rows]) / weights[rows].sum()
        fifths[rows] = (5 * (np.cumsum(shares) - shares / 2))[codes[rows]]
    used, codes = np.unique(fifths, return_inverse=True)
    return Groups(codes, tuple((f"fifth {fifth + 1}",) for fifth in used), values.columns)
