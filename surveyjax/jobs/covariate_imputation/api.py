"""`impute_from_covariates`, from arguments to result."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, get_args

import numpy as np

from samplers.devices import DeviceKind
from surveyjax.data.design import Design, DesignArgument
from surveyjax.data.formulas import Formulas, Nonpositive, Terms
from surveyjax.data.groups import By, group_columns
from surveyjax.data.missing_codes import Missing, declared_codes
from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import Pair, named_donors
from surveyjax.errors import ComparabilityWarning, DataError, listing, suggest
from surveyjax.io.read import Data, as_frame
from surveyjax.jobs.covariate_imputation.backtest import ONE_ROUND
from surveyjax.jobs.covariate_imputation.fitting import CovariateModel
from surveyjax.jobs.covariate_imputation.outcomes import OutcomeType
from surveyjax.jobs.covariate_imputation.pairing import CovariateSpecification, FittedPair
from surveyjax.jobs.covariate_imputation.result import CovariateImputation
from surveyjax.jobs.covariate_imputation.sampling import (
    MAX_DRAWS,
    TARGET_ESS,
    TARGET_R_HAT,
    SampledEquation,
)
from surveyjax.jobs.execution import Checkpoint, fitting_job
from surveyjax.log import Log, Report
from surveyjax.options import ChainOptions
from surveyjax.results.bayesian import posterior_fields
from surveyjax.validate import require_choice, require_number

MODELS = {
    "flexible": "shrinkage, splines, interactions, a varying spread and mixture errors",
    "nested_error": "linear, with normal errors of one spread",
}


@fitting_job()
def impute_from_covariates(
    donor: Data | Sequence[Data] | Mapping[str, Data],
    recipient: Data,
    *,
    outcome: str | Sequence[str],
    covariates: Formulas,
    area: By = None,
    census: bool = False,
    model: CovariateModel = "flexible",
    outcome_type: OutcomeType | Mapping[str, OutcomeType] | None = None,
    donor_design: DesignArgument = None,
    recipient_design: DesignArgument = None,
    donor_weights: str | None = None,
    recipient_weights: str | None = None,
    donor_cluster: str | None = None,
    recipient_cluster: str | None = None,
    same_clusters: bool = False,
    known_mean: float | None = None,
    known_mean_persons: str | None = None,
    missing: Missing = None,
    nonpositive: Nonpositive = "error",
    chains: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    target_r_hat: float = TARGET_R_HAT,
    target_ess: float = TARGET_ESS,
    max_draws: int = MAX_DRAWS,
    seed: int = 0,
    progress: bool | None = None,
    device: DeviceKind | None = None,
    checkpoint: Checkpoint = None,
) -> CovariateImputation:
    """Impute an outcome into a survey or a census that shares only covariates with the donor.

        outcome = x'β + u_area + u_cluster + exp(x'κ)·ε,   ε a mixture of normals

    Args:
        donor: The survey that has the outcome, as a DataFrame or a path. Several rounds of it go
            in a list or a mapping by name, the oldest first. The last is then the donor, and the
            misses of imputing each from the one before widen the intervals.
        recipient: The survey or census that lacks it, as a DataFrame or a path.
        outcome: A formula term of the donor, such as `"log(spending / size)"`, or a list of them.
            Each is imputed given those before it, so put the main one first.
        covariates: Terms in both surveys. They may have empty cells, and rare or new levels.
        area: The column, or columns, of areas in both surveys. Each area has an effect.
        census: True if the recipient is the whole population. It then has no sampling error, and
            intervals are for what its households realise.
        model: `"flexible"`, or `"nested_error"` for the plain linear model with normal errors.
        outcome_type: `"continuous"`, `"amount"`, `"binary"` or `"categorical"`, or a mapping from
            outcomes to those. An amount has equations for its sign, and for the log of its size.
            By default an outcome in levels is one if it is often zero, or very skewed.
        donor_design: The donor's `Design`, whose clusters each have an effect. The four below are
            shorthands for a part of one.
        recipient_design: The recipient's. The households of one of its clusters share an effect.
        donor_weights: The donor's column of sampling weights.
        recipient_weights: The recipient's column of sampling weights.
        donor_cluster: The donor's column of clusters.
        recipient_cluster: The recipient's column of clusters.
        same_clusters: True if equal ids in the two surveys are the same places, which then keep
            their effects. By default all the recipient's clusters are new.
        known_mean: The recipient's mean outcome in levels, if another source gives it. The outcome
            is shifted to have it.
        known_mean_persons: A column of household sizes, if that mean is over persons.
        missing: Codes that stand for a missing answer, by column.
        nonpositive: `"error"` or `"drop"`, for rows where a logarithm is undefined.
        chains: By default 4 on a CPU.
        warmup: Iterations that each chain discards.
        thin: Iterations for each kept draw.
        target_r_hat: Chains run until every R-hat is at most this.
        target_ess: They also run until every effective sample size is at least this.
        max_draws: They stop, short of the targets if need be, once each has kept so many draws.
        seed: Fixes the chains, and the draws of the imputed values.
        progress: Whether to show a progress bar; by default, only in a terminal or a notebook.
        device: `"cpu"` or `"gpu"`; by default, a GPU if JAX sees one.
        checkpoint: A folder in which the chains are saved, and from which the same call resumes.

    Returns:
        A `CovariateImputation`: each recipient's posterior, and poverty and inequality from it.

    >>> import surveyjax as sj
    >>> made = sj.simulate_census(households=20_000, areas=30)
    >>> fit = sj.impute_from_covariates(made.donor, made.recipient, outcome="log(spending)",
    ...                                 covariates=made.controls, area="district", census=True)
    >>> fit.areas(line=2500).shape
    (30, 8)
    """
    require_choice("model", model, get_args(CovariateModel))
    require_choice("census", census, (True, False))
    require_choice("same_clusters", same_clusters, (True, False))
    outcomes, terms = _terms(outcome, covariates)
    kinds, areas = _kinds(outcome_type, outcomes), group_columns(area)
    spec = CovariateSpecification(outcomes, kinds, terms, areas, model, same_clusters, nonpositive)
    designs = Pair(
        Design.of(donor_design, donor_weights, donor_cluster, "donor_"),
        Design.of(recipient_design, recipient_weights, recipient_cluster, "recipient_"),
    )
    if census and (idle := designs.recipient.given.keys() - {"weights", "cluster"}):
        raise DataError(
            f"A census was not sampled, so leave {listing(sorted(idle))} out of its design."
        )
    if known_mean is not None:
        known_mean = require_number("known_mean", known_mean, -np.inf)
    elif known_mean_persons is not None:
        raise DataError("known_mean_persons says whom known_mean is over. Pass that too.")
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
    tables = {f"donor {name}".rstrip(): table for name, table in named_donors(donor).items()}
    needs = outcome, covariates, areas, known_mean_persons, [own.needs for own in designs], missing
    frames = {
        label: as_frame(table, label, needs, missing=missing)
        for label, table in (tables | {"recipient": recipient}).items()
    }
    log, codes, surveys = Log(), declared_codes(missing, list(frames.values())), list[Survey]()
    years = [label.removeprefix("donor ") for label in tables]
    if all(map(str.isdecimal, years)) and years != sorted(years, key=int):
        log.warn(
            ComparabilityWarning,
            f"The rounds are taken in the order {listing(years)}, so {years[-1]} is the donor. Put "
            "the oldest first, unless you are imputing backward in time.",
        )
    for label, frame in frames.items():
        surveys.append(Survey(frame, label, log, codes, designs[label == "recipient"]))
        spec.screen(surveys[-1], is_donor=label != "recipient")

    rounds, runs = list[FittedPair](), dict[str, SampledEquation]()
    for pair in reversed(list(pairwise(surveys))):  # the fit itself first, since it may be refused
        asked = spec._replace(census=census and not rounds)
        fitted, own = FittedPair.of(Pair(*pair), asked, options)
        if known_mean is not None:
            mean = rounds[0].mean_in_donor(pair[1], known_mean_persons) if rounds else known_mean
            fitted = fitted.shifted(mean, pair[1], known_mean_persons)
        runs |= {f"{pair[0].label}:{name}" if rounds else name: run for name, run in own.items()}
        rounds.insert(0, fitted)
    if len(rounds) == 1:
        log.note(ONE_ROUND)
    facts = _facts(rounds[-1], Pair(*surveys[-2:]), census)
    return CovariateImputation(
        **_posterior(runs, facts, log),
        nobs=len(surveys[-1]),
        outcome=outcomes[0].labels[0],
        census=census,
        _rounds=tuple(rounds),
    )


def _terms(outcome: str | Sequence[str], covariates: Formulas) -> tuple[list[Terms], Terms]:
    given = outcome if isinstance(outcome, list | tuple) else [outcome]
    outcomes, terms = [Terms(each, "outcome") for each in given], Terms(covariates, "covariates")
    labels = [label for each in outcomes for label in each.labels]
    if not outcomes or len(set(labels)) != len(outcomes) or len(labels) != len(outcomes):
        raise DataError(
            f"outcome must be one term, or a list of different ones, not {outcome!r}. Put "
            "arithmetic inside I(...)."
        )
    if not terms.labels:
        raise DataError('covariates needs at least one term, such as "rooms + C(floor)".')
    if not terms.has_intercept:
        raise DataError("The model always has an intercept: remove 0 or -1 from covariates.")
    for each in outcomes:
        if set(each.columns) <= set(terms.columns):
            raise DataError(
                f"{each.labels[0]} is an outcome, but covariates uses {listing(each.columns)} too. "
                "Covariates are what both surveys record."
            )
    return outcomes, terms


def _kinds(given: Any, outcomes: list[Terms]) -> dict[str, OutcomeType]:
    labels = [each.labels[0] for each in outcomes]
    if not isinstance(given, Mapping):
        given = {} if given is None else dict.fromkeys(labels, given)
    spelt, kinds = {label.replace(" ", ""): label for label in labels}, {}
    for name, kind in given.items():
        require_choice("outcome_type", kind, get_args(OutcomeType))
        if (own := str(name).replace(" ", "")) not in spelt:
            raise DataError(
                f"outcome_type names {name!r}, which is no outcome. {suggest(name, labels)}"
            )
        kinds[spelt[own]] = kind
    return kinds


def _facts(fitted: FittedPair, surveys: Pair[Survey], census: bool) -> dict[str, str]:
    training, kind = fitted.training, "a census" if census else "a survey"
    facts = {
        "Outcome": "; then ".join(form.describe() for form in training.forms),
        surveys.donor.label.capitalize(): surveys.donor.describe(),
        "Recipient": f"{kind} (census={census}) of {surveys.recipient.describe()}",
        "Model": f"{training.model}: {MODELS[training.model]}",
        "Covariates": f"{len(training.covariates.encodings):,} terms, in "
        f"{len(training.covariates.names) + len(training.products):,} columns",
    }
    if fitted.area:
        present = np.bincount(fitted.households.area) > 0
        outside = present[training.households.area.max() + 1 :].sum()
        facts["Areas"] = (
            f"{present.sum():,} of {listing(fitted.area)} in the recipient, of which {outside:,} "
            "are outside the donor"
        )
    if training.households.cluster is not None:
        shared = np.unique(fitted.predictor.place[~fitted.predictor.is_new]).size
        facts["Clusters"] = (
            f"{shared:,} of the recipient's keep their effects from the donor"
            if training.shared_clusters
            else "the recipient's are all new (same_clusters=False)"
        )
    return facts


def _posterior(runs: dict[str, SampledEquation], facts: dict[str, str], log: Log) -> dict[str, Any]:
    """The fields of all equations' chains side by side, cut to the length of the shortest."""
    if not runs:
        raise DataError("The donor has too few rows to fit any equation with covariates.")
    title, each = "Imputation from covariates", {}
    for name, own in runs.items():
        remedy = f"Raise max_draws or thin, for the equation of {name}."
        given = {"title": title, "facts": facts, "method": own.method, "remedy": remedy}
        each[name] = posterior_fields(own.run, own.watched, log=log, **given)  # type: ignore[arg-type]
    worst = max(each, key=lambda name: np.nanmax(each[name]["_diagnostics"][:, 0]))
    if len(each) == 1:
        return each[worst]
    chains, length = np.min([own["_draws"].shape[:2] for own in each.values()], axis=0)
    draws = np.concatenate([own["_draws"][:chains, :length] for own in each.values()], axis=-1)
    flat, facts = draws.reshape(-1, draws.shape[-1]), dict(each[worst]["_report"].facts)
    facts["Sampler"] += f" (for {worst}, the worst of {len(each)} equations)"
    return each[worst] | {
        "_report": Report.of(title, facts, log),
        "_names": tuple(f"{name}:{term}" for name, own in each.items() for term in own["_names"]),
        "_estimates": flat.mean(axis=0),
        "_covariance": np.cov(flat.T),
        "_draws": draws,
        "_diagnostics": np.vstack([own["_diagnostics"] for own in each.values()]),
    }
