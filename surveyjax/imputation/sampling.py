"""Running the collapsed or the joint path."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import samplers
from jaxmodels.imputation import posterior
from jaxmodels.imputation.factor import Rows
from jaxmodels.imputation.models import Model
from samplers.kernels import SAMPLERS
from surveyjax.imputation.standardising import Standardised, cross_products
from surveyjax.trouble import require_choice, sampler_errors_as_data_errors

PRECONDITIONERS = {
    "collapsed": ("auto", "dense", "diagonal", "identity", "learnt"),
    "joint": ("auto", "standardised", "arrowhead", "diagonal", "identity", "learnt"),
}
# Iterations for each kept draw, so that kept draws are worth storing and diagnosing.
THIN = {
    "collapsed": {"rwmh": 100, "mala": 8},
    "joint": {"rwmh": 50, "mala": 20},
}
# Chains start near the mode with the preconditioner known, so only the step size needs tuning.
WARMUP = {"collapsed": {"mala": 400, "hmc": 200, "nuts": 200}, "joint": {"hmc": 100, "nuts": 100}}


@dataclass(frozen=True)
class Settings:
    """The sampling options of `impute`. None means the path's default."""

    path: str
    sampler: str | None
    preconditioner: str
    chains: int
    warmup: int | None
    thin: int | None
    until: samplers.Until
    seed: int
    progress: bool | None
    device: str | None

    def __post_init__(self) -> None:
        require_choice("path", self.path, ("auto", *PRECONDITIONERS))
        require_choice("sampler", self.kernel, SAMPLERS)
        require_choice(
            f"On the {self.route} path, preconditioner",
            self.preconditioner,
            PRECONDITIONERS[self.route],
        )

    @property
    def route(self) -> str:
        return "collapsed" if self.path == "auto" else self.path

    @property
    def kernel(self) -> str:
        return self.sampler or ("hmc" if self.route == "joint" else "mala")


def run_chains(
    model: Model,
    data: Standardised,
    start: dict[str, np.ndarray],
    settings: Settings,
    *,
    donor_is_latent: bool,
    watch: Callable[[posterior.Draw], dict[str, np.ndarray]],
) -> samplers.Run:
    position: dict[str, Any] = {"globals": start}
    options: dict[str, Any] = {}
    if settings.route == "collapsed":
        logposterior = posterior.collapsed_logposterior
        surveys: list[Any] = [cross_products(data.donor), cross_products(data.recipient)]
    else:
        logposterior = posterior.joint_logposterior
        surveys = [_without_equal_weights(data.donor), _without_equal_weights(data.recipient)]
        position["latent"] = {"recipient": np.zeros(len(data.recipient.values))}
        if donor_is_latent:
            position["latent"]["donor"] = data.donor.values[:, -1]
        options = {"latent": "latent", "conditional": posterior.latent_conditional}

    thin = THIN[settings.route].get(settings.kernel, 1) if settings.thin is None else settings.thin
    warmup = WARMUP[settings.route].get(settings.kernel, 1000)
    if settings.preconditioner == "learnt":
        warmup = 1000
    with sampler_errors_as_data_errors():
        return samplers.sample(
            logposterior,
            position,
            data=posterior.Problem(model, *surveys),
            sampler=settings.kernel,
            preconditioner=settings.preconditioner,
            chains=settings.chains,
            warmup=warmup if settings.warmup is None else settings.warmup,
            draws=min(500 if settings.route == "collapsed" else 400, settings.until.max_draws),
            thin=thin,
            until=settings.until,
            keep=posterior.keep_draw,
            watch=watch,
            seed=settings.seed,
            progress=settings.progress,
            device=settings.device,
            **options,
        )


def _without_equal_weights(rows: Rows) -> Rows:
    return rows._replace(weights=None) if np.ptp(rows.weights) == 0 else rows
