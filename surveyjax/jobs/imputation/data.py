"""From the user's tables to the kept rows' arrays, with each extension's part in every step."""

from collections.abc import Iterable, Sequence

import numpy as np

from surveyjax.data.formulas import DesignMatrix, Terms
from surveyjax.data.groups import group_columns
from surveyjax.data.missing_codes import declared_codes
from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import Pair, Roles, TwoSurveys
from surveyjax.errors import DataError, listing
from surveyjax.io.metadata import all_names
from surveyjax.io.names import plain
from surveyjax.io.read import Data, as_frame
from surveyjax.jobs.imputation.donors import (
    read_donors,
    shared_replicates,
    stack_donors,
    with_own_strata,
)
from surveyjax.jobs.imputation.extensions.base import InDonor, Use
from surveyjax.jobs.imputation.specification import Specification, Variables
from surveyjax.jobs.imputation.stages import OpenedSurveys, Prepared
from surveyjax.log import Log


def screened(
    donors: dict[str, Data], recipient: Data, spec: Specification, log: Log
) -> OpenedSurveys:
    """Both surveys, less every row that the model cannot use."""
    opened = _open(donors, recipient, spec, log)
    opened.roles.screen(opened.surveys, opened.nonpositive)
    for extension in spec.extensions:
        extension.screen(opened)
    return opened


def prepare(opened: OpenedSurveys, spec: Specification) -> Prepared:
    more = [columns for extension in spec.extensions if (columns := extension.controls(opened))]
    controls = Pair(*map(_side_by_side, zip(*more, strict=True))) if more else None
    surveys = TwoSurveys.of(opened.surveys, opened.roles, controls)

    matrix, names = surveys.donor.controls
    design = DesignMatrix(matrix, tuple(f"donor:{name}" for name in names))
    prepared = Prepared(opened, surveys, spec.assumptions, spec.survey_gap, design)
    for extension in spec.extensions:
        prepared = extension.prepare(prepared)
    return prepared


def roles_of(given: Variables) -> Roles:
    return Roles.of(given.measures, given.proxies, given.controls, given.regressors)


def _open(tables: dict[str, Data], recipient: Data, spec: Specification, log: Log) -> OpenedSurveys:
    given, designs = spec.variables, spec.variables.designs
    roles = roles_of(given)
    uses = [use for extension in spec.extensions for use in extension.uses()]
    uses.append(Use("by", group_columns(given.by), "needed"))
    _require_apart(roles, uses)

    needs = [*vars(given).values(), *(use.columns for use in uses)]
    needs += [design.needs for design in designs]
    donors = read_donors(tables, needs, given.missing)
    recipient = as_frame(recipient, "recipient", needs, missing=given.missing)
    codes = declared_codes(given.missing, [*donors.values(), recipient])
    needed, optional = _columns_in_donor(roles, uses)
    needed += designs.donor.names
    replicates = shared_replicates(donors, designs.donor)
    stacked = stack_donors(donors, [*needed, *replicates], [*optional, *codes], codes, log)
    stacked, design = with_own_strata(stacked, designs.donor, len(donors))
    surveys = as_given = Pair(
        Survey(stacked, "donor", log, codes, design),
        Survey(recipient, "recipient", log, codes, designs.recipient),
    )
    for extension in spec.extensions:
        surveys = Pair(*(extension.recode(survey, roles) for survey in surveys))
    # Columns that the recipient has too may later make groups, in which the donor checks the model.
    wanted = set(map(plain, [*needed, *optional, *all_names(recipient)]))
    in_use = {
        name: frame.loc[:, [plain(column) in wanted for column in frame.columns]].copy()
        for name, frame in donors.items()
    }
    return OpenedSurveys(surveys, as_given, in_use, roles, given.nonpositive)


def _columns_in_donor(roles: Roles, uses: list[Use]) -> tuple[list[str], list[str]]:
    """Those that every donor must have, and those that any may lack."""
    uses = [
        *_uses([roles.controls], "needed"),
        *uses,
        *_uses(roles.measures, "needed" if len(roles.measures) == 1 else "optional"),
        *_uses([*roles.proxies, roles.regressors], "optional"),
    ]
    needed, optional = (
        [column for use in uses if use.in_donor == kind for column in use.columns]
        for kind in ("needed", "optional")
    )
    return needed, optional


def _require_apart(roles: Roles, uses: list[Use]) -> None:
    """A proxy or a measure shares the outcome's error, so its column can have no other role."""
    measures = [use for use in uses if use.is_measure]
    explaining = [use for use in uses if not use.is_measure]
    pairs = [(use, explaining) for use in [*_uses([*roles.measures, *roles.proxies]), *measures]]
    pairs += [(use, _uses([roles.controls, roles.regressors, *roles.proxies])) for use in measures]
    for use, others in pairs:
        for other in others:
            if use.columns and set(map(plain, use.columns)) <= set(map(plain, other.columns)):
                raise DataError(
                    f"{listing(use.columns)} is in both {use.option} and {other.option}. A "
                    "variable can have only one of these roles."
                )


def _uses(each: Iterable[Terms], in_donor: InDonor = "optional") -> list[Use]:
    return [Use(terms.role, terms.columns, in_donor) for terms in each]


def _side_by_side(designs: Sequence[DesignMatrix]) -> DesignMatrix:
    names = tuple(name for design in designs for name in design.names)
    return DesignMatrix(np.hstack([design.matrix for design in designs]), names)
