"""Refusing data that cannot identify the model, where a prior would decide it in silence."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from estimators.basis import find_basis
from surveyjax.data.collinearity import explain, redundancies
from surveyjax.errors import DataError
from surveyjax.jobs.imputation.extensions.base import ESTIMATE, LEAST_ROWS
from surveyjax.jobs.imputation.specification import Specification
from surveyjax.jobs.imputation.stages import Prepared
from surveyjax.log import Log


def settle_outcome_error(spec: Specification, prepared: Prepared, log: Log) -> Specification:
    """By default the first measure's error is estimated if the data allow, and else is zero."""
    (measures, names), has_instruments = prepared.surveys.measures, prepared.instruments is not None
    is_identified = has_instruments or ((~np.isnan(measures)).sum(axis=1) > 1).sum() >= LEAST_ROWS
    if spec.outcome_error == ESTIMATE and not is_identified:
        raise DataError(
            'outcome_error="estimate" is not identified: one measure cannot separate its error '
            f"from the outcome. Add outcome_instruments, or a second measure that {LEAST_ROWS} or "
            "more donors have beside the first; or give the error's SD, or a prior for it."
        )
    if spec.outcome_error == 0 and has_instruments:
        log.note("With outcome_error=0, the instruments correct nothing. Leave one of them out.")
    if spec.outcome_error is not None:
        return spec
    if not is_identified and len(names) > 1:
        log.note(
            f"Too few donors have two measures to estimate every error, so {names[0]} is taken to "
            "be exact. List the most accurate measure first, or give outcome_error."
        )
    return replace(spec, outcome_error=ESTIMATE if is_identified else 0)


def require_identified(spec: Specification, prepared: Prepared, log: Log) -> None:
    for extension in spec.extensions:
        extension.identify(prepared)
    _check_donor(prepared)
    _check_recipient(prepared)
    measures = prepared.has_proxy.sum(axis=1) + prepared.is_measured  # in each recipient
    if spec.proxy_noise_ratio == ESTIMATE and (measures > 1).sum() < LEAST_ROWS:
        raise DataError(
            'proxy_noise_ratio="estimate" is not identified: with one proxy, more noise in the '
            f"recipient looks just like more spread in its outcome. It needs {LEAST_ROWS} or more "
            "recipients with two proxies, or with a proxy and recipient_outcome. Give a number."
        )
    for survey in prepared.surveys.both:
        absent = np.isnan(survey.proxies.matrix)
        for name, rows in zip(survey.proxies.names, absent.sum(axis=0), strict=True):
            if rows:
                log.note(
                    f"{survey.survey.label}: {name} is missing in {rows:,} rows, which are kept "
                    "and taken to be missing at random."
                )
    if blind := (measures == 0).sum():
        others = "" if prepared.waves is None else "their other waves, "
        log.note(
            f"recipient: {blind:,} rows have no proxy, so they are imputed from {others}the "
            "controls and regressors alone, with a larger SD."
        )


def _check_donor(prepared: Prepared) -> None:
    surveys, donor, censored = prepared.surveys, prepared.surveys.donor, prepared.sides.donor
    measures = np.column_stack([surveys.outcome, donor.proxies.matrix])
    names = (surveys.outcome_name, *donor.proxies.names)
    seen = ~np.isnan(measures)
    if censored is not None:
        seen[:, 1:] &= censored == 0
    proxies = range(1, len(names))
    subsets = [[0, *proxies]]
    if not seen.all():
        subsets = [[0, proxy] for proxy in proxies]
        if prepared.assumptions.correlated_noise:
            subsets += [[0, *pair] for pair in combinations(proxies, 2)]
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
        for reason in redundancies(basis, labels, first):
            raise donor.survey.error(
                f"{among}{reason}, so the proxy equation cannot be "
                "estimated. Remove one of them, or merge sparse categories."
            )


def _check_recipient(prepared: Prepared) -> None:
    surveys = prepared.surveys
    recipient = surveys.recipient
    designs = [recipient.controls.matrix, surveys.regressors.matrix]
    names = recipient.controls.names + surveys.regressors.names
    seen = prepared.has_proxy
    if (sides := prepared.sides.recipient) is not None:
        seen &= sides == 0
    what = "a proxy" if sides is None else "an uncensored proxy"
    subsets = {what: seen.any(axis=1) | prepared.is_measured}
    if prepared.survey_gap == "proxy":
        subsets = dict(zip(recipient.proxies.names, seen.T, strict=True))
    whole = None if seen.all() else find_basis(designs, recipient.weights)
    for what, rows in subsets.items():
        width = len(names) if whole is None else len(whole.kept)
        if rows.sum() <= width:
            width = len(find_basis(designs, recipient.weights).kept)
        if rows.sum() <= width:
            raise recipient.survey.error(
                f"{rows.sum():,} rows with {what} are too few for the {width:,} coefficients of "
                "the outcome's equation. Use fewer controls and regressors."
            )
        if whole is not None:
            basis = find_basis(designs, recipient.weights * rows)
            for column in np.setdiff1d(basis.redundant, whole.redundant):
                raise recipient.survey.error(
                    f"in the rows that have {what}, {explain(basis, column, names)}, so nothing "
                    "tells the outcome's level in the others. Leave those rows out, or remove the "
                    "term."
                )
