"""Where the search for the mode starts. The free parameters named here switch extensions on."""

from typing import Any

import numpy as np
import pandas as pd

from estimators.imputation.layout import Working
from estimators.imputation.proxy_regressions import ProxyRegressions
from estimators.imputation.rows import StandardisedSurveys
from jaxmodels.imputation.factor import Rows
from jaxmodels.imputation.models import TAILS_SCALE
from jaxmodels.priors import InverseGamma
from surveyjax.jobs.imputation.data import Prepared
from surveyjax.jobs.imputation.demand import DemandStart
from surveyjax.jobs.imputation.specification import ESTIMATE, Specification

Start = dict[str, np.ndarray]
OUTLYING_SDS = 3.0
FIRST_ERROR_SD, FIRST_TAILS = 0.3, 6.0


def _least_squares_start(
    spec: Specification, pilot: StandardisedSurveys, regressions: ProxyRegressions
) -> Start:
    """Close enough for a few Newton steps to finish."""
    start = {
        "intercepts": np.column_stack([each.fit.coefficients[:-1] for each in regressions.donor]),
        "slopes": regressions.slopes,
        "log_error_sd": np.log([each.variance for each in regressions.donor]) / 2,
    }
    if isinstance(error := spec.outcome_error, InverseGamma):
        typical = error.scale / (error.shape + 1) / pilot.units.outcome_scale
        start["log_outcome_error"] = np.log(min(typical, FIRST_ERROR_SD))
    elif error == ESTIMATE:
        start["log_outcome_error"] = np.log(FIRST_ERROR_SD)
    return start


def paper_start(
    spec: Specification, pilot: StandardisedSurveys, regressions: ProxyRegressions
) -> Start:
    start, units = _least_squares_start(spec, pilot, regressions), pilot.units
    slopes = start["slopes"] * units.proxy_scale / units.outcome_scale
    intercepts = np.linalg.solve(units.to_basis, start["intercepts"]) * units.proxy_scale
    intercepts[0] += units.proxy_centre - slopes * units.outcome_centre
    log_sd = start["log_error_sd"] + np.log(units.proxy_scale)
    return start | {"intercepts": intercepts, "slopes": slopes, "log_error_sd": log_sd}


