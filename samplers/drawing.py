"""Drawing from warmed-up chains until they have run long enough."""

import copy
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from samplers.aliases import PyTree, Watch
from samplers.diagnostics import LEAST_DRAWS
from samplers.errors import SamplerError, require_count
from samplers.hardware import compute_on
from samplers.progress import ProgressBar
from samplers.result import Run
from samplers.runner import Chains
from samplers.stopping import Check, Until

FIXED_LENGTH_STANDARD = Until(ess=400)  # the least that Vehtari et al. (2021) advise
MOST_ITERATIONS = 2**32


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
        _require_countable(self.warmup + most_draws * self.thin)


@dataclass(frozen=True)
class Drawing:
    """Chains that are ready to draw, and all that is needed to make a `Run` of their draws.

    `describe` adds what only the caller knows. `groups` are those of nested R-hat, if it applies.
    """

    chains: Chains
    plan: Plan
    watch: Watch | None
    unflatten: Callable[[np.ndarray], PyTree]
    describe: Callable[[Run], Run]
    groups: np.ndarray | None
    device: str | None
    progress: bool | None
    log_likelihood: Callable[[PyTree], dict[str, np.ndarray]] | None = None

    def complete(
        self, bar: ProgressBar, give_up: Callable[[Run], object] = lambda run: None
    ) -> Run:
        """Draw to the plan's end. Checks fall at set draws, so chunking cannot move them."""
        until = self.plan.until
        run = self._draw(None, self.plan.draws, bar, "sampling")
        while until and not give_up(run) and until.shortfalls(found := run.diagnostics):
            if (count := run._diagnose.shape[1]) >= until.max_draws:
                break
            status = f"sampling (R-hat {found.r_hat.max():.3f}, ESS {found.ess_bulk.min():,.0f})"
            run = self._draw(run, until.next_check(found, count) - count, bar, status)
        return run

    def extend(self, run: Run, draws: int) -> Run:
        _require_countable(run.iterations + draws * self.plan.thin)
        with compute_on(self.device), ProgressBar(self.progress) as bar:
            going = dataclasses.replace(self, chains=copy.copy(self.chains))
            going.chains.on_progress = bar.reach
            return going._draw(run, draws, bar, "sampling")

    def _draw(self, earlier: Run | None, count: int, bar: ProgressBar, status: str) -> Run:
        chains, thin = self.chains, self.plan.thin
        bar.aim(status, chains.iteration + count * thin)
        draws, divergences = chains.record(count, thin)
        before = np.zeros(len(chains.keys)) if earlier is None else earlier.divergent
        rises = np.diff(divergences, prepend=before.reshape(len(before), -1).sum(axis=1)[:, None])
        diverging = None if np.isnan(rises).any() else rises > 0
        if earlier is not None:
            draws = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), earlier.draws, draws)
            count += earlier._diagnose.shape[1]
            if diverging is not None and earlier.diverging is not None:
                diverging = np.hstack([earlier.diverging, diverging])
            else:
                diverging = None
        tally, (mean, sd) = chains.read(lambda carry: carry.tally), chains.pooled_moments()
        gradients = tally.gradients.sum()
        # A sweep can leave one block stuck while the others move, and that is no constant.
        all_move = tally.acceptance_rate.ndim == 1 or bool((sd > 0).all())
        run = Run(
            draws=draws,
            mean=self.unflatten(mean),
            sd=self.unflatten(sd),
            acceptance_rate=tally.acceptance_rate / (count * thin),
            step_size=chains.step_size,
            invalid=tally.is_invalid.astype(int),
            divergent=tally.is_divergent.astype(int),
            iterations=chains.iteration,
            _standard=self.plan.until or FIXED_LENGTH_STANDARD,
            _diagnose=Check(draws, (len(chains.keys), count), self.watch, self.groups, all_move),
            gradients=None if np.isnan(gradients) else int(gradients),
            diverging=diverging,
            _continuation=dataclasses.replace(self, chains=copy.copy(chains)),
        )
        return self.describe(run)


def _require_countable(iterations: int) -> None:
    if iterations >= MOST_ITERATIONS:
        raise SamplerError("A chain can take at most 2^32 iterations. Run more chains.")
