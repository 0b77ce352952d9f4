"""One fit of the imputation model, for `impute` and for each fold of a validation."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.design import df_unless_plain
from estimators.imputation.proxy_regressions import ProxyRegressions
from estimators.imputation.stacking import stretched
from surveyjax.data.placing import on_index
from surveyjax.data.survey import KeptSurvey
from surveyjax.io.read import Data
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.imputation.checks import Findings, examine
from surveyjax.jobs.imputation.data import prepare
from surveyjax.jobs.imputation.identification import require_identified, settle_outcome_error
from surveyjax.jobs.imputation.inputs import Origin
from surveyjax.jobs.imputation.model import build
from surveyjax.jobs.imputation.posterior import gather
from surveyjax.jobs.imputation.prior_checks import comment_on_priors
from surveyjax.jobs.imputation.sampling import SamplingOptions, choose_route, run_chains
from surveyjax.jobs.imputation.specification import Specification
from surveyjax.jobs.imputation.stages import Pilot
from surveyjax.jobs.imputation.standard_errors import FittedImputation
from surveyjax.jobs.imputation.standardising import standardise
from surveyjax.log import Log
from surveyjax.results.bayesian import posterior_fields


class ImputationParts(NamedTuple):
    """What a fit gives. `posterior` has the fields of a `BayesianResult`."""

    posterior: dict[str, Any]
    fitted: FittedImputation
    logarithm: str | None
    recipient: KeptSurvey
    donor_imputed: pd.DataFrame
    findings: Findings
    origin: Origin


def fit_imputation(
    donors: dict[str, Data], data: Data, spec: Specification, settings: SamplingOptions, log: Log
) -> ImputationParts:
    """From the donors by name, and the recipient's `data`."""
    prepared = prepare(donors, data, spec, log)
    require_identified(spec, prepared, log)
    spec = settle_outcome_error(spec, prepared, log)
    opened, surveys = prepared.opened, prepared.surveys
    donor, recipient = opened.surveys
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
    run = run_chains(built, route, settings)
    named = built.naming(run.draws.free)
    fitted, donor_moments = gather(built, run, rows.units, settings.chains.seed)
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
    path = route.describe(prepared.waves is not None)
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
