"""Taking started chains through warm-up and sampling, and the record of what they did."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import jax
import numpy as np

from samplers.diagnostics import LEAST_DRAWS, Diagnostics, diagnose
from samplers.errors import SamplerError, require_count
from samplers.progress import ProgressBar
from samplers.runner import Chains
from samplers.stopping import Until

FIXED_LENGTH_STANDARD = Until(ess=400)  # the least that Vehtari et al. (2021) advise


@dataclass(frozen=True)
class Plan:
    """How long to run. With `until`, `draws` is where convergence is first checked."""

    chains: int
    warmup: int
    draws: int
    thin: int
    seed: int
    until: Until | None

    def __post_init__(self) -> None:
        least = {"chains": 1, "warmup": 0, "draws": LEAST_DRAWS, "thin": 1, "seed": 0}
        for name, value in least.items():
            require_count(name, getattr(self, name), value)
        most_draws = self.until.max_draws if self.until else self.draws
        if most_draws < self.draws:
            raise SamplerError(f"draws is {self.draws:,}, but max_draws is only {most_draws:,}.")
        if self.warmup + most_draws * self.thin >= 2**32:
            raise SamplerError("A chain can take at most 2^32 iterations. Run more chains.")


@dataclass(frozen=True, eq=False)
class Run:
    """Finished chains, in NumPy arrays.

    `draws` has leading axes (chain, draw). `mean` and `sd` are shaped like `init` and cover all
    of it at the kept draws, also the parts that `keep` did not store. The next four hold one
    number for each chain, after warm-up; `invalid` counts proposals rejected for a NaN.
    `mode` and `mode_covariance` are flat, over the globals, and None if no mode was used.
    """

    draws: Any = field(repr=False)
    mean: Any = field(repr=False)
    sd: Any = field(repr=False)
    acceptance_rate: np.ndarray
    step_size: np.ndarray
    invalid: np.ndarray
    divergent: np.ndarray
    iterations: int
    _standard: Until = field(repr=False)
    _diagnose: Callable[[], Diagnostics] = field(repr=False)
    preconditioner: str | None = None
    mode: np.ndarray | None = field(default=None, repr=False)
    mode_covariance: np.ndarray | None = field(default=None, repr=False)

    @property
    def diagnostics(self) -> Diagnostics:
        return self._diagnose()

    @property
    def problems(self) -> tuple[str, ...]:
        """Why the chains have not converged, if they have not."""
        return self._standard.shortfalls(self.diagnostics)

    @property
    def converged(self) -> bool:
        return not self.problems


def complete_run(
    chains: Chains,
    plan: Plan,
    bar: ProgressBar,
    watch: Callable[[Any], Any] | None,
    unflatten: Callable[[np.ndarray], Any],
) -> Run:
    """Finish the warm-up and sample. Checks fall at set draws, so chunking cannot move them."""

    def diagnoser(draws: Any) -> Callable[[], Diagnostics]:
        return cache(lambda: diagnose(watch(draws) if watch else draws))

    bar.aim("warming up", plan.warmup)
    chains.advance(plan.warmup - chains.iteration)
    count = plan.draws
    bar.aim("sampling", plan.warmup + count * plan.thin)
    draws = chains.draw(count, plan.thin)
    check = diagnoser(draws)
    while plan.until and count < plan.until.max_draws and plan.until.shortfalls(check()):
        found = check()
        more = plan.until.next_check(found, count) - count
        count += more
        status = f"sampling (R-hat {found.r_hat.max():.3f}, ESS {found.ess_bulk.min():,.0f})"
        bar.aim(status, plan.warmup + count * plan.thin)
        draws = jax.tree.map(
            lambda *parts: np.concatenate(parts, axis=1), draws, chains.draw(more, plan.thin)
        )
        check = diagnoser(draws)

    tally = jax.device_get(chains.carry.tally)
    mean, sd = chains.pooled_moments()
    return Run(
        draws=draws,
        mean=unflatten(mean),
        sd=unflatten(sd),
        acceptance_rate=tally.acceptance_rate / (count * plan.thin),
        step_size=chains.step_size,
        invalid=tally.is_invalid.astype(int),
        divergent=tally.is_divergent.astype(int),
        iterations=chains.iteration,
        _standard=plan.until or FIXED_LENGTH_STANDARD,
        _diagnose=check,
    )
