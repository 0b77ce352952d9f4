"""Choosing between the collapsed and the joint path, and running the chains on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import samplers
from estimators.imputation.layout import SurveyLayout
from estimators.imputation.rows import cross_products
from jaxmodels.imputation import posterior
from samplers.checkpoint import resumes_format_1
from samplers.kernels import SAMPLERS
from samplers.parallel import count_numbers
from surveyjax.errors import DataError
from surveyjax.jobs.imputation import many_controls
from surveyjax.jobs.imputation.model import Built
from surveyjax.options import ChainOptions, Lengths
from surveyjax.validate import require_choice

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
FIRST_CHECK = {"collapsed": {"auto": 600, "gimala": 600, "mala": 500}, "joint": {}}


@dataclass(frozen=True)
class SamplingOptions:
    """The sampling options of `impute`. A sampler of None is `auto`."""

    path: str
    sampler: str | None
    preconditioner: str
    metric: str | None
    precision: str
    chains: ChainOptions

    def __post_init__(self) -> None:
        require_choice("path", self.path, ("auto", *PRECONDITIONERS))
        require_choice("sampler", self.sampler or "auto", ("auto", *SAMPLERS))
        require_choice("precision", self.precision, ("float64", "float32"))


@dataclass(frozen=True)
class SamplingPath:
    """`by_pattern` says for each survey whether cross-products hold all that the model needs."""

    path: str
    sampler: str
    by_pattern: tuple[bool, ...]

    def describe(self, is_panel: bool) -> str:
        how = ", by a Kalman filter" if is_panel else ", row by row"
        plain = self.path == "joint" or all(self.by_pattern)
        return f"{self.path} path{'' if plain else how}"


def choose_route(built: Built, settings: SamplingOptions) -> SamplingPath:
    path = settings.path
    if path == "collapsed" and not built.is_gaussian:
        raise DataError(
            "The collapsed path needs a model that is Gaussian given its parameters, which "
            "censoring, Student-t errors and a demand function are not. Leave path out."
        )
    if path == "auto":
        path = "collapsed" if built.is_gaussian else "joint"
    choices = PRECONDITIONERS[path]
    if path == "joint" and (not built.is_gaussian or built.layouts[1].waves is not None):
        choices = STANDARDISING
    require_choice(
        f"On the {path} path of this model, preconditioner", settings.preconditioner, choices
    )
    if settings.precision != "float64" and path != "joint":
        raise DataError(
            'precision="float32" is for the joint path. Pass path="joint", or leave it out.'
        )
    by_pattern = tuple(map(_fits_patterns, built.layouts))
    default = "auto"
    if resumes_format_1():
        default = "mala" if path == "collapsed" and all(by_pattern) else "hmc"
    return SamplingPath(path, settings.sampler or default, by_pattern)


def run_chains(
    built: Built,
    route: SamplingPath,
    settings: SamplingOptions,
    watch: Callable[[posterior.Draw], dict[str, np.ndarray]],
) -> samplers.Run:
    demand = built.demand.function if built.demand else None
    as_normals = settings.preconditioner in STANDARDISING
    latent, surveys = {}, list[Any]()
    for name, layout, by_pattern in zip(
        posterior.SURVEYS, built.layouts, route.by_pattern, strict=True
    ):
        if route.path == "joint" and (name == "recipient" or not layout.all_exact):
            latent[name] = np.zeros(layout.latent_shape if as_normals else len(layout.rows.values))
        if by_pattern and name not in latent:
            surveys.append(cross_products(layout.rows))
        else:
            surveys.append(layout.row_by_row(demand, settings.chains.seed))
    donor, recipient = (layout.rows.patterns for layout in built.layouts)
    patterns = (donor, recipient) if all(route.by_pattern) else None

    position, options = {"globals": built.start}, dict[str, Any]()
    if latent:
        position["latent"] = latent
        options = {"latent": "latent", "conditional": posterior.latent_conditional}
        options["precision"] = settings.precision
        if as_normals:
            options["marginal"] = posterior.collapsed_logposterior
    family = "mala" if route.sampler in ("smmala", "mmala") else route.sampler
    warmup = 1000 if settings.preconditioner == "learnt" else WARMUP[route.path].get(family, 1000)
    options |= settings.chains.arguments(
        Lengths(warmup, THIN[route.path].get(family, 1), FIRST_CHECK[route.path].get(family, 400)),
        numbers=count_numbers(position),
    )
    sample = many_controls.sample if many_controls.has_many_controls(position) else samplers.sample
    return sample(
        posterior.joint_logposterior if latent else posterior.collapsed_logposterior,
        position,
        data=posterior.ImputationData(built.model, surveys[0], surveys[1], patterns),
        sampler=route.sampler,
        preconditioner=settings.preconditioner,
        metric=settings.metric,
        keep=posterior.keep_draw,
        watch=watch,
        **options,
    )


def _fits_patterns(layout: SurveyLayout) -> bool:
    has_traits = any(values is not None for values in layout.rows.traits)
    too_many = has_traits and len(layout.rows.observed) > MOST_PATTERNS
    return layout.waves is None and layout.working is None and not too_many
