"""`impute`, from arguments to result."""

from collections.abc import Mapping, Sequence
from typing import Literal

from numpy.typing import ArrayLike

from jaxmodels.imputation.demand import DemandFunction
from samplers.devices import DeviceKind
from samplers.geometry import PreconditionerName
from samplers.kernels import SamplerName
from samplers.kernels.manifold import MetricName
from samplers.precision import Precision
from surveyjax.data.design import Design, DesignArgument
from surveyjax.data.formulas import Formulas, Nonpositive
from surveyjax.data.groups import By, group_columns
from surveyjax.data.missing_codes import Missing
from surveyjax.data.two_surveys import named_donors
from surveyjax.io.read import Data
from surveyjax.jobs.execution import Checkpoint, fitting_job
from surveyjax.jobs.imputation.by_group import fit_imputation
from surveyjax.jobs.imputation.demand import Demand
from surveyjax.jobs.imputation.extensions.base import NumberOrEstimate
from surveyjax.jobs.imputation.extensions.censoring import Censoring, Limits
from surveyjax.jobs.imputation.extensions.demand import DemandCurve
from surveyjax.jobs.imputation.extensions.instruments import OutcomeInstruments
from surveyjax.jobs.imputation.extensions.noise_groups import NoiseGroups
from surveyjax.jobs.imputation.extensions.panel import DynamicsName, RecipientPanel
from surveyjax.jobs.imputation.extensions.proxy_errors import (
    IndependentErrors,
    ProxyErrors,
    StudentErrors,
)
from surveyjax.jobs.imputation.extensions.recipient_measure import RecipientMeasure
from surveyjax.jobs.imputation.extensions.reporting_error import ReportingError
from surveyjax.jobs.imputation.extensions.several_donors import SeveralDonors
from surveyjax.jobs.imputation.extensions.several_measures import SeveralMeasures
from surveyjax.jobs.imputation.extensions.shape import FlexibleShape, ShapeName
from surveyjax.jobs.imputation.extensions.slopes import VaryingSlopes
from surveyjax.jobs.imputation.extensions.spread_groups import SpreadGroups
from surveyjax.jobs.imputation.result import Imputation
from surveyjax.jobs.imputation.sampling import PathName, SamplingOptions
from surveyjax.jobs.imputation.specification import (
    ModelName,
    PriorSettings,
    Specification,
    Variables,
)
from surveyjax.jobs.imputation.stages import SurveyGap
from surveyjax.log import Log
from surveyjax.options import ChainOptions
from surveyjax.validate import either


