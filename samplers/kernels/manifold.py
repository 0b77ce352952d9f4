"""MALA with a preconditioner that depends on the position (Smith and Tonetti 2014, §4.2.3)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from samplers.aliases import PyTree, UserFunction
from samplers.errors import SamplerError
from samplers.kernels.base import Kernel, LogDensity, StepInfo
from samplers.kernels.mala import Mala
from samplers.kernels.metropolis import accept_or_reject, noise
from samplers.metrics import Curvature, Metric, OwnMetric
from samplers.mode import MOST_DENSE

MetricName = Literal["diagonal", "dense", "arrowhead"]
METRICS = get_args(MetricName)
FLOOR = 0.3


class ManifoldState(NamedTuple):
    position: Array
    logdensity: Array
    drift: Array
    metric: Metric


@dataclass(frozen=True)
class SimplifiedManifoldMala(Mala):
    """Proposes `x + h²/2 · Λ(x) ∇log f(x) + h · √Λ(x) ε`, where Λ is the metric's inverse.

    A named `metric` is that part of minus the Hessian, with no eigenvalue below `metric_floor`.
    `max_drift` shortens the gradient, as in `Mala`.
    """

    metric: MetricName | UserFunction | None = None
    metric_floor: float | None = None
    follows_metric: ClassVar[bool] = False
    starts_by_stepping: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        is_named = isinstance(self.metric, str) and self.metric in METRICS
        if not (is_named or self.metric is None or callable(self.metric)):
            raise SamplerError(
                f"metric must be one of {', '.join(METRICS)} or a function, not {self.metric!r}."
            )
        if self.metric_floor is not None:
            if callable(self.metric):
                raise SamplerError("metric_floor applies to a named metric. Put it in your own.")
            if not 0 < self.metric_floor < float("inf"):
                raise SamplerError(f"metric_floor must be positive, not {self.metric_floor!r}.")

    def structure(self, n_global: int, size: int) -> str:
        """The named metric for such a position, or an error if the chosen one does not suit."""
        if self.metric == "arrowhead" and n_global == size:
            raise SamplerError(
                'metric="arrowhead" is for models with latent values: name them with latent=, or '
                'use "dense".'
            )
        if self.metric == "dense" and n_global < size:
            raise SamplerError(
                'metric="dense" would form a matrix over all latent values. Use "arrowhead", '
                "which holds the same information."
            )
        if n_global > MOST_DENSE and self.metric in ("dense", "arrowhead"):
            raise SamplerError(
                f'metric="{self.metric}" takes at most {MOST_DENSE:,} dimensions that are not '
                f'latent, not {n_global:,}. Use "diagonal".'
            )
        if self.metric == "diagonal" or n_global > MOST_DENSE:
            return "diagonal"
        return "dense" if n_global == size else "arrowhead"

    def build(
        self,
        logdensity: LogDensity,
        step_size: Array,
        n_global: int | None = None,
        own_metric: Callable[[Array], PyTree] | None = None,
    ) -> Kernel:
        """Values past `n_global` are latent. `own_metric` is the user's, on the kernel's vector."""

        def source(size: int) -> Curvature | OwnMetric:
            cut = n_global or size
            if own_metric is not None:
                return OwnMetric(own_metric, cut)
            is_diagonal = self.structure(cut, size) == "diagonal"
            return Curvature(logdensity, cut, is_diagonal, self.metric_floor or FLOOR)

        def init(position: Array) -> ManifoldState:
            value, gradient = jax.value_and_grad(logdensity)(position)
            metrics = source(len(position))
            found = metrics.at(position)
            drift = found.metric.solve(self.shorten(gradient))
            if self.follows_metric:  # twice the Υ of Xifara et al. (2014)
                drift += metrics.divergence(position, found)
            return ManifoldState(position, value, drift, found.metric)

        def log_flow(origin: ManifoldState, end: ManifoldState) -> Array:
            shift = (end.position - origin.position) / step_size - step_size / 2 * origin.drift
            return origin.logdensity + origin.metric.log_normal(shift)

        def step(key: PRNGKeyArray, state: ManifoldState) -> tuple[ManifoldState, StepInfo]:
            normals, uniform = noise(key, state.position)
            move = step_size * (state.metric.colour(normals) + step_size / 2 * state.drift)
            proposed = init(state.position + move)
            log_ratio = log_flow(proposed, state) - log_flow(state, proposed)
            is_invalid = jnp.isnan(log_ratio) & (proposed.logdensity != -jnp.inf)
            state, rate = accept_or_reject(uniform, log_ratio, state, proposed)
            return state, StepInfo(rate, is_invalid, jnp.asarray(False), 1)

        return Kernel(init, step)


@dataclass(frozen=True)
class ManifoldMala(SimplifiedManifoldMala):
    """Adds `h²/2 · Σ_j ∂Λ_ij/∂x_j` to the proposal's mean, so that its diffusion keeps f."""

    follows_metric: ClassVar[bool] = True
