"""`sample`: from a log-density to finished chains."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import wait
from functools import partial
from typing import get_args

import jax
import jax.numpy as jnp
import numpy as np

from samplers import automatic, pilot
from samplers.aliases import PyTree, UserFunction, Watch
from samplers.automatic import Attempt
from samplers.checkpoint import resumes_format_1
from samplers.constraints import (
    Constrained,
    Constraints,
    GivenConstraints,
    OnNaturalScale,
    Unconstrained,
)
from samplers.data import Pointwise, as_arguments
from samplers.devices import DeviceKind
from samplers.drawing import Drawing, Plan
from samplers.errors import SamplerError, require_count
from samplers.geometry import Geometry, PreconditionerName, find_geometry, likely_preconditioner
from samplers.groups import are_many, count_starts, find_groups, share_starts
from samplers.hardware import compute_on
from samplers.kernels import SamplerName, choose_sampler, selected_by
from samplers.kernels.base import Sampler
from samplers.kernels.gimala import Gimala, Leapfrog
from samplers.kernels.manifold import MetricName, SimplifiedManifoldMala
from samplers.learning import learn_preconditioner
from samplers.mode import Mode
from samplers.precision import Precision, require_accurate
from samplers.progress import ProgressBar
from samplers.result import Run
from samplers.runner import DELEGATE, Chains
from samplers.starts import require_like, start_at
from samplers.stopping import Until
from samplers.target import Layout, Target, call_with_data
from samplers.warmup import Launcher, tune_step_size
from samplers.whitened import Whitened


def sample(
    logdensity: UserFunction,
    init: PyTree,
    *,
    data: PyTree = None,
    sampler: SamplerName = "auto",
    chains: int = 4,
    warmup: int = 1000,
    draws: int = 1000,
    thin: int = 1,
    seed: int = 0,
    until: Until | None = None,
    constraints: GivenConstraints | None = None,
    starts: Sequence[PyTree] | None = None,
    log_likelihood: UserFunction | None = None,
    preconditioner: PreconditionerName = "auto",
    latent: str | Sequence[str] = (),
    conditional: UserFunction | None = None,
    marginal: UserFunction | None = None,
    newton_steps: int | None = None,
    refine: Callable[[], tuple[PyTree, PyTree]] | None = None,
    keep: UserFunction | None = None,
    watch: Watch | None = None,
    step_size: float | None = None,
    target_acceptance: float | None = None,
    max_drift: float | None = None,
    leapfrog_steps: int | None = None,
    max_doublings: int | None = None,
    metric: MetricName | UserFunction | None = None,
    metric_floor: float | None = None,
    precision: Precision = "float64",
    chunk_size: int | None = None,
    progress: bool | None = None,
    device: DeviceKind | None = None,
) -> Run:
    """Draw from a pure JAX log-density over a pytree.

    Args:
        logdensity: `logdensity(position)`, or `logdensity(position, data)` if `data` is given.
        init: A position inside the support, from which the mode is sought.
        data: A pytree of arrays, numbers and strings. New arrays of one shape compile nothing.
        sampler: `rwmh`, `mala`, `gimala`, `hmc`, `nuts`, `smmala` or `mmala`. `auto` has a pilot
            choose, and moves to a sturdier kernel if that one fails; but an option of one kernel
            selects it, and `step_size` or `target_acceptance` alone selects `mala`.
        chains: From 32 on, they pool their warm-up and are judged by nested R-hat.
        warmup: The iterations of each chain that tune it, and are not kept.
        draws: How many each chain keeps; with `until`, how many before the first check.
        thin: Iterations for each kept draw.
        seed: It decides all the random numbers.
        until: Go on past `draws` until this target is met.
        constraints: By key of `init`: `positive`, `simplex`, `ordered`, `positive_ordered`,
            `covariance_factor`, `correlation_factor`, or bounds (lower, upper). Your functions,
            starts and draws are all on the natural scale, and the Jacobian is added for you.
        starts: A position like `init` for each chain. By default they scatter about the mode.
        log_likelihood: A function, called like `logdensity`, that gives each observation's
            log-likelihood, for `Run.log_likelihood` and ArviZ's LOO.
        preconditioner: `auto`, `identity`, `diagonal`, `dense`, `arrowhead`, `standardised` or
            `learnt`. `auto` is `standardised` with latent values, else `dense` (in thousands of
            dimensions `diagonal`), or `learnt` where there is no usable mode.
        latent: The top-level keys of `init` whose values are independent given the rest.
        conditional: A function, called like `logdensity`, that gives the latent values' (means,
            SDs) given the globals alone. Without it they come from autodiff, which is slower.
        newton_steps: The steps that autodiff takes for that (default 2; 1 is exact for a Gaussian
            model).
        marginal: With `conditional`, a function called like `logdensity` that approximates the
            globals' marginal log-density, in place of Laplace's method. It gives the mode and the
            globals' whitening, and the latent values then need be only roughly independent.
        refine: Slow set-up, to be run while the chains' program compiles. It gives the `init` and
            the `data` to use, for which those arguments are then only blanks.
        keep: A pure function, called like `logdensity`, whose value is stored in place of the
            position.
        watch: A NumPy function of the stored draws, giving the pytree that is diagnosed.
        step_size: Where tuning starts, in whitened units. With `warmup=0` it stays fixed.
        target_acceptance: The rate that tuning aims for.
        max_drift: For `mala`, `smmala` and `mmala`, the length to which a gradient is cut.
        leapfrog_steps: For `hmc`, the steps in a trajectory; by default a quarter orbit.
        max_doublings: For `nuts`, the most times that a trajectory doubles (default 10).
        metric: For `smmala` and `mmala`, the `diagonal`, `dense` or `arrowhead` part of the
            curvature (by default all of it), or a function called like `logdensity` that gives a
            vector, a matrix, or the tuple (globals' block, coupling, latent diagonal).
        metric_floor: The least curvature of a named metric, in whitened units (default 0.3).
        precision: With `float32`, arrays with an axis of 1,000 or more are computed in that. The
            rest, and all sums over them, stay in float64.
        chunk_size: Iterations between returns to Python. It never changes the draws.
        progress: Show a bar; by default, on a terminal or in a notebook.
        device: `cpu` or `gpu`; by default JAX's. Chains spread over all devices of that kind.

    Returns:
        The `Run`. Look at its `converged` or its `summary()` before using the draws.

    >>> import jax.numpy as jnp
    >>> run = sample(lambda x: -jnp.sum((x["mu"] - 3) ** 2) / 2, {"mu": np.zeros(2)})
    >>> run.draws["mu"].shape, run.converged, run.mean["mu"].round().tolist()
    ((4, 1000, 2), True, [3.0, 3.0])
    """
    plan = Plan(chains, warmup, draws, thin, seed, until)
    _check_options(plan, step_size, target_acceptance, chunk_size, precision)
    _check_latent_options(bool(latent), conditional, newton_steps, marginal, preconditioner)
    kernel, recipe = _choose_kernel(
        sampler,
        plan,
        step_size,
        target_acceptance=target_acceptance,
        max_drift=max_drift,
        leapfrog_steps=leapfrog_steps,
        max_doublings=max_doublings,
        metric=metric,
        metric_floor=metric_floor,
    )
    if starts is not None:
        require_like(init, starts, chains)
    if log_likelihood and keep:
        raise SamplerError("log_likelihood needs whole positions, so leave keep out.")
    latent = [latent] if isinstance(latent, str) else latent
    if constraints is not None and constraints != {}:
        logdensity = _constrain(logdensity, constraints, init, latent if conditional else ())
        marginal = marginal and dataclasses.replace(logdensity, function=marginal)
    to_natural = None
    if isinstance(model := logdensity, Unconstrained):
        if callable(metric):
            raise SamplerError("Your own metric needs free parameters. Name a metric instead.")
        init, to_natural = model.to_free(init), OnNaturalScale(_itself, model)
        starts = None if starts is None else [model.to_free(start) for start in starts]
        conditional = conditional and OnNaturalScale(conditional, model)
        log_likelihood = log_likelihood or (None if keep else model.log_likelihood)

    layout = Layout.of(init, latent)
    if isinstance(recipe, SimplifiedManifoldMala):
        preconditioner = _suit_metric(recipe, layout, preconditioner)
    target = Target(logdensity, layout, conditional, newton_steps or 2)
    transition = Whitened(target, recipe, keep, precision == "float32", to_natural)
    first_step = float(step_size or recipe.first_step_size(layout.size))
    start = layout.flatten(init)

    def use(data: PyTree) -> PyTree:
        x = jnp.asarray(start)
        natural = (to_natural or _itself)(layout.unflatten(x))
        called = [call_with_data(each, natural, data) for each in (keep, log_likelihood) if each]
        return target(x, data), called

    with compute_on(device), ProgressBar(progress) as bar:
        data, compiling = as_arguments(data, use), []
        if not DELEGATE.get() and (likely := likely_preconditioner(layout, preconditioner)):
            blank = transition.in_precision((likely, data), np.zeros((chains, layout.size)))
            compiling = Chains.compile_ahead(transition, *blank, np.full(chains, first_step))
        if refine is not None:
            init, data = refine()
            start = layout.flatten(
                model.to_free(init) if isinstance(model, Unconstrained) else init
            )
            data = as_arguments(data, use)
        geometry = find_geometry(
            target,
            data,
            start,
            preconditioner,
            chains=count_starts(chains),
            seed=seed,
            marginal=marginal,
        )
        if starts is None:
            geometry = geometry._replace(starts=np.stack(share_starts([*geometry.starts], chains)))
            groups = find_groups(geometry.starts)
        else:
            points = np.stack([layout.flatten(each) for each in starts])
            geometry, groups = start_at(points, geometry, target, data), find_groups(points)
        wait(compiling)

        launcher, iteration = Launcher(transition, data, seed, chunk_size, bar, first_step), 0
        if geometry.name == "learnt":
            geometry, iteration = learn_preconditioner(
                launcher, geometry, warmup, within=starts is not None
            )
        if transition.in_float32:
            whitening = geometry.preconditioner, data
            require_accurate(transition, whitening, geometry.starts[0], first_step)
        bar.aim("warming up", warmup)
        started = launcher.start(geometry, iteration, warmup)
        if kernel == "auto":
            may_relearn = preconditioner == "auto" and starts is None
            attempts = automatic.attempts(launcher, started, geometry, may_relearn=may_relearn)
        else:
            attempts = _warm_up(kernel, started, geometry)

        natural = Layout.of(jax.eval_shape(to_natural, init)) if to_natural else layout
        pointwise = log_likelihood and Pointwise(log_likelihood, data, device)
        abandoned: tuple[str, ...] = ()
        for attempt in attempts:
            describe = partial(_describe, attempt, abandoned, geometry.mode)
            failing = partial(automatic.failing, attempt, plan)
            run = Drawing(
                attempt.chains,
                plan,
                watch,
                natural.unflatten,
                describe,
                groups,
                device,
                progress,
                pointwise,
            ).complete(bar, failing)
            if not (reason := failing(run)):
                break
            abandoned += (f"{run.sampler} at step size {np.mean(run.step_size):.2g}: {reason}",)
    return run


def _choose_kernel(
    name: str, plan: Plan, step_size: float | None, **options: object
) -> tuple[str, Sampler]:
    """The kernel's name, which stays `auto` if a pilot is to choose, and what is compiled."""
    given = [
        key for key, value in (options | {"step_size": step_size}).items() if value is not None
    ]
    has_pilot = plan.warmup >= pilot.LEAST_WARMUP and not given and not resumes_format_1()
    if has_pilot and (name == "auto" or (name == "hmc" and are_many(plan.chains))):
        return name, Leapfrog()
    if name == "auto":
        name = selected_by(given)
    if name == "gimala" and (step_size or 0) > 1:
        raise SamplerError(f"The step_size of gimala is at most 1, not {step_size!r}.")
    return name, choose_sampler(name, **options)


def _warm_up(name: str, chains: Chains, geometry: Geometry) -> Iterator[Attempt]:
    """The one attempt of a kernel that the user has named."""
    recipe = chains.transition.sampler  # type: ignore[attr-defined]
    if isinstance(recipe, Gimala):
        trials = pilot.Pilot(chains, chains.adapt_until)
        move = trials.choose(single_steps=False).move if name == "hmc" else trials.choose_step()
        yield Attempt.of(chains, move, geometry)._replace(is_last=True)
    else:
        tune_step_size(chains)
        yield Attempt(chains, name, geometry.name, is_last=True)


def _describe(attempt: Attempt, abandoned: tuple[str, ...], mode: Mode | None, run: Run) -> Run:
    return dataclasses.replace(
        run,
        sampler=attempt.sampler,
        abandoned=abandoned,
        step_size=np.full_like(run.step_size, attempt.step_size or run.step_size),
        preconditioner=attempt.preconditioner,
        mode=mode.position if mode else None,
        mode_covariance=mode.covariance if mode else None,
    )


def _constrain(
    logdensity: UserFunction, given: GivenConstraints, init: PyTree, conditioned: Sequence[str]
) -> Constrained:
    if isinstance(logdensity, Unconstrained):
        raise SamplerError("A NumPyro model has its own constraints. Leave constraints out.")
    constraints = Constraints.of(given, init)
    for name, _ in constraints.entries:
        if name in conditioned:
            raise SamplerError(
                f"conditional cannot give the moments of {name!r}, which is constrained. Leave "
                "conditional out, and they come from autodiff."
            )
    return Constrained(logdensity, constraints)


def _itself(position: PyTree) -> PyTree:
    return position


def _suit_metric(
    recipe: SimplifiedManifoldMala, layout: Layout, preconditioner: PreconditionerName
) -> PreconditionerName:
    """The preconditioner to use under a metric."""
    recipe.structure(layout.n_global, layout.size)
    if not callable(recipe.metric):
        return preconditioner
    if preconditioner not in ("auto", "identity"):
        raise SamplerError(
            f'Your own metric takes the place of preconditioner="{preconditioner}". Leave one out.'
        )
    return "identity"


def _check_latent_options(
    has_latent: bool,
    conditional: object,
    newton_steps: int | None,
    marginal: object,
    preconditioner: str,
) -> None:
    if marginal is not None and (conditional is None or preconditioner == "learnt"):
        raise SamplerError('marginal needs conditional, and a preconditioner other than "learnt".')
    if newton_steps is not None:
        require_count("newton_steps", newton_steps, 1)
        if conditional is not None:
            raise SamplerError(
                "With conditional given, no Newton steps are taken. Pass one of them."
            )
    if not has_latent and (newton_steps or conditional):
        raise SamplerError(
            "conditional and newton_steps apply to latent values: name them with latent=."
        )


def _check_options(
    plan: Plan,
    step_size: float | None,
    target_acceptance: float | None,
    chunk_size: int | None,
    precision: str,
) -> None:
    if precision not in get_args(Precision):
        raise SamplerError(f'precision must be "float64" or "float32", not {precision!r}.')
    if chunk_size is not None:
        require_count("chunk_size", chunk_size, 1)
    if step_size is not None and not 0 < step_size < np.inf:
        raise SamplerError(f"step_size must be positive, not {step_size!r}.")
    if target_acceptance is not None and plan.warmup == 0:
        raise SamplerError("target_acceptance needs a warm-up in which to tune the step size.")
