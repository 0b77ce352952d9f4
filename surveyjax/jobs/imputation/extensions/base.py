"""What an extension of the imputation model may declare."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import ClassVar, Final, Literal, NamedTuple, Self

from surveyjax.data.formulas import DesignMatrix, Formulas, Terms
from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import Pair, Roles
from surveyjax.errors import DataError, listing
from surveyjax.jobs.imputation.assumptions import Assumptions
from surveyjax.jobs.imputation.stages import Draft, OpenedSurveys, Pilot, Prepared
from surveyjax.log import Log
from surveyjax.validate import require_number

ESTIMATE: Final = "estimate"
NumberOrEstimate = float | Literal["estimate"]
InDonor = Literal["needed", "optional", "unused"]
LEAST_ROWS = 30  # that identify a parameter of their own


class Use(NamedTuple):
    """Columns that an option reads. `is_measure` says that they share the outcome's error."""

    option: str
    columns: Sequence[str]
    in_donor: InDonor
    is_measure: bool = False


@dataclass(frozen=True)
class Extension:
    """A departure from the baseline model. Its fields are its options of `impute`.

    It is off while they have their defaults. `impute` calls the methods in the order below, each
    for all the extensions in turn, and an extension overrides those that it needs.
    """

    keeps: ClassVar[Assumptions] = Assumptions()

    @property
    def chosen(self) -> list[str]:
        """The options that turn it on."""
        unset: tuple[object, ...] = "", [], (), {}
        return [f.name for f in fields(self) if getattr(self, f.name) not in (f.default, *unset)]

    def checked(self) -> Self:
        """Refuse options that make no sense, whether or not they turn it on."""
        return self

    @property
    def recipient_cluster(self) -> str | None:
        """The column whose rows it ties together, which clusters them unless another is named."""
        return None

    def uses(self) -> list[Use]:
        """The columns to read. None may also be a proxy or a measure of the outcome."""
        return []

    def recode(self, survey: Survey, roles: Roles) -> Survey:
        """Either survey with the values that the model is to see."""
        return survey

    def screen(self, opened: OpenedSurveys) -> None:
        """Drop the rows that it cannot use."""

    def controls(self, opened: OpenedSurveys) -> Pair[DesignMatrix] | None:
        """Columns to add to the controls."""
        return None

    def prepare(self, prepared: Prepared) -> Prepared:
        """Add its data, for the rows that are kept."""
        return prepared

    def identify(self, prepared: Prepared) -> None:
        """Refuse data that do not identify what it adds, so that no prior stands in for them."""

    def examine(self, prepared: Prepared, pilot: Pilot, log: Log) -> dict[str, str]:
        """Warn of what least squares shows to be doubtful, and give facts for the summary."""
        return {}

    def extend(self, draft: Draft, prepared: Prepared, pilot: Pilot) -> None:
        """Add its parameters, with their starts and names."""

    def in_donor(self, donor: Survey, log: Log) -> Self:
        """Its options for `validate`, where a part of the donor is the recipient."""
        return self

    def _require_together(self, option: str, needed: str, hint: str = "") -> None:
        if getattr(self, option) is not None and getattr(self, needed) in (None, ""):
            raise DataError(f"{option} needs {needed}= as well. {hint}".rstrip())


def number_or_estimate(option: str, value: object) -> NumberOrEstimate:
    if not isinstance(value, str):
        return require_number(option, value, 0)
    if value != ESTIMATE:
        raise DataError(f'{option} must be a number or "estimate", not {value!r}.')
    return ESTIMATE


def require_one_column(option: str, name: object) -> None:
    if not isinstance(name, str | None) or name == "":
        raise DataError(f"{option} takes one column's name, not {name!r}. Combine them first.")


def terms_beside_intercept(formula: Formulas, option: str) -> Terms:
    if not (terms := Terms(formula, option)).has_intercept:
        raise DataError(f"Remove 0 or -1 from {option}.")
    return terms


def require_columns(terms: Terms, count: int, survey: Survey) -> None:
    """A category with one level has no column beside the intercept."""
    if not count:
        raise survey.error(f"in {terms.role}, {listing(terms.labels)} is constant. Leave it out.")
