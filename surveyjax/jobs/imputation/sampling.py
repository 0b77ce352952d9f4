"""Choosing between the collapsed and the joint path, and running the chains on it."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

import samplers
from estimators.imputation.layout import SurveyLayout
from estimators.imputation.rows import cross_products
from jaxmodels.imputation import posterior
from jaxmodels.imputation.factor import CrossProducts
from jaxmodels.imputation.models import SKEW
from samplers.checkpoint import resumes_format_1
from samplers.geometry import PreconditionerName
from samplers.kernels import SAMPLERS, SamplerName
from samplers.kernels.manifold import MetricName
from samplers.precision import Precision
from surveyjax.data.two_surveys import Pair
from surveyjax.errors import DataError
from surveyjax.jobs.imputation import many_controls
from surveyjax.jobs.imputation.demand import function_of
from surveyjax.jobs.imputation.model import Built
from surveyjax.jobs.imputation.quadrature import Quadrature
from surveyjax.log import Log
from surveyjax.options import ChainOptions, Lengths
from surveyjax.validate import require_choice

PathName = Literal["auto", "collapsed", "joint"]
PRECONDITIONERS = {
    "collapsed": ("auto", "dense", "diagonal", "identity", "learnt"),
    "joint": ("auto", "standardised", "arrowhead", "diagonal", "identity", "learnt"),
}
STANDARDISING = ("auto", "standardised")
# Past this many patterns of traits, their cross-products cost more than they save.
MOST_PATTERNS = 64
# Iterations for each kept draw, so that kept draws are worth storing and diagnosing.
THIN = {
    "collapsed": {"rwmh": 100, "mala": 8},
    "joint": {"rwmh": 50, "mala": 20, "gimala": 5},
}
# Chains start near the mode with the preconditioner known, so only the step size needs tuning.
# On the collapsed path a skewed posterior has its preconditioner learnt, which takes 200.
WARMUP = {
    "collapsed": {"auto": 200, "gimala": 200, "mala": 400, "hmc": 200, "nuts": 200},
    "joint": {"auto": 100, "hmc": 100, "nuts": 100},
}
FIRST_CHECK = {"collapsed": {"auto": 500, "gimala": 600, "mala": 500}, "joint": {}}


@dataclass(frozen=True)
class SamplingOptions:
    """The sampling options of `impute`. A sampler of None is `auto`."""

    path: PathName
    sampler: SamplerName | None
    preconditioner: PreconditionerName
    metric: MetricName | None
    precision: Precision
    chains: ChainOptions

    def __post_init__(self) -> None:
        require_choice("path", self.path, get_args(PathName))
        require_choice("sampler", self.sampler or "auto", ("auto", *SAMPLERS))
        require_choice("precision", self.precision, get_args(Precision))


@dataclass(frozen=True)
class SamplingPath:
    """A path and its sampler. `by_pattern` says where cross-products hold all that it needs."""

    path: str
    sampler: str
    by_pattern: Pair[bool]
    by_quadrature: bool

    def describe(self, is_panel: bool, nodes: int) -> str:
        how = ", by a Kalman filter" if is_panel else ", row by row"
        if self.by_quadrature:
            how = f", by quadrature with {nodes} nodes"
        plain = self.path == "joint" or all(self.by_pattern)
        return f"{self.path} path{'' if plain else how}"


def choose_route(built: Built, settings: SamplingOptions) -> SamplingPath:
    path, is_panel = settings.path, built.layouts.recipient.waves is not None
    if path == "collapsed" and is_panel and not built.is_gaussian:
        raise DataError(
            "In a panel the collapsed path needs a model that is Gaussian given its parameters, "
            "which censoring, Student-t errors and a demand function are not. Leave path out."
        )
    if SKEW.is_in(built.start):
        if path == "joint" or settings.precision != "float64":
            raise DataError(
                'shape="flexible" has no joint path, since its outcome is not normal a priori. '
                "Leave path and precision out."
            )
        path = "collapsed"
    if path == "auto":
        is_joint = not built.is_gaussian and (is_panel or _asks_for_joint(settings))
        path = "joint" if is_joint else "collapsed"
    choices = PRECONDITIONERS[path]
    if path == "joint" and (is_panel or not built.is_gaussian):
        choices = STANDARDISING
    require_choice(
        f"On the {path} path of this model, preconditioner", settings.preconditioner, choices
    )
    if settings.precision != "float64" and path != "joint":
        raise DataError(
            'precision="float32" is for the joint path. Pass path="joint", or leave it out.'
        )
    by_pattern = built.layouts.map(_fits_patterns)
    default = "auto"
    if resumes_format_1():
        default = "mala" if path == "collapsed" and all(by_pattern) else "hmc"
    by_quadrature = path == "collapsed" and not built.is_gaussian
    return SamplingPath(path, settings.sampler or default, by_pattern, by_quadrature)


def _asks_for_joint(settings: SamplingOptions) -> bool:
    """By an option that only it has, or by a checkpoint from before there was quadrature."""
    options = settings.preconditioner, settings.metric, settings.precision
    return resumes_format_1() or bool({"standardised", "arrowhead", "float32"} & set(options))


def _problem(
    built: Built, route: SamplingPath, settings: SamplingOptions
) -> tuple[posterior.ImputationData, dict[str, np.ndarray]]:
    """The model with its surveys, and the latent values that the chains are to sample."""
    demand = function_of(built.demand)
    as_normals = settings.preconditioner in STANDARDISING
    latent, surveys = {}, list[CrossProducts | posterior.RowByRow]()
    for name, layout, fits_patterns in zip(
        posterior.SURVEYS, built.layouts, route.by_pattern, strict=True
    ):
        if route.path == "joint" and (name == "recipient" or not layout.all_exact):
            latent[name] = np.zeros(layout.latent_shape if as_normals else len(layout.rows.values))
        if fits_patterns and name not in latent:
            surveys.append(cross_products(layout.rows))
        else:
            surveys.append(layout.row_by_row(demand, settings.chains.seed))
    donor, recipient = surveys
    patterns = built.layouts.map(lambda layout: layout.rows.patterns)
    by_pattern = (patterns.donor, patterns.recipient) if all(route.by_pattern) else None
    return posterior.ImputationData(built.model, donor, recipient, by_pattern), latent


def run_chains(
    built: Built, route: SamplingPath, settings: SamplingOptions, log: Log
) -> tuple[samplers.Run, int]:
    """The chains, and the number of nodes in their quadrature, or else 0."""
    if not route.by_quadrature:
        return _run(built, route, settings, None), 0
    quadrature = Quadrature(built, settings.chains.seed, log)
    while True:
        run = _run(built, route, settings, quadrature)
        if quadrature.suffices(run.draws.free):
            return run, quadrature.nodes


def _run(
    built: Built, route: SamplingPath, settings: SamplingOptions, quadrature: Quadrature | None
) -> samplers.Run:
    position, options = {"globals": built.start}, dict[str, object]()
    if quadrature is None:
        problem, latent = _problem(built, route, settings)
    else:
        problem, latent, options["refine"] = quadrature.problem, {}, quadrature.fit
    if latent:
        position["latent"] = latent
        options = {"latent": "latent", "conditional": posterior.latent_conditional}
        options["precision"] = settings.precision
        if settings.preconditioner in STANDARDISING:
            options["marginal"] = posterior.collapsed_logposterior
    family = "mala" if route.sampler in ("smmala", "mmala") else route.sampler
    warmup = 1000 if settings.preconditioner == "learnt" else WARMUP[route.path].get(family, 1000)
    lengths = Lengths(
        warmup, THIN[route.path].get(family, 1), FIRST_CHECK[route.path].get(family, 400)
    )
    return settings.chains.sample(
        posterior.joint_logposterior if latent else posterior.collapsed_logposterior,
        position,
        lengths,
        many_controls.sample if many_controls.has_many_controls(position) else samplers.sample,
        data=problem,
        sampler=route.sampler,
        preconditioner=settings.preconditioner,
        metric=settings.metric,
        keep=posterior.keep_draw,
        watch=lambda draws: built.naming(draws.free),
        **options,
    )


def _fits_patterns(layout: SurveyLayout) -> bool:
    has_traits = any(values is not None for values in layout.rows.traits)
    too_many = has_traits and len(layout.rows.observed) > MOST_PATTERNS
    return layout.waves is None and layout.working is None and not too_many
