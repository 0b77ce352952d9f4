"""From two prepared surveys to the arrays that the estimators take."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from estimators.basis import find_basis
from estimators.two_sample.surveys import Group, GroupRows, Surveys
from surveyjax.data.collinearity import explain
from surveyjax.data.formulas import DesignMatrix
from surveyjax.data.groups import MOST_GROUPS
from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import TwoSurveys, require_same_redundancy
from surveyjax.errors import listing
from surveyjax.jobs.two_sample.first_stage import (
    DemandTerms,
    FirstStage,
    Selection,
    build_first_stage,
)
from surveyjax.jobs.two_sample.instruments import instrument_basis
from surveyjax.jobs.two_sample.options import TwoSampleOptions
from surveyjax.jobs.two_sample.panels import link_rows, screen_panel
from surveyjax.jobs.two_sample.second_stage import Coefficients, build_equation


@dataclass(frozen=True, eq=False)
class PreparedArrays:
    """Row j of the recipient's arrays is its kept row `order[j]`."""

    arrays: Surveys
    coefficients: Coefficients
    stages: tuple[FirstStage, ...]
    order: np.ndarray


def narrow(
    options: TwoSampleOptions,
    nonpositive: str,
    cluster: str | None,
    donor: Survey,
    recipient: Survey,
) -> None:
    """Drop the rows that lack what these options need."""
    for sample, own in (
        (donor, options.outcome_instruments),
        (recipient, options.regressor_instruments),
    ):
        sample.drop_empty([*options.proxies.columns, *options.by])
        for terms in (own, options.slope_by, options.shared_instruments):
            terms.screen(sample, nonpositive)
    screen_panel(recipient, options, cluster)
    if options.by:
        _, codes, _ = _match_groups(donor, recipient, options.by)
        donor.drop(donor.widen(codes < 0), f"no recipient with the same {listing(options.by)}")


def prepare(surveys: TwoSurveys, options: TwoSampleOptions) -> PreparedArrays:
    donor, recipient = surveys.donor, surveys.recipient
    if options.method == "ts2sls":
        return _prepare_ts2sls(surveys, options)
    demand = DemandTerms(
        (options.slope_by.encode(donor.survey), options.slope_by.encode(recipient.survey))
        if options.slope_by.labels
        else None,
        options.outcome_instruments.encode(donor.survey, intercept=False)
        if options.outcome_instruments.labels
        else None,
    )
    selections: dict[str, tuple[Selection, Selection]] = {"": (slice(None), slice(None))}
    orders = selections[""]
    if options.by:
        labels, here, there = _match_groups(donor.survey, recipient.survey, options.by)
        orders = np.argsort(here, kind="stable"), np.argsort(there, kind="stable")
        members = (
            np.split(order, np.cumsum(np.bincount(codes))[:-1])
            for order, codes in zip(orders, (here, there), strict=True)
        )
        selections = {label: (a, b) for label, a, b in zip(labels, *members, strict=True)}
    stages = tuple(build_first_stage(surveys, demand, *item) for item in selections.items())

    rows, order = orders[1], np.arange(len(recipient.weights))[orders[1]]
    panel, instruments = link_rows(recipient.survey, options, order), None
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
        groups, equation, donor.design.take(orders[0]), recipient.design.take(rows), panel
    )
    return PreparedArrays(arrays, coefficients, stages, order)


def _match_groups(
    donor: Survey, recipient: Survey, by: list[str]
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The recipient's groups in order, and each survey's codes: −1 for a donor in none."""

    def keys(sample: Survey) -> Any:
        columns = [np.asarray(sample.column(name)[sample.kept]) for name in by]
        return pd.MultiIndex.from_arrays(columns)

    there, groups = keys(recipient).factorize(sort=True)
    if len(groups) > MOST_GROUPS:
        raise recipient.error(
            f"{listing(by)} makes {len(groups):,} groups, and the limit is {MOST_GROUPS:,}. Group "
            "by a coarser column."
        )
    labels = [" and ".join(map("{} is {}".format, by, key)) for key in groups]
    codes, donor_groups = keys(donor).factorize()
    places = {key: place for place, key in enumerate(groups)}
    here = np.array([places.get(key, -1) for key in donor_groups])[codes]
    if len(lacking := np.setdiff1d(there, here)):
        raise donor.error(
            f"there is no row where {labels[lacking[0]]}, so the recipient's "
            f"{recipient.where(recipient.widen(there == lacking[0]))} have no first stage. Code "
            "the groups alike in both surveys, merge them, or leave those rows out."
        )
    return labels, here, there


def _prepare_ts2sls(surveys: TwoSurveys, options: TwoSampleOptions) -> PreparedArrays:
    """The recipient's orthonormal design, and the donor's rows in the same coordinates."""
    donor, recipient = surveys.donor, surveys.recipient
    here, there = (
        options.shared_instruments.encode(survey.survey, intercept=False)
        for survey in (donor, recipient)
    )
    equation, coefficients = build_equation(
        recipient.survey, recipient.controls, surveys.regressors, None, recipient.weights, None
    )
    names, count = recipient.controls.names + there.names, len(recipient.controls.names)
    designs = [np.hstack([donor.controls.matrix, here.matrix])]
    designs.append(np.hstack([recipient.controls.matrix, there.matrix]))
    advice = (
        "Add instruments, move regressors that both surveys hold to controls, or use a proxy with "
        'method="rrp".'
    )
    endogenous = DesignMatrix(equation.regressors, coefficients.regressors)
    option = "recipient: shared_instruments"
    instrument_basis(equation.controls, endogenous, there.matrix, recipient.weights, option, advice)

    basis, in_donor = (
        find_basis(designs[1:], recipient.weights),
        find_basis(designs[:1], donor.weights),
    )
    require_same_redundancy(
        in_donor, DesignMatrix(designs[1], names), donor.survey, "shared_instruments"
    )
    for column in np.setdiff1d(basis.redundant[basis.redundant >= count], in_donor.redundant):
        raise recipient.survey.error(
            f"the instrument {explain(basis, column, names)}, but not in the donor, so the "
            "regressors cannot be predicted there. Remove it, or restrict the donor."
        )
    first = equation.controls.shape[1]
    instruments = [design @ basis.from_design[:, first:] for design in designs]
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
    rows = GroupRows(controls, instruments[0]), GroupRows(equation.controls, instruments[1])
    arrays = Surveys((Group(surveys.outcome, *rows),), equation, donor.design, recipient.design)
    return PreparedArrays(arrays, coefficients, (), np.arange(len(recipient.weights)))
