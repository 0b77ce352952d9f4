"""One fit of the imputation model: setting it up from screened surveys, and then sampling it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.design import df_unless_plain
from estimators.imputation.padding import Padding
from estimators.imputation.proxy_regressions import ProxyRegressions
from estimators.imputation.stacking import stretched
from surveyjax.data.placing import on_index
from surveyjax.data.survey import KeptSurvey
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.imputation.checks import Findings, examine
from surveyjax.jobs.imputation.data import prepare
from surveyjax.jobs.imputation.group_models import Fitted
from surveyjax.jobs.imputation.identification import require_identified, settle_outcome_error
from surveyjax.jobs.imputation.inputs import Origin
from surveyjax.jobs.imputation.model import Built, build
from surveyjax.jobs.imputation.padding import padded, trimmed, usable
from surveyjax.jobs.imputation.posterior import gather
from surveyjax.jobs.imputation.prior_checks import comment_on_priors
from surveyjax.jobs.imputation.sampling import (
    SamplingOptions,
    SamplingPath,
    choose_route,
    run_chains,
)
from surveyjax.jobs.imputation.specification import Specification
from surveyjax.jobs.imputation.stages import OpenedSurveys, Pilot, Prepared
from surveyjax.jobs.imputation.standardising import standardise
from surveyjax.log import Log
from surveyjax.results.bayesian import posterior_fields


class ImputationParts(NamedTuple):
    """What a fit gives. `posterior` has the fields of a `BayesianResult`."""

    posterior: dict[str, Any]
    fitted: Fitted
    logarithm: str | None
    recipient: KeptSurvey
    donor_imputed: pd.DataFrame
    findings: Findings
    origin: Origin


class ReadyModel(NamedTuple):
    """A model whose data have passed every check, with the `facts` known so far."""

    spec: Specification
    prepared: Prepared
    findings: Findings
    facts: dict[str, str]
    built: Built
    route: SamplingPath
    settings: SamplingOptions
    log: Log


def set_up(
    opened: OpenedSurveys, spec: Specification, settings: SamplingOptions, log: Log
) -> ReadyModel:
    prepared = prepare(opened, spec)
    require_identified(spec, prepared, log)
    spec = settle_outcome_error(spec, prepared, log)
    surveys, (donor, recipient) = prepared.surveys, opened.surveys
    rows = standardise(surveys, log)
    pilot = Pilot(rows, ProxyRegressions(rows))
    findings = examine(surveys, rows, pilot.regressions, spec, log)
    facts = {"Extensions": ", ".join(spec.chosen)} if spec.chosen else {}
    facts |= {"Donor": donor.describe(), "Recipient": recipient.describe()}
    if len(opened.donors) > 1:
        facts["Donor"] += f", from {len(opened.donors)} surveys"
    for extension in spec.extensions:
        facts |= extension.examine(prepared, pilot, log)

    built = build(spec, prepared, pilot)
    route = choose_route(built, settings)
    return ReadyModel(spec, prepared, findings, facts, built, route, settings, log)


def sample(ready: ReadyModel, padding: Padding | None = None) -> ImputationParts:
    """With a `padding`, the chains run at sizes that other models share."""
    spec, prepared, findings, facts, built, route, settings, log = ready
    opened, surveys, units = prepared.opened, prepared.surveys, built.naming.units
    (donor, recipient), padding = opened.surveys, usable(padding, built, route)
    run, nodes = run_chains(padded(built, padding), route, settings, log)
    run = trimmed(run, built, padding)
    named = built.naming(run.draws.free)
    fitted, donor_moments = gather(built, run, units, settings.chains.seed, nodes)
    comment_on_priors(spec, fitted, built.naming, named, log)
    # A panel's own clusters need no note, since the model ties their rows together.
    tied = {extension.recipient_cluster for extension in spec.extensions}
    if not (donor.design_columns.is_plain and recipient.design_columns.is_plain):
        named = built.naming(stretched(run.draws.free, fitted.bread, fitted.parameter_covariance()))
        log.note(
            "The parameters' draws are stretched to their covariance under the designs, which "
            "regress and inequality also use. The households' draws and SDs are the model's own, "
            "and treat rows as independent."
        )
    elif donor.design_columns.is_complex or set(recipient.design_columns.names) - tied:
        log.note(
            "Posterior SDs treat rows as independent and weights as counts. The errors of regress "
            "and inequality allow for the survey design."
        )
    facts |= findings.facts(spec.survey_gap)
    facts["Imputed values"] = (
        f"mean {format_number(fitted.recipient.mean.mean())}, typical posterior SD "
        f"{format_number(fitted.recipient.sd.mean())} (unweighted)"
    )
    path = route.describe(prepared.waves is not None, nodes)
    posterior = posterior_fields(
        run,
        named,
        title=f"Bayesian imputation of {surveys.outcome_name} ({spec.model} model)",
        facts=facts,
        method=f"{path}, {run.sampler}, {run.preconditioner} preconditioner",
        log=log,
        df=df_unless_plain(surveys.donor.design, surveys.recipient.design),
    )
    return ImputationParts(
        posterior,
        fitted,
        surveys.roles.outcome.logarithm,
        replace(opened.as_given.recipient.keep(opened.nonpositive), kept=recipient.kept),
        on_index(np.column_stack(donor_moments), donor.kept, donor.frame.index, ["mean", "sd"]),
        findings,
        Origin.of(spec, opened, built, run.draws.free),
    )
