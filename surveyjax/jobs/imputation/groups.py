"""Groups of households, for the options that let an error differ between them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from surveyjax.data.survey import Survey
from surveyjax.errors import listing

MOST_GROUPS = 60  # a numeric column with more values than this is taken to be continuous
FIFTHS = tuple(f"fifth {number}" for number in range(1, 6))
LEAST_ROWS = 30


class Groups(NamedTuple):
    """Each kept row's place in `labels`."""

    codes: np.ndarray
    labels: tuple[str, ...]

    @property
    def dummies(self) -> np.ndarray:
        """One column for each group but the first."""
        return 1.0 * (self.codes[:, None] == np.arange(1, len(self.labels)))


def find_groups(
    sample: Survey, option: str, name: str, weights: np.ndarray, surveys: np.ndarray
) -> Groups:
    """A column's categories or, if it is continuous, its weighted fifths within each survey."""
    column = sample.column(name)[sample.kept]
    codes, levels = pd.factorize(column, sort=True)
    if len(levels) > MOST_GROUPS:
        if not pd.api.types.is_numeric_dtype(column):
            raise sample.error(
                f"{option}={name!r} has {len(levels):,} categories, and the limit is {MOST_GROUPS}."
            )
        sample.screen_for_codes([name])
        fifths = np.empty(len(codes), int)
        for own in (surveys == survey for survey in np.unique(surveys)):
            shares = np.bincount(codes[own], weights[own]) / weights[own].sum()
            fifths[own] = (5 * (np.cumsum(shares) - shares / 2))[codes[own]]
        notice = f"{name!r} is cut into fifths within each survey."
        if notice not in sample.log.notes:
            sample.log.note(notice)
        used, codes = np.unique(fifths, return_inverse=True)
        return Groups(codes, tuple(f"{name}={FIFTHS[fifth]}" for fifth in used))
    whole = (isinstance(level, float) and level.is_integer() for level in levels)
    labels = (f"{name}={int(x) if w else x}" for x, w in zip(levels, whole, strict=True))
    return Groups(codes, tuple(labels))


def in_donors_terms(groups: Groups, donor: Groups, sample: Survey, option: str) -> Groups:
    """The recipient's groups, coded as the donor's are."""
    if unknown := [label for label in groups.labels if label not in donor.labels]:
        raise sample.error(
            f"{option} has the groups {listing(unknown)}, which the donor lacks, so their error "
            "cannot be told from a difference in the outcome. Merge them with others."
        )
    places = np.array([donor.labels.index(label) for label in groups.labels])
    return Groups(places[groups.codes], donor.labels)


def require_sizes(groups: Groups, usable: np.ndarray, sample: Survey, option: str) -> None:
    if len(groups.labels) < 2:
        raise sample.error(f"{option} has a single group, {groups.labels[0]}. Leave it out.")
    counts = np.bincount(groups.codes[usable], minlength=len(groups.labels))
    if counts.min() < LEAST_ROWS:
        raise sample.error(
            f"{option} has only {counts.min()} usable rows with {groups.labels[counts.argmin()]}, "
            f"and needs {LEAST_ROWS} in each group. Merge the small groups."
        )