@fitting_job()
def impute(
    donor: Data | Sequence[Data] | Mapping[str, Data],
    recipient: Data,
    *,
    outcome: str | Sequence[str],
    proxies: Formulas,
    controls: Formulas = None,
    regressors: Formulas = None,
    by: By = None,
    donor_design: DesignArgument = None,
    recipient_design: DesignArgument = None,
    donor_weights: str | None = None,
    recipient_weights: str | None = None,
    donor_cluster: str | None = None,
    recipient_cluster: str | None = None,
    missing: Missing = None,
    nonpositive: Nonpositive = "error",
    model: ModelName = "default",
    survey_gap: SurveyGap = "outcome",
    proxy_noise_ratio: NumberOrEstimate = 1.0,
    outcome_error: NumberOrEstimate | Sequence[float] | None = None,
    priors: PriorSettings | None = None,
    slopes_by: Formulas = None,
    slope_by: Formulas = None,
    reporting_error_by: str | None = None,
    noise_by: str | None = None,
    spread_by: str | None = None,
    outcome_instruments: Formulas = None,
    recipient_outcome: str | None = None,
    recipient_outcome_error: NumberOrEstimate | None = None,
    id: str | None = None,
    time: str | None = None,
    dynamics: DynamicsName | None = None,
    top_coded: Limits = None,
    bottom_coded: Limits = None,
    proxy_errors: ProxyErrors = "normal",
    proxy_correlation: bool = True,
    demand: Literal["quadratic"] | DemandFunction | None = None,
    demand_start: Mapping[str, ArrayLike] | None = None,
    shape: ShapeName = "normal",
    path: PathName = "auto",
    sampler: SamplerName | None = "auto",
    preconditioner: PreconditionerName = "auto",
    metric: MetricName | None = None,
    precision: Precision = "float64",
    chains: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    target_r_hat: float = 1.01,
    target_ess: float = 1000,
    max_draws: int = 10_000,
    seed: int = 0,
    progress: bool | None = None,
    device: DeviceKind | None = None,
    checkpoint: Checkpoint = None,
) -> Imputation:
    """Impute an outcome that only the donor survey records into the recipient survey.

        both        proxies = B'controls + γ·outcome + e,   e ~ N(0, Σ)
        donor       outcome ~ N(π_d'controls, τ_d²)
        recipient   outcome ~ N(π_r'controls + δ'regressors, τ_r²)

    Args:
        donor: The survey that has the outcome, as a DataFrame or a path. Several go in a list, or
            in a mapping by name.
        recipient: The survey that lacks it, as a DataFrame or a path.
        outcome: One formula term of the donor, such as `"log(ndur)"`, or a list of measures of it.
        proxies: Terms in both surveys that move with the outcome. They may have empty cells.
        controls: Terms in both surveys that may shift the proxies directly.
        regressors: The recipient's terms that the outcome will be regressed on.
        by: Columns of groups in both surveys, such as periods. Each group gets a model of its own,
            and its parameters' names begin with the group's.
        donor_design: The donor's `Design`, whose columns each of several donors must have. The
            four below are shorthands for a part of one.
        recipient_design: The recipient's. In a panel, a household's waves must be sampled together.
        donor_weights: The donor's column of sampling weights.
        recipient_weights: The recipient's column of sampling weights.
        donor_cluster: The donor's column of clusters.
        recipient_cluster: The recipient's column of clusters. In a panel it defaults to `id`.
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
        slope_by: Another name for `slopes_by`, as in `two_sample`.
        reporting_error_by: A column of groups, in both surveys, that differ in the proxies' level.
            Here and in the next two, a continuous column is cut into fifths.
        noise_by: A column of groups, in both surveys, that differ in the proxies' noise.
        spread_by: A column of groups that differ in the outcome's spread. Donors may lack it.
        outcome_instruments: The donor's terms that move its outcome, but not the error in it.
        recipient_outcome: The recipient's own measure of the outcome, where it has one.
        recipient_outcome_error: That measure's error SD, or `"estimate"`; it then has its own level
            too. By default it is the donor's first measure.
        id: The recipient's column of households, which with `time` makes it a panel.
        time: The panel's column of years.
        dynamics: How a household's outcome moves: as a `"random-walk"`, the default, or an `"ar1"`.
        top_coded: Limits by column, at and above which a proxy is censored. A limit may be a
            mapping with the keys `"donor"` and `"recipient"`.
        bottom_coded: Likewise, the limits at and below which a proxy is censored.
        proxy_errors: `"normal"` or `"student"`.
        proxy_correlation: False makes the proxies' noise independent.
        demand: `"quadratic"`, or a JAX function of (parameters, outcome, controls) for γ·outcome.
        demand_start: That function's parameters, by name, with values to start from.
        shape: `"flexible"` gives both equations skewed and heavy-tailed errors, curves the Engel
            curve and the regressors' mean, and lets the noise vary with the outcome. Use it for
            deep poverty and top shares.
        path: `"collapsed"` integrates the households' outcomes out, and `"joint"` samples them
            all. `"auto"` takes the first, but for a panel that is not Gaussian.
        sampler: The kernel, as in `samplers.sample`.
        preconditioner: How the posterior is rescaled for the kernel, as in `samplers.sample`.
        metric: The form of a manifold kernel's metric, as in `samplers.sample`.
        precision: `"float32"` computes the rows' terms in single precision, on the joint path.
        chains: By default 4 on a CPU, and 256 on a GPU unless their states would fill it.
        warmup: Iterations of tuning for each chain. The default suits the path and the sampler.
        thin: Iterations for each kept draw. The default suits the path and the sampler.
        target_r_hat: Chains run until every parameter's R-hat is at most this.
        target_ess: They also run until every parameter's effective sample size is at least this.
        max_draws: They stop, short of the targets if need be, once each has kept so many draws.
        seed: Fixes the chains, and the draws of the imputed values.
        progress: Whether to show a progress bar; by default, only in a terminal or a notebook.
        device: `"cpu"` or `"gpu"`; by default, a GPU if JAX sees one.
        checkpoint: A folder in which the chains are saved, and from which the same call resumes.

    Returns:
        An `Imputation`: the posterior of the parameters, and of each recipient's outcome.

    >>> import surveyjax as sj
    >>> surveys = sj.simulate_surveys(donor_rows=2000, recipient_rows=3000)
    >>> fit = sj.impute(surveys.donor, surveys.recipient, outcome="log(ndur)",
    ...                 proxies="log(food)", controls=surveys.controls, regressors="log(income)")
    >>> fit.converged, fit.imputed.shape
    (True, (3000, 2))
    """
    donors = named_donors(donor)
    variables = Variables(
        outcome=outcome,
        proxies=proxies,
        controls=controls,
        regressors=regressors,
        missing=missing,
        nonpositive=nonpositive,
        by=group_columns(by) or None,
    ).with_designs(
        Design.of(donor_design, donor_weights, donor_cluster, "donor_"),
        Design.of(recipient_design, recipient_weights, recipient_cluster, "recipient_"),
    )
    # Each stage takes them in this order, which fixes that of their columns and parameters.
    extensions = [
        VaryingSlopes(either("slopes_by", slopes_by, "slope_by", slope_by)),
        ReportingError(reporting_error_by),
        NoiseGroups(noise_by),
        SpreadGroups(spread_by),
        OutcomeInstruments(outcome_instruments),
        RecipientMeasure(recipient_outcome, recipient_outcome_error),
        RecipientPanel(id, time, dynamics),
        Censoring(top_coded, bottom_coded),
        StudentErrors(proxy_errors),
        IndependentErrors(proxy_correlation),
        DemandCurve(None if demand is None else Demand.of(demand), demand_start),
        FlexibleShape(shape),
        SeveralMeasures(len(variables.measures)),
        SeveralDonors(len(donors)),
    ]
    spec = Specification.checked(
        variables,
        extensions,
        model=model,
        survey_gap=survey_gap,
        proxy_noise_ratio=proxy_noise_ratio,
        outcome_error=outcome_error,
        priors=priors,
    )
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
    return Imputation._of(fit_imputation(donors, recipient, spec, settings, Log()))
