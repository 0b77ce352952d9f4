"""`impute`, from arguments to result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estimators.imputation.proxy_regressions import ProxyRegressions
from surveyjax.data.formulas import Formulas
from surveyjax.data.missing_codes import Missing
from surveyjax.data.placing import on_index
from surveyjax.io.read import Data
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.execution import Checkpoint, fitting_job
from surveyjax.jobs.imputation.checks import examine
from surveyjax.jobs.imputation.data import prepare
from surveyjax.jobs.imputation.extension_checks import check_extensions, settle_outcome_error
from surveyjax.jobs.imputation.identification import require_identified
from surveyjax.jobs.imputation.inputs import Origin
from surveyjax.jobs.imputation.model import build
from surveyjax.jobs.imputation.parameters import Naming
from surveyjax.jobs.imputation.posterior import gather
from surveyjax.jobs.imputation.prior_checks import comment_on_priors
from surveyjax.jobs.imputation.result import Imputation
from surveyjax.jobs.imputation.sampling import SamplingOptions, choose_route, run_chains
from surveyjax.jobs.imputation.specification import specify
from surveyjax.jobs.imputation.standardising import standardise
from surveyjax.log import Log
from surveyjax.options import ChainOptions
from surveyjax.results.bayesian import posterior_fields


@fitting_job()
def impute(
    donor: Data | Sequence[Data] | Mapping[str, Data],
    recipient: Data,
    *,
    outcome: str | Sequence[str],
    proxies: Formulas,
    controls: Formulas = None,
    regressors: Formulas = None,
    donor_weights: str | None = None,
    recipient_weights: str | None = None,
    donor_cluster: str | None = None,
    recipient_cluster: str | None = None,
    missing: Missing = None,
    nonpositive: str = "error",
    model: str = "default",
    survey_gap: str = "outcome",
    proxy_noise_ratio: float | str = 1.0,
    outcome_error: float | str | Sequence[float] | None = None,
    priors: Mapping[str, Any] | None = None,
    slopes_by: Formulas = None,
    reporting_error_by: str | None = None,
    noise_by: str | None = None,
    spread_by: str | None = None,
    outcome_instruments: Formulas = None,
    recipient_outcome: str | None = None,
    recipient_outcome_error: float | str | None = None,
    id: str | None = None,
    time: str | None = None,
    dynamics: str | None = None,
    top_coded: Mapping[str, Any] | None = None,
    bottom_coded: Mapping[str, Any] | None = None,
    proxy_errors: str = "normal",
    proxy_correlation: bool = True,
    demand: str | Callable[..., Any] | None = None,
    demand_start: Mapping[str, Any] | None = None,
    path: str = "auto",
    sampler: str | None = "auto",
    preconditioner: str = "auto",
    metric: str | None = None,
    precision: str = "float64",
    chains: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    target_r_hat: float = 1.01,
    target_ess: float = 1000,
    max_draws: int = 10_000,
    seed: int = 0,
    progress: bool | None = None,
    device: str | None = None,
    checkpoint: Checkpoint = None,
) -> Imputation:
    """Impute an outcome that only the donor survey records into the recipient survey.

        both        proxies = B'controls + γ·outcome + e,   e ~ N(0, Σ)
        donor       outcome ~ N(π_d'controls, τ_d²)
        recipient   outcome ~ N(π_r'controls + δ'regressors, τ_r²)

    Args:
        donor, recipient: DataFrames or paths. Several donors go in a list, or a mapping by name.
        outcome: One formula term of the donor, such as `"log(ndur)"`, or a list of measures of it.
        proxies: Terms in both surveys that move with the outcome. They may have empty cells.
        controls: Terms in both surveys that may shift the proxies directly.
        regressors: The recipient's terms that the outcome will be regressed on.
        donor_weights, recipient_weights, donor_cluster, recipient_cluster: Column names.
        missing: Codes that stand for a missing answer, by column.
        nonpositive: `"error"` or `"drop"`, for rows where a logarithm is undefined.
        model: `"default"`, or `"smith-tonetti"` for the paper's model and priors.
        survey_gap: Whether a gap in the proxies reflects the `"outcome"`, or only how the
            `"proxy"` is asked about.
        proxy_noise_ratio: The SD of the proxies' noise in the recipient over that in the donor,
            or `"estimate"`.
        outcome_error: The SD of the error in the donor's outcome, `"estimate"`, or the (shape,
            scale) of an inverse-gamma prior on it. By default it is estimated if instruments or a
            second measure identify it, and else 0; in the paper's model it is (6, 0.5).
        priors: Replacements for the model's prior settings, by name.
        slopes_by: Terms in both surveys that shift the proxies' slopes on the outcome.
        reporting_error_by, noise_by, spread_by: Columns of groups that differ in the proxies'
            level, in their noise, and in the outcome's spread. A continuous one is cut into fifths.
        outcome_instruments: The donor's terms that move its outcome, but not the error in it.
        recipient_outcome: The recipient's own measure of the outcome, where it has one.
        recipient_outcome_error: That measure's error SD, or `"estimate"`; it then has its own level
            too. By default it is the donor's first measure.
        id, time, dynamics: Make the recipient a panel, with a `"random-walk"` or an `"ar1"`.
        top_coded, bottom_coded: Limits by column, at and past which a proxy is censored.
        proxy_errors: `"normal"` or `"student"`.
        proxy_correlation: False makes the proxies' noise independent.
        demand: `"quadratic"`, or a JAX function of (parameters, outcome, controls) for γ·outcome.
        demand_start: That function's parameters, by name, with values to start from.
        path: `"collapsed"` integrates the households' outcomes out, and `"joint"` samples them
            all. `"auto"` takes the first wherever the model is Gaussian given its parameters.
        sampler, preconditioner, metric, precision, warmup, thin: As in `samplers.sample`.
        chains: By default 4 on a CPU, and 256 on a GPU unless their states would fill it.
        target_r_hat, target_ess, max_draws: Chains run until every parameter meets both targets,
            or each has kept `max_draws` draws.
        checkpoint: A folder in which the chains are saved, and from which the same call resumes.

    >>> import surveyjax as sj
    >>> surveys = sj.simulate_surveys(donor_rows=2000, recipient_rows=3000)
    >>> fit = sj.impute(surveys.donor, surveys.recipient, outcome="log(ndur)",
    ...                 proxies="log(food)", controls=surveys.controls, regressors="log(income)")
    >>> fit.converged, fit.imputed.shape
    (True, (3000, 2))
    """
    asked = specify(locals())
    settings = SamplingOptions(
        path,
        sampler,
        preconditioner,
        metric,
        precision,
        ChainOptions.checked(
            chains=chains,
            warmup=warmup,
            thin=thin,
            target_r_hat=target_r_hat,
            target_ess=target_ess,
            max_draws=max_draws,
            seed=seed,
            progress=progress,
        ),
    )
    log = Log()
    prepared = prepare(donor, recipient, asked, log)
    spec, surveys = settle_outcome_error(asked, prepared, log), prepared.surveys
    require_identified(prepared, spec, log)
    pilot = standardise(surveys, log)
    regressions = ProxyRegressions(pilot)
    findings = examine(surveys, pilot, regressions, spec, log)
    extension_facts = check_extensions(spec, prepared, pilot, regressions, log)
    built = build(spec, prepared, pilot, regressions)
    route, naming = choose_route(built, settings), Naming.of(built, prepared, pilot)

    run = run_chains(built, route, settings, lambda draws: naming(draws.free))
    named = naming(run.draws.free)
    fitted, donor_moments = gather(built, run, pilot.units, seed)
    comment_on_priors(spec, fitted, naming, named, log)
    here, there = surveys.donor.survey, surveys.recipient.survey
    if any((donor_weights, recipient_weights, donor_cluster, recipient_cluster)):
        log.note(
            "Posterior SDs treat rows as independent and weights as counts. The errors of regress "
            "and inequality allow for the survey design."
        )
    pooled = f", from {len(prepared.donors)} surveys" * (len(prepared.donors) > 1)
    facts = {
        "Donor": here.describe() + pooled,
        "Recipient": there.describe(),
        **extension_facts,
        **findings.facts(survey_gap),
        "Imputed values": f"mean {format_number(fitted.recipient.mean.mean())}, typical posterior "
        f"SD {format_number(fitted.recipient.sd.mean())} (unweighted)",
    }
    if chosen := spec.extensions.chosen:
        facts = {"Extensions": ", ".join(chosen)} | facts
    return Imputation(
        **posterior_fields(
            run,
            named,
            title=f"Bayesian imputation of {surveys.outcome_name} ({model} model)",
            facts=facts,
            method=f"{route.describe(id is not None)}, {run.sampler}, {run.preconditioner} "
            "preconditioner",
            log=log,
        ),
        nobs=len(there),
        outcome=surveys.outcome_name,
        overlap=findings.overlap,
        _logarithm=surveys.roles.outcome.logarithm,
        _fitted=fitted,
        _recipient=replace(there.keep(nonpositive), table=prepared.recipient.copy()),
        _donor_imputed=on_index(
            np.column_stack(donor_moments), here.kept, here.frame.index, ["mean", "sd"]
        ),
        _first_stage=findings.first_stage,
        _gap=findings.gap,
        _exclusion=findings.exclusion,
        _origin=Origin.of(spec, prepared, built, naming, run.draws.free),
    )
