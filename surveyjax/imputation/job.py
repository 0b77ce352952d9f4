"""`impute`, from arguments to result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import samplers
from jaxmodels.imputation.models import Model
from jaxmodels.priors import InverseGamma
from samplers.target import Layout
from surveyjax.data.formulas import Formulas
from surveyjax.data.missing_codes import Missing
from surveyjax.data.placing import on_index
from surveyjax.data.reading import Data
from surveyjax.data.two_surveys import TwoSurveys, prepare_surveys
from surveyjax.imputation.evidence import examine
from surveyjax.imputation.identification import require_identified
from surveyjax.imputation.latent import LatentOutcome
from surveyjax.imputation.parameters import name_parameters
from surveyjax.imputation.proxy_regressions import ProxyRegressions
from surveyjax.imputation.recipient import Recipient, describe_design
from surveyjax.imputation.result import Imputation
from surveyjax.imputation.sampling import Settings, run_chains
from surveyjax.imputation.specification import Specification, build_model, specify, starting_point
from surveyjax.imputation.stacking import FittedModel
from surveyjax.imputation.standardising import Standardised, standardise
from surveyjax.results.bayesian import posterior_fields
from surveyjax.results.tables import format_number
from surveyjax.trouble import Log, PriorWarning, require_number, sampler_errors_as_data_errors


def impute(
    donor: Data,
    recipient: Data,
    *,
    outcome: str,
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
    proxy_noise_ratio: float = 1.0,
    outcome_error: float | Sequence[float] | None = None,
    priors: Mapping[str, Any] | None = None,
    path: str = "auto",
    sampler: str | None = None,
    preconditioner: str = "auto",
    chains: int = 4,
    warmup: int | None = None,
    thin: int | None = None,
    target_r_hat: float = 1.01,
    target_ess: float = 1000,
    max_draws: int = 10_000,
    seed: int = 0,
    progress: bool | None = None,
    device: str | None = None,
) -> Imputation:
    """Impute an outcome that only the donor survey records into the recipient survey.

        both        proxies = B'controls + γ·outcome + e,   e ~ N(0, Σ)
        donor       outcome ~ N(π_d'controls, τ_d²)
        recipient   outcome ~ N(π_r'controls + δ'regressors, τ_r²)

    Args:
        donor, recipient: DataFrames or paths.
        outcome: One formula term of the donor, such as `"log(ndur)"`.
        proxies: Terms in both surveys that move with the outcome. They may have empty cells.
        controls: Terms in both surveys that may shift the proxies directly.
        regressors: The recipient's terms that the outcome will be regressed on.
        donor_weights, recipient_weights, donor_cluster, recipient_cluster: Column names.
        missing: Codes that stand for a missing answer, by column.
        nonpositive: `"error"` or `"drop"`, for rows where a logarithm is undefined.
        model: `"default"`, or `"smith-tonetti"` for the paper's model and priors.
        survey_gap: Whether a gap in the proxies reflects the `"outcome"`, or only how the
            `"proxy"` is asked about.
        proxy_noise_ratio: The SD of the proxies' noise in the recipient over that in the donor.
        outcome_error: The SD of the error in the donor's outcome, or the (shape, scale) of an
            inverse-gamma prior on it. The default is 0, and (6, 0.5) in the paper's model.
        priors: Replacements for the model's prior settings, by name.
        path: `"collapsed"` (what `"auto"` chooses) integrates the households' outcomes out;
            `"joint"` samples them all.
        sampler, preconditioner, chains, warmup, thin: As in `samplers.sample`. The defaults are
            whitened MALA on the collapsed path and standardised HMC on the joint one.
        target_r_hat, target_ess, max_draws: Chains run until every parameter meets both targets,
            or each has kept `max_draws` draws.

    >>> import surveyjax as sj
    >>> surveys = sj.simulate_surveys(donor_rows=2000, recipient_rows=3000)
    >>> fit = sj.impute(surveys.donor, surveys.recipient, outcome="log(ndur)",
    ...                 proxies="log(food)", controls=surveys.controls, regressors="log(income)")
    >>> fit.converged, fit.imputed.shape
    (True, (3000, 2))
    """
    spec = specify(model, survey_gap, proxy_noise_ratio, outcome_error, priors, bool(regressors))
    targets = require_number("target_r_hat", target_r_hat), require_number("target_ess", target_ess)
    with sampler_errors_as_data_errors():
        until = samplers.Until(*targets, max_draws)
    settings = Settings(
        path, sampler, preconditioner, chains, warmup, thin, until, seed, progress, device
    )
    log = Log()
    surveys = prepare_surveys(
        donor,
        recipient,
        outcome=outcome,
        proxies=proxies,
        controls=controls,
        regressors=regressors,
        weights=(donor_weights, recipient_weights),
        clusters=(donor_cluster, recipient_cluster),
        missing=missing,
        nonpositive=nonpositive,
        log=log,
    )
    require_identified(surveys, survey_gap, log)
    data = standardise(surveys, log)
    regressions = ProxyRegressions(data)
    findings = examine(surveys, data, regressions, spec.noise_ratio, log)
    built, start = build_model(spec, data), starting_point(spec, data, regressions)

    def watch(draws: Any) -> dict[str, np.ndarray]:
        return name_parameters(draws.equations, spec, surveys, data)

    run = run_chains(
        built, data, start, settings, donor_is_latent=not spec.measured_exactly, watch=watch
    )
    fitted = _fitted_model(built, start, run, surveys, data, seed)
    _comment_on_priors(spec, fitted, log)
    if any((donor_weights, recipient_weights, donor_cluster, recipient_cluster)):
        log.tell(
            "Posterior SDs treat rows as independent and weights as counts. The errors of regress "
            "and inequality allow for the survey design."
        )
    sample = surveys.recipient.sample
    facts = {
        "Donor": describe_design(len(surveys.outcome), donor_weights, donor_cluster),
        "Recipient": describe_design(len(sample), recipient_weights, recipient_cluster),
        **findings.facts(survey_gap),
        "Imputed values": f"mean {format_number(fitted.recipient.mean.mean())}, typical posterior "
        f"SD {format_number(fitted.recipient.sd.mean())} (unweighted)",
    }
    return Imputation(
        **posterior_fields(
            run,
            watch(run.draws),
            title=f"Bayesian imputation of {surveys.outcome_name} ({model} model)",
            facts=facts,
            method=f"{settings.route} path, {settings.kernel}, {run.preconditioner} preconditioner",
            log=log,
        ),
        nobs=len(sample),
        outcome=surveys.outcome_name,
        overlap=findings.overlap,
        _logarithm=surveys.outcome_terms.logarithm,
        _fitted=fitted,
        _recipient=Recipient(
            sample.frame.copy(),
            sample.kept,
            sample.codes,
            recipient_weights,
            recipient_cluster,
            nonpositive,
        ),
        _donor_imputed=_donor_imputed(spec, surveys, fitted.donor),
        _first_stage=findings.first_stage,
        _gap=findings.gap,
        _exclusion=findings.exclusion,
    )


def _fitted_model(
    model: Model,
    start: dict[str, np.ndarray],
    run: samplers.Run,
    surveys: TwoSurveys,
    data: Standardised,
    seed: int,
) -> FittedModel:
    def pooled(draws: np.ndarray) -> np.ndarray:
        return draws.reshape(-1, *draws.shape[2:])

    centre, scale = float(data.units.outcome_centre), float(data.units.outcome_scale)
    donor, recipient = (
        LatentOutcome(
            rows,
            survey.clusters,
            pooled(mean),
            pooled(variance).clip(0) ** 0.5,
            centre,
            scale,
            seed,
        )
        for rows, survey, (mean, variance) in (
            (data.donor, surveys.donor, run.draws.donor),
            (data.recipient, surveys.recipient, run.draws.recipient),
        )
    )
    mode, bread, free = run.mode, run.mode_covariance, pooled(run.draws.free)
    if mode is None or bread is None:
        mode, bread = free.mean(axis=0), np.cov(free.T)
    return FittedModel(model, Layout.of(start).unflatten(mode), bread, donor, recipient)


def _donor_imputed(spec: Specification, surveys: TwoSurveys, latent: LatentOutcome) -> pd.DataFrame:
    exact = surveys.outcome, np.zeros(len(surveys.outcome))
    values = np.column_stack(exact if spec.measured_exactly else (latent.mean, latent.sd))
    sample = surveys.donor.sample
    return on_index(values, sample.kept, sample.frame.index, ["mean", "sd"])


def _comment_on_priors(spec: Specification, fitted: FittedModel, log: Log) -> None:
    if isinstance(spec.outcome_error, InverseGamma):
        log.tell(
            "One measure cannot identify the error in the donor's outcome: its prior decides it."
        )
    if not spec.is_paper:
        return
    latent = fitted.recipient
    prior_mean = spec.priors["recipient_mean_ratio"] * latent.centre
    mean = np.average(latent.mean, weights=latent.rows.weights)
    if abs(mean - prior_mean) > 0.2 * latent.scale:
        log.warn(
            PriorWarning,
            f"The paper's prior centres the recipient's outcome on {prior_mean:.4g}, but the data "
            f"pull it to {mean:.4g}, so the imputed values are biased toward the prior. Set "
            'priors={"recipient_mean_ratio": ...} for your surveys, or use the default model.',
        )
