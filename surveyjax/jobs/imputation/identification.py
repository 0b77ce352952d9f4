"""Refusing data that cannot identify the model, before a prior fills the hole in silence."""

from itertools import combinations

import numpy as np

from estimators.basis import find_basis
from surveyjax.data.collinearity import explain
from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import TwoSurveys
from surveyjax.errors import DataError
from surveyjax.jobs.imputation.data import Prepared
from surveyjax.jobs.imputation.specification import Specification
from surveyjax.log import Log


def require_identified(prepared: Prepared, spec: Specification, log: Log) -> None:
    surveys = prepared.surveys
    measured = prepared.is_measured
    _check_donor(surveys, prepared.sides[0], spec.extensions.proxy_correlation)
    _check_recipient(prepared, measured, spec.survey_gap)
    _check_spreads(prepared)
    for survey in (surveys.donor, surveys.recipient):
        absent = np.isnan(survey.proxies.matrix)
        for name, rows in zip(survey.proxies.names, absent.sum(axis=0), strict=True):
            if rows:
                log.note(
                    f"{survey.survey.label}: {name} is missing in {rows:,} rows, which are kept "
                    "and taken to be missing at random."
                )
    if blind := (np.isnan(surveys.recipient.proxies.matrix).all(axis=1) & ~measured).sum():
        others = "their other waves, " * (prepared.waves is not None)
        log.note(
            f"recipient: {blind:,} rows have no proxy, so they are imputed from {others}the "
            "controls and regressors alone, with a larger SD."
        )


def _check_donor(surveys: TwoSurveys, censored: np.ndarray | None, is_correlated: bool) -> None:
    donor = surveys.donor
    measures = np.column_stack([surveys.outcome, donor.proxies.matrix])
    names = (surveys.outcome_name, *donor.proxies.names)
    seen = ~np.isnan(measures)
    if censored is not None:
        seen[:, 1:] &= censored == 0
    proxies = range(1, len(names))
    subsets = [[0, *proxies]]
    if not seen.all():
        subsets = [[0, proxy] for proxy in proxies]
        subsets += [[0, *pair] for pair in combinations(proxies, 2) if is_correlated]
    for subset in subsets:
        rows = seen[:, subset].all(axis=1)
        used = " and ".join(names[column] for column in subset[1:])
        among = "" if rows.all() else f"in the {rows.sum():,} rows with {used}, "
        if rows.sum() <= len(subset):
            raise donor.survey.error(f"{among}there are too few to learn from. Use fewer proxies.")
        basis = find_basis(
            [donor.controls.matrix, np.nan_to_num(measures[:, subset])], donor.weights * rows
        )
        labels = donor.controls.names + tuple(names[column] for column in subset)
        # A pair's covariance needs no control to vary; each proxy's own equation does.
        first = len(donor.controls.names) if len(subset) > 2 else 0
        for column in basis.redundant[basis.redundant >= first]:
            raise donor.survey.error(
                f"{among}{explain(basis, column, labels)}, so the proxy equation cannot be "
                "estimated. Remove one of them, or merge sparse categories."
            )


def _check_recipient(prepared: Prepared, measured: np.ndarray, survey_gap: str) -> None:
    surveys = prepared.surveys
    recipient = surveys.recipient
    designs = [recipient.controls.matrix, surveys.regressors.matrix]
    names = recipient.controls.names + surveys.regressors.names
    seen = ~np.isnan(recipient.proxies.matrix)
    if (sides := prepared.sides[1]) is not None:
        seen &= sides == 0
    what = "a proxy" if sides is None else "an uncensored proxy"
    subsets = {what: seen.any(axis=1) | measured}
    if survey_gap == "proxy":
        subsets = dict(zip(recipient.proxies.names, seen.T, strict=True))
    whole = None if seen.all() else find_basis(designs, recipient.weights)
    for what, rows in subsets.items():
        width = len(names) if whole is None else len(whole.kept)
        if rows.sum() <= width:
            width = len(find_basis(designs, recipient.weights).kept)
        _require_more_rows(recipient.survey, int(rows.sum()), width, what)
        if whole is not None:
            basis = find_basis(designs, recipient.weights * rows)
            for column in np.setdiff1d(basis.redundant, whole.redundant):
                raise recipient.survey.error(
                    f"in the rows that have {what}, {explain(basis, column, names)}, so nothing "
                    "tells the outcome's level in the others. Leave those rows out, or remove the "
                    "term."
                )


def _check_spreads(prepared: Prepared) -> None:
    if (groups := prepared.spread[0]) is None or len(prepared.donors) == 1:
        return
    donors = np.eye(len(prepared.donors))[prepared.source]
    if len(find_basis([donors, groups.dummies], np.ones(len(donors))).redundant):
        raise DataError(
            "Some groups of spread_by are just the donors, whose spreads already differ, so the "
            "two cannot be told apart. Remove that column from the donors."
        )


def _require_more_rows(sample: Survey, rows: int, width: int, what: str) -> None:
    if rows <= width:
        raise sample.error(
            f"{rows:,} rows with {what} are too few for the {width:,} coefficients of the "
            "outcome's equation. Use fewer controls and regressors."
        )
