"""From two prepared surveys to the arrays that the estimators take."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from estimators.basis import find_basis
from estimators.design import Selection
from estimators.patterns import members_by_code
from estimators.two_sample.surveys import Group, GroupRows, Surveys
from surveyjax.data.collinearity import explain
from surveyjax.data.formulas import DesignMatrix
from surveyjax.data.groups import Groups
from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import Pair, TwoSurveys, require_same_redundancy
from surveyjax.errors import listing
from surveyjax.jobs.two_sample.first_stage import DemandTerms, FirstStage, build_first_stage
from surveyjax.jobs.two_sample.instruments import instrument_basis
from surveyjax.jobs.two_sample.options import TwoSampleOptions
from surveyjax.jobs.two_sample.panels import check_replicates, link_rows, screen_panel
from surveyjax.jobs.two_sample.second_stage import Coefficients, build_equation


@dataclass(frozen=True, eq=False)
class PreparedArrays:
    """Row j of the recipient's arrays is its kept row `order[j]`."""

    arrays: Surveys
    coefficients: Coefficients
    stages: tuple[FirstStage, ...]
    order: np.ndarray


def narrow(surveys: Pair[Survey], options: TwoSampleOptions, nonpositive: str) -> None:
    """Drop the rows that lack what these options need."""
    instruments = Pair(options.outcome_instruments, options.regressor_instruments)
    for survey, its_instruments in zip(surveys, instruments, strict=True):
        survey.drop_empty([*options.proxies.columns, *options.by])
        for terms in (its_instruments, options.slopes_by, options.shared_instruments):
            terms.screen(survey, nonpositive)
    screen_panel(surveys.recipient, options)
    if options.by:
        _, codes = _match_groups(surveys, options.by)
        unmatched = surveys.donor.widen(codes.donor < 0)
        surveys.donor.drop(unmatched, f"no recipient with the same {listing(options.by)}")


def prepare(surveys: TwoSurveys, options: TwoSampleOptions) -> PreparedArrays:
    if options.method == "ts2sls":
        return _prepare_ts2sls(surveys, options)
    donor, recipient = surveys.both
    tables = Pair(donor.survey, recipient.survey)
    demand = DemandTerms(
        tables.map(options.slopes_by.encode) if options.slopes_by.labels else None,
        options.outcome_instruments.encode(donor.survey, intercept=False)
        if options.outcome_instruments.labels
        else None,
    )
    orders: Pair[Selection] = Pair(slice(None), slice(None))
    selections = {"": orders}
    if options.by:
        labels, codes = _match_groups(tables, options.by)
        members = codes.map(lambda each: members_by_code(each, len(labels)))
        selections = dict(zip(labels, map(Pair, *members), strict=True))
        orders = members.map(np.concatenate)
    stages = tuple(build_first_stage(surveys, demand, *item) for item in selections.items())

    rows = orders.recipient
    check_replicates(recipient, options)
    panel, instruments = link_rows(recipient.survey, options, rows), None
    if options.regressor_instruments.labels:
        encoded = options.regressor_instruments.encode(recipient.survey, intercept=False)
        instruments = encoded.matrix[rows]
    equation, coefficients = build_equation(
        recipient.survey,
        DesignMatrix(recipient.controls.matrix[rows], recipient.controls.names),
        DesignMatrix(surveys.regressors.matrix[rows], surveys.regressors.names),
        instruments,
        recipient.weights[rows],
        panel,
    )
    groups = tuple(stage.group for stage in stages)
    arrays = Surveys(
        groups, equation, donor.design.take(orders.donor), recipient.design.take(rows), panel
    )
    return PreparedArrays(arrays, coefficients, stages, np.arange(len(recipient.weights))[rows])


def _match_groups(surveys: Pair[Survey], by: list[str]) -> tuple[list[str], Pair[np.ndarray]]:
    """The recipient's groups in words, and each survey's codes: −1 for a donor in none."""
    donor, recipient = surveys
    groups = _in_order_of_values(Groups.of(recipient, by))
    labels = [" and ".join(map("{} is {}".format, by, key)) for key in groups.keys]
    codes = Pair(Groups.of(donor, by, most=None).coded_as(groups), groups.codes)
    if len(lacking := np.setdiff1d(codes.recipient, codes.donor)):
        raise donor.error(
            f"there is no row where {labels[lacking[0]]}, so the recipient's "
            f"{recipient.where(recipient.widen(groups.codes == lacking[0]))} have no first stage. "
            "Code the groups alike in both surveys, merge them, or leave those rows out."
        )
    return labels, codes


def _in_order_of_values(groups: Groups) -> Groups:
    """Donors are drawn group by group, and should not depend on how categories are ordered."""
    keys = pd.DataFrame(list(groups.keys), columns=list(groups.columns), dtype=object)
    ordered = Groups.of_columns({name: keys[name] for name in groups.columns})
    return ordered._replace(codes=ordered.codes[groups.codes])


def _prepare_ts2sls(surveys: TwoSurveys, options: TwoSampleOptions) -> PreparedArrays:
    """The recipient's orthonormal design, and the donor's rows in the same coordinates."""
    donor, recipient = surveys.both
    shared = surveys.both.map(
        lambda encoded: options.shared_instruments.encode(encoded.survey, intercept=False)
    )
    equation, coefficients = build_equation(
        recipient.survey, recipient.controls, surveys.regressors, None, recipient.weights, None
    )
    names, count = recipient.controls.names + shared.recipient.names, len(recipient.controls.names)
    designs = Pair(
        np.hstack([donor.controls.matrix, shared.donor.matrix]),
        np.hstack([recipient.controls.matrix, shared.recipient.matrix]),
    )
    advice = (
        "Add instruments, move regressors that both surveys hold to controls, or use a proxy with "
        'method="rrp".'
    )
    endogenous = DesignMatrix(equation.regressors, coefficients.regressors)
    option = "recipient: shared_instruments"
    instrument_basis(
        equation.controls, endogenous, shared.recipient.matrix, recipient.weights, option, advice
    )

    basis = find_basis([designs.recipient], recipient.weights)
    in_donor = find_basis([designs.donor], donor.weights)
    require_same_redundancy(
        in_donor, DesignMatrix(designs.recipient, names), donor.survey, "shared_instruments"
    )
    for column in np.setdiff1d(basis.redundant[basis.redundant >= count], in_donor.redundant):
        raise recipient.survey.error(
            f"the instrument {explain(basis, column, names)}, but not in the donor, so the "
            "regressors cannot be predicted there. Remove it, or restrict the donor."
        )
    first = equation.controls.shape[1]
    instruments = designs.map(lambda design: design @ basis.from_design[:, first:])
    controls = donor.controls.matrix @ (
        basis.from_kept[:count, :count] if first == count else surveys.control_basis.from_kept
    )
    if first < count:
        recipient.survey.log.note(
            "The recipient lacks some of the controls' variation, so only the regressors have "
            "coefficients."
        )
        slopes = coefficients.regressors
        coefficients = Coefficients(slopes, slopes, coefficients.to_terms[first:, first:])
    rows = (
        GroupRows(controls, instruments.donor),
        GroupRows(equation.controls, instruments.recipient),
    )
    arrays = Surveys((Group(surveys.outcome, *rows),), equation, donor.design, recipient.design)
    return PreparedArrays(arrays, coefficients, (), np.arange(len(recipient.weights)))
