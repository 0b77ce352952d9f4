"""`probit`, from arguments to result."""

from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np
import pandas as pd

import samplers
from estimators.choice.probit import ProbitMode, estimates_and_errors, fit_probit, posterior_stretch
from estimators.design import df_unless_plain
from jaxmodels.choice.probit import Probit, albert_chib, logposterior
from samplers.curvature import covariance_root
from samplers.devices import DeviceKind
from samplers.geometry import DISPERSION
from surveyjax.data.binary import require_zero_or_one
from surveyjax.data.design import Design, DesignArgument, DesignColumn
from surveyjax.data.equations import independent_columns, split_formula
from surveyjax.data.formulas import Nonpositive
from surveyjax.data.missing_codes import Missing
from surveyjax.data.subpopulation import restrict
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError
from surveyjax.io.read import Data
from surveyjax.jobs.choice.design import check_design, note_on_spread
from surveyjax.jobs.choice.effects import FittedRows
from surveyjax.jobs.choice.priors import (
    ByTerm,
    CoefficientPrior,
    maximum_likelihood,
    prior_settings,
)
from surveyjax.jobs.choice.probit_result import ProbitFit
from surveyjax.jobs.execution import Checkpoint, fitting_job
from surveyjax.log import Log
from surveyjax.options import ChainOptions, Lengths
from surveyjax.results.bayesian import posterior_fields
from surveyjax.validate import require_choice

# Each sampler's default warm-up, thinning, and draws before the first check.
LENGTHS = {
    "auto": Lengths(50, 1, 350),
    "gimala": Lengths(150, 1, 350),
    "mala": Lengths(150, 1, 800),
    "hmc": Lengths(150, 1, 400),
    "nuts": Lengths(150, 1, 400),
    "gibbs": Lengths(150, 1, 800),
    "rwmh": Lengths(1000, 5, 800),
}
TITLES = {
    "gimala": "whitened gimala (Gaussian-invariant MALA)",
    "mala": "whitened MALA",
    "hmc": "whitened HMC",
    "nuts": "whitened NUTS",
    "gibbs": "Gibbs (Albert and Chib)",
    "rwmh": "whitened random-walk Metropolis",
}


