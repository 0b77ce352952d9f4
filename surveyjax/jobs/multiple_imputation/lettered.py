"""Stata's `.a` to `.z` in a multiple imputation. As in its `mi`, only `.` is imputed."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxmodels.multiple_imputation.step import IncompleteColumn, Method, Regressors
from surveyjax.data.survey import Survey
from surveyjax.errors import MissingCodeWarning, listing
from surveyjax.io.letters import ALPHABET, letter_number
from surveyjax.io.metadata import about
from surveyjax.io.names import match_name, plain
from surveyjax.io.origin import letters_of


def lettered_cells(survey: Survey, names: list[str]) -> dict[str, np.ndarray]:
    """By column, the rows with a lettered missing value that `missing` does not declare."""
    frame, cells = survey.frame, {}
    if lost := [repr(name) for name in names if name in about(frame, "lost_letters")]:
        survey.log.warn(
            MissingCodeWarning,
            f"In its file, {listing(lost)} had .a to .z, which are not to be imputed. The table "
            "has changed too much to find those rows, so all its empty cells are imputed. Keep "
            "the index or a column of ids, or read the file with labels=False.",
        )
    for name, letters in letters_of(frame).items():
        declared = {
            plain(code)
            for column, codes in survey.codes.items()
            if match_name(column, frame.columns) == name
            for code in codes
        }
        labels = about(frame, "letter_labels").get(name, {})
        left = [
            letter
            for letter in (ALPHABET[number - 1] for number in np.unique(letters) if number)
            if not declared & {f".{letter}", plain(labels.get(letter, f".{letter}"))}
        ]
        if name in names and left:
            cells[name] = np.isin(letters, list(map(letter_number, left)))
            spelt = [f".{letter}" for letter in left]
            survey.log.note(
                f"{name!r} is {listing(spelt)} in {cells[name].sum():,} rows, which stay missing, "
                f"as in Stata, and which analyses drop. To impute them, pass "
                f"missing={{{name!r}: {spelt}}}."
            )
    return cells


@dataclass(frozen=True)
class WhereApplicable:
    """A method whose draws for lettered cells never enter the design.

    Those cells are among the target's `holes`, which keeps them out of its fit. They are told from
    the others by a `response` of one in place of zero.
    """

    method: Method

    def start(self, observed: np.ndarray, predictors: int) -> np.ndarray:
        return self.method.start(observed, predictors)

    def draw(
        self, key: PRNGKeyArray, target: IncompleteColumn, regressors: Regressors, estimates: Array
    ) -> tuple[Array, Array]:
        unmarked = target._replace(response=target.response * target.observed)
        return self.method.draw(key, unmarked, regressors, estimates)

    def encode(self, drawn: Array, target: IncompleteColumn) -> Array:
        applies = target.response.at[target.holes].get(mode="clip") == 0
        return self.method.encode(drawn, target) * applies[:, None]


def without_zeros(trace: np.ndarray, share: float) -> np.ndarray:
    """The (…, statistic) of a column's draws, of which only `share` were not held at zero."""
    mean, sd, fit = np.moveaxis(trace, -1, 0)
    variance = (sd**2 + mean**2) / share - (mean / share) ** 2
    return np.stack([mean / share, np.sqrt(variance.clip(0)), fit], axis=-1)
