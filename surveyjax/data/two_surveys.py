"""A donor and a recipient survey, encoded by the same terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np

from estimators.basis import Basis, find_basis
from estimators.design import SurveyDesign
from surveyjax.data.collinearity import explain, redundancies
from surveyjax.data.design import Design
from surveyjax.data.formulas import DesignMatrix, Formulas, Terms
from surveyjax.data.missing_codes import Missing, declared_codes
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError
from surveyjax.io.read import Data, as_frame
from surveyjax.log import Log

T = TypeVar("T")
U = TypeVar("U")


class Pair(NamedTuple, Generic[T]):
    """One thing of each survey."""

    donor: T
    recipient: T

    def map(self, function: Callable[[T], U]) -> "Pair[U]":
        return Pair(function(self.donor), function(self.recipient))


@dataclass(frozen=True, eq=False)
class EncodedSurvey:
    """The kept rows of a survey as arrays. `proxies` is NaN where one is missing."""

    survey: Survey
    controls: DesignMatrix
    proxies: DesignMatrix
    design: SurveyDesign

    @property
    def weights(self) -> np.ndarray:
        return self.design.weights


@dataclass(frozen=True, eq=False)
class Roles:
    """The terms of a job on two surveys. `measures` are the donor's measures of the outcome."""

    measures: list[Terms]
    proxies: list[Terms]
    controls: Terms
    regressors: Terms

    @classmethod
    def of(
        cls,
        measures: Sequence[str],
        proxies: Formulas,
        controls: Formulas,
        regressors: Formulas,
        needs_proxy: bool = True,
    ) -> "Roles":
        roles = cls(
            [Terms(measure, "outcome") for measure in measures],
            Terms(proxies, "proxies").each(),
            Terms(controls, "controls"),
            Terms(regressors, "regressors"),
        )
        for terms in roles.measures:
            _check_roles(terms, roles.proxies, roles.controls, roles.regressors)
        if needs_proxy and not roles.proxies:
            raise DataError('proxies needs at least one term, such as "log(food)".')
        return roles

    @property
    def outcome(self) -> Terms:
        return self.measures[0]

    def screen(self, surveys: Pair[Survey], nonpositive: str) -> None:
        """Drop the rows that lack anything but a proxy. A donor needs only one of the measures."""
        for survey in surveys:
            survey.drop_by_design()
            self.controls.screen(survey, nonpositive)
            if survey is surveys.recipient:
                self.regressors.screen(survey, nonpositive)
            else:
                for terms in self.measures:
                    terms.screen(survey, nonpositive, allow_empty=len(self.measures) > 1)
                filled = [terms.filled(survey) for terms in self.measures]
                survey.drop(~np.logical_or.reduce(filled), "no measure of the outcome")
            for terms in self.proxies:
                terms.screen(survey, nonpositive, allow_empty=True)


@dataclass(frozen=True, eq=False)
class TwoSurveys:
    """Both surveys as arrays. The controls start with the intercept, and have full rank.

    `measures` are all the donor's measures of the outcome, and `outcome` each row's first.
    """

    donor: EncodedSurvey
    recipient: EncodedSurvey
    outcome: np.ndarray
    regressors: DesignMatrix
    control_basis: Basis
    measures: DesignMatrix
    roles: Roles

    @classmethod
    def of(
        cls, surveys: Pair[Survey], roles: Roles, more_controls: Pair[DesignMatrix] | None = None
    ) -> "TwoSurveys":
        """From surveys that have been screened, and any columns to add to their controls."""

        def encode(survey: Survey) -> EncodedSurvey:
            proxies = _variables(roles.proxies, survey)
            return EncodedSurvey(survey, roles.controls.encode(survey), proxies, survey.design())

        encoded = surveys.map(encode)
        if more_controls is not None:
            encoded = Pair(*map(_with_controls, encoded, more_controls))
        measures = _variables(roles.measures, surveys.donor)
        first_seen = np.isnan(measures.matrix).argmin(axis=1)
        outcome = measures.matrix[np.arange(len(first_seen)), first_seen]
        encoded, basis = _without_redundant_controls(encoded)
        regressors = roles.regressors.encode(surveys.recipient, intercept=False)
        return cls(encoded.donor, encoded.recipient, outcome, regressors, basis, measures, roles)

    @property
    def both(self) -> Pair[EncodedSurvey]:
        return Pair(self.donor, self.recipient)

    @property
    def outcome_name(self) -> str:
        return self.roles.outcome.labels[0]