@fitting_job(former_sampler="mala")
def probit(
    formula: str,
    data: Data,
    *,
    prior_mean: ByTerm = None,
    prior_sd: ByTerm = None,
    priors: Mapping[str, ByTerm] | None = None,
    design: DesignArgument = None,
    weights: DesignColumn = None,
    cluster: DesignColumn = None,
    subpopulation: str | None = None,
    missing: Missing = None,
    nonpositive: Nonpositive = "error",
    sampler: Literal["auto", "gimala", "mala", "hmc", "nuts", "rwmh", "gibbs"] = "auto",
    chains: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    target_r_hat: float = 1.01,
    target_ess: float = 1000,
    max_draws: int = 20_000,
    seed: int = 0,
    progress: bool | None = None,
    device: DeviceKind | None = None,
    checkpoint: Checkpoint = None,
) -> ProbitFit:
    """Fit the Bayesian probit P(y = 1) = Φ(x'β), with maximum likelihood alongside.

    Args:
        formula: `"y ~ x + z"`, where y is 0 or 1. `I(status == 'employed')` makes it so.
        data: A DataFrame or a path.
        prior_mean, prior_sd: A normal prior: one number for all coefficients, or a mapping by
            term. A coefficient without an SD has a flat prior.
        priors: The same in one mapping, as `impute` takes its own: `{"mean": 0, "sd": 2.5}`.
        design: An `sj.Design`. The draws are then spread to match its sandwich covariance.
        weights, cluster: Shorthands for a design with only those columns.
        subpopulation: A condition on the rows to fit, such as `"age >= 65"`.
        missing: Codes that stand for a missing answer, by column.
        nonpositive: `"error"` or `"drop"`, for rows where a logarithm is undefined.
        sampler: `"auto"`, `"gimala"`, `"mala"`, `"hmc"`, `"nuts"`, `"rwmh"` or `"gibbs"`.
        chains: By default 4 on a CPU and 256 on a GPU.
        warmup, thin: As in `samplers.sample`.
        target_r_hat, target_ess, max_draws: Chains run until every coefficient meets both targets,
            or each has kept `max_draws` draws.
        seed: Of the chains.
        progress: Whether to show a progress bar; by default, only in a terminal or a notebook.
        device: `"cpu"` or `"gpu"`; by default, a GPU if JAX sees one.
        checkpoint: A folder in which the chains are saved, and from which the same call resumes.

    Returns:
        The posterior, with `mle`, `predict` and `marginal_effects`.

    >>> import surveyjax as sj
    >>> fit = sj.probit("union ~ educ + age", sj.simulate_workers())
    >>> fit.converged, list(fit.marginal_effects().params.index)
    (True, ['educ', 'age'])
    """
    require_choice("sampler", sampler, LENGTHS)
    columns = Design.of(design, weights, cluster)
    prior_mean, prior_sd = prior_settings(priors, mean=prior_mean, sd=prior_sd)
    if sampler == "gibbs" and columns.weights is not None:
        raise DataError('The Gibbs sampler cannot take weights. Use sampler="auto" or "rwmh".')
    options = ChainOptions.checked(
        chains=chains,
        warmup=warmup,
        thin=thin,
        target_r_hat=target_r_hat,
        target_ess=target_ess,
        max_draws=max_draws,
        seed=seed,
        progress=progress,
    )

    outcome, regressors = split_formula(formula)
    log = Log()
    survey = Survey.open(data, (formula, subpopulation), log=log, missing=missing, design=columns)
    restrict(survey, subpopulation)
    for terms in (outcome, regressors):
        terms.screen(survey, nonpositive)
    label, happened = outcome.labels[0], require_zero_or_one(survey, outcome)
    if happened.all() or not happened.any():
        raise survey.error(f"{label} is {int(happened[0])} in every row, so nothing explains it.")
    encoded, row_weights = regressors.encode(survey), survey.weights()
    basis = independent_columns(encoded, row_weights, log)
    if not len(basis.kept):
        raise survey.error(f"{formula} has no coefficient to estimate.")
    names, from_basis = [encoded.names[column] for column in basis.kept], basis.from_kept
    prior = CoefficientPrior.of(prior_mean, prior_sd, names)
    signed = encoded.matrix[:, basis.kept] * np.where(happened, 1.0, -1.0)[:, None]
    maximum = maximum_likelihood(signed, from_basis, row_weights, prior, label, log)

    signed, normal = signed @ from_basis, prior.in_basis(from_basis)
    is_flat = np.isinf(prior.sd).all()
    mode = maximum if maximum and is_flat else fit_probit(signed, row_weights, normal)
    sampling = survey.design() if columns.is_complex else None
    if sampling:
        check_design(survey, sampling, len(names))
    spread = posterior_stretch(signed, mode, normal, sampling)
    model = Probit(
        np.ascontiguousarray(signed.T),
        row_weights if columns.weights else None,
        normal,
        covariance_root(signed.T @ signed + normal.precision),
    )

    def watch(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        drawn = draws["coefficients"]
        centre = drawn.mean(axis=(0, 1))
        natural = (centre + (drawn - centre) @ spread.T) @ from_basis.T
        return dict(zip(names, np.moveaxis(natural, -1, 0), strict=True))

    run = _run_chains(sampler, model, mode, options, watch)
    facts = {
        "Data": f"{survey.describe()}; {happened.sum():,} are 1",
        "Prior": prior.describe(),
        "Log-likelihood": f"{maximum.loglik:,.5f} at its maximum" if maximum else "no maximum",
    }
    if columns.is_complex:
        note_on_spread(survey)
    mle = np.full((len(names), 2), np.nan)
    if maximum is not None:
        mle = estimates_and_errors(signed, maximum, from_basis, sampling)
    return ProbitFit(
        **posterior_fields(
            run,
            watch(run.draws),
            title=f"Bayesian probit of {label}",
            facts=facts,
            method=TITLES[run.sampler],
            log=log,
            df=df_unless_plain(sampling),
        ),
        nobs=len(survey),
        loglik=maximum.loglik if maximum else np.nan,
        _mle=pd.DataFrame(mle, names, ["estimate", "se"]),
        _outcome=None if columns.is_complex else np.asarray(happened, bool),
        _rows=FittedRows(
            regressors.text, survey.keep(nonpositive, regressors.columns), row_weights
        ),
    )


def _run_chains(
    sampler: str,
    model: Probit,
    mode: ProbitMode,
    options: ChainOptions,
    watch: Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]],
) -> samplers.Run:
    if sampler != "gibbs":
        start = {"coefficients": mode.coefficients}
        return options.sample(
            logposterior,
            start,
            LENGTHS[sampler],
            data=model,
            sampler=sampler,
            preconditioner="dense",
            watch=watch,
        )
    root = DISPERSION * covariance_root(mode.information + model.prior.precision)

    def disperse(rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {"coefficients": mode.coefficients + root @ rng.normal(size=len(root))}

    sweep = (samplers.Exact(albert_chib),)
    return options.gibbs(sweep, disperse, LENGTHS[sampler], data=model, watch=watch)