def baseline_start(
    spec: Specification, pilot: StandardisedSurveys, regressions: ProxyRegressions
) -> Start:
    start = _least_squares_start(spec, pilot, regressions)
    slopes, (donor, donor_sd) = start["slopes"], donor_outcome_equation(pilot.donor)
    recipient = pilot.embedding @ donor
    expected = pilot.embedding @ start["intercepts"] + np.outer(recipient, slopes)
    excess = np.zeros_like(expected)
    for proxy, regression in regressions.recipient.items():
        excess[:, proxy] = regression.fit.coefficients - expected[:, proxy]
    gains = slopes * np.exp(-2 * start["log_error_sd"]) / (regressions.strength.sum() + 1e-3)
    recipient = recipient + excess @ gains
    if spec.survey_gap == "proxy":
        start["gap"], recipient = excess[: pilot.n_shared], recipient[pilot.n_shared :]
    if len(slopes) > 1 and spec.extensions.proxy_correlation:
        start["error_mixing"] = np.zeros(len(slopes) * (len(slopes) - 1) // 2)
    return start | {"donor": donor, "recipient": recipient, "log_latent_sd": np.log([donor_sd] * 2)}


def extended_start(
    spec: Specification,
    prepared: Prepared,
    pilot: StandardisedSurveys,
    rows: tuple[Rows, Rows],
    start: Start,
    curve: DemandStart | None,
) -> Start:
    options, (donor, recipient) = spec.extensions, rows
    n_proxy, more = len(start["slopes"]), dict[str, Any]()
    if donor.values is not pilot.donor.values:
        design = donor.values[:, : -donor.observed.shape[1]]
        more["donor"] = (donor.weights * pilot.donor.values[:, -1]) @ design / len(design)
    for name, traits, by_proxy in (
        ("interactions", donor.traits.slopes, (n_proxy,)),
        ("shift_noise", donor.traits.noise, (n_proxy,)),
        ("shift_donor", donor.traits.spread, ()),
        ("shift_recipient", recipient.traits.spread, ()),
    ):
        if traits is not None:
            more[name] = np.zeros((len(traits), *by_proxy))
    if spec.proxy_noise_ratio == ESTIMATE:
        more["log_noise_ratio"] = 0.0
    first, *others = np.nanmean(prepared.surveys.measures.matrix, axis=0)
    if others:
        more["offsets"] = (np.array(others) - first) / pilot.units.outcome_scale
        more["log_other_errors"] = np.full(len(others), np.log(FIRST_ERROR_SD))
    if options.recipient_outcome_error is not None:
        more["recipient_offset"] = 0.0
    if options.recipient_outcome_error == ESTIMATE:
        more["log_recipient_error"] = np.log(FIRST_ERROR_SD)
    if options.dynamics is not None:
        more["logit_tastes"] = np.zeros(n_proxy)
        more |= {"logit_persistence": 1.5} if options.dynamics == "ar1" else {"log_step": -1.2}
    if options.proxy_errors == "student":
        count = 1 + (options.dynamics is not None)
        more["log_tails"] = np.full(count, np.log((FIRST_TAILS - 2) / TAILS_SCALE))
    if curve is not None:
        start = {name: value for name, value in start.items() if name != "slopes"}
        more["demand"], more["intercepts"] = np.zeros(len(curve.names)), curve.intercepts
        more["log_error_sd"] = np.log(curve.error_sd)
    return {name: np.asarray(value, float) for name, value in (start | more).items()}


def working_rows(
    spec: Specification,
    prepared: Prepared,
    pilot: StandardisedSurveys,
    start: Start,
    curve: DemandStart | None,
    side: int,
) -> Working:
    """Outliers and a guess of each outcome, from the baseline. Neither changes the posterior."""
    rows, slopes = (pilot.donor, pilot.recipient)[side], start["slopes"]
    survey = (prepared.surveys.donor, prepared.surveys.recipient)[side]
    n_design = rows.values.shape[1] - rows.observed.shape[1]
    design, proxies = rows.values[:, :n_design], rows.values[:, n_design:][:, : len(slopes)]
    sides = prepared.sides[side]
    sides = np.zeros(proxies.shape, np.int8) if sides is None else sides
    trusted = (rows.observed[rows.pattern, : len(slopes)] > 0) & (sides == 0)
    if side == 0:
        anchor, direct = rows.values[:, -1], start["intercepts"]
    else:
        coefficients, direct = start["recipient"], pilot.embedding @ start["intercepts"]
        if "gap" in start:
            direct[: pilot.n_shared] += start["gap"]
            coefficients = pilot.embedding @ start["donor"] + np.pad(
                coefficients, (pilot.n_shared, 0)
            )
        anchor = design @ coefficients
    residuals = proxies - design @ direct - np.outer(anchor, slopes)

    if spec.extensions.proxy_errors == "student":
        table = pd.DataFrame(np.where(trusted, residuals, np.nan))
        if side == 1 and prepared.waves is not None:
            table -= table.groupby(prepared.waves.household).transform("median")
        sizes = table.abs()
        trusted &= (sizes <= OUTLYING_SDS * sizes[sizes > 0].median() / 0.6745).to_numpy()
    if side == 1:
        gains = trusted * slopes * np.exp(-2 * start["log_error_sd"])
        precision = np.exp(-2 * start["log_latent_sd"][1]) + gains @ slopes
        anchor = anchor + np.sum(gains * residuals, axis=1) / precision
    columns = dict(zip(survey.controls.names, survey.controls.matrix.T, strict=True))
    controls = {name: columns[name].copy() for name in (curve.controls if curve else ())}
    return Working(trusted, sides, not spec.extensions.proxy_correlation, anchor, controls)


def donor_outcome_equation(rows: Rows) -> tuple[np.ndarray, float]:
    """The outcome has variance one and the design is orthonormal, so this takes one product."""
    products = (rows.weights * rows.values[:, -1]) @ rows.values / len(rows.values)
    coefficients = products[: -rows.observed.shape[1]]
    return coefficients, float(np.sqrt(1 - coefficients @ coefficients))