def named_donors(donor: Data | Sequence[Data] | Mapping[str, Data]) -> dict[str, Data]:
    """One table, which has no name, or several. A list's are named by number from 1."""
    if isinstance(donor, list | tuple):
        donor = {str(number): each for number, each in enumerate(donor, 1)}
    if not isinstance(donor, Mapping):
        return {"": cast(Data, donor)}
    if not donor:
        raise DataError("donor needs at least one table.")
    return {str(name): each for name, each in donor.items()}


def open_surveys(
    data: Pair[Data], needs: object, designs: Pair[Design], missing: Missing, log: Log
) -> Pair[Survey]:
    """Both data arguments, as for `Survey.open`. A column in `missing` need be in only one."""
    needs = needs, [design.needs for design in designs], missing
    donor = as_frame(data.donor, "donor", needs, missing=missing)
    recipient = as_frame(data.recipient, "recipient", needs, missing=missing)
    codes = declared_codes(missing, [donor, recipient])
    return Pair(
        Survey(donor, "donor", log, codes, designs.donor),
        Survey(recipient, "recipient", log, codes, designs.recipient),
    )


def _variables(each: list[Terms], survey: Survey) -> DesignMatrix:
    columns = [terms.encode_variable(survey) for terms in each]
    return DesignMatrix(
        np.column_stack(columns) if columns else np.zeros((len(survey), 0)),
        tuple(terms.labels[0] for terms in each),
    )


def _with_controls(encoded: EncodedSurvey, more: DesignMatrix) -> EncodedSurvey:
    matrix, names = encoded.controls
    new = [place for place, name in enumerate(more.names) if name not in names]
    names += tuple(more.names[place] for place in new)
    return replace(encoded, controls=DesignMatrix(np.hstack([matrix, more.matrix[:, new]]), names))


def _check_roles(outcome: Terms, proxies: list[Terms], controls: Terms, regressors: Terms) -> None:
    if len(outcome.labels) != 1:
        raise DataError(
            f"outcome must be one term, not {outcome.text!r}. Put arithmetic inside I(...)."
        )
    for terms in (controls, regressors):
        if not terms.has_intercept:
            raise DataError(f"The model always has an intercept: remove 0 or -1 from {terms.role}.")
    for variable in (outcome, *proxies):
        for terms in (controls, regressors, *proxies):
            if terms.role != variable.role and variable.labels[0] in terms.labels:
                raise DataError(
                    f"{variable.labels[0]} is in both {variable.role} and {terms.role}. A variable "
                    "can have only one of these roles."
                )


def _without_redundant_controls(encoded: Pair[EncodedSurvey]) -> tuple[Pair[EncodedSurvey], Basis]:
    """A control that the donor cannot estimate may go only if the recipient does not need it."""
    donor, (rows, width) = encoded.donor, encoded.donor.controls.matrix.shape
    if rows <= width + len(donor.proxies.names):
        raise donor.survey.error(
            f"{rows:,} rows are too few for {width:,} control columns and the proxies. Use fewer "
            "controls; a continuous variable inside C() is the usual cause."
        )
    basis, names = find_basis([donor.controls.matrix], donor.weights), donor.controls.names
    if not len(basis.redundant):
        return encoded, basis
    require_same_redundancy(basis, encoded.recipient.controls, donor.survey)
    for reason in redundancies(basis, names):
        donor.survey.log.note(f"The control {reason} in both surveys, and was dropped.")
    kept_names = tuple(names[column] for column in basis.kept)

    def narrowed(each: EncodedSurvey) -> EncodedSurvey:
        return replace(each, controls=DesignMatrix(each.controls.matrix[:, basis.kept], kept_names))

    return encoded.map(narrowed), Basis(
        np.arange(len(basis.kept)), basis.coordinates[:, basis.kept]
    )


def require_same_redundancy(
    basis: Basis, recipient: DesignMatrix, donor: Survey, role: str = "controls", among: str = ""
) -> None:
    """Columns that are redundant in the donor's `basis` must be so in the recipient too."""
    others, noun = recipient.matrix, "control" if role == "controls" else "term"
    for column in basis.redundant:
        recipe = basis.recipe(column)
        size = np.abs(others[:, column]).max() + np.abs(others[:, basis.kept]).max(0) @ abs(recipe)
        if np.abs(others[:, column] - others[:, basis.kept] @ recipe).max() > 1e-5 * size:
            raise donor.error(
                f"{among}the {noun} {explain(basis, column, recipient.names)}, but not in the same "
                f"way in the recipient, so its effect there cannot be learnt. Remove it from {role}"
                ", or restrict the recipient to households like the donor's."
            )
