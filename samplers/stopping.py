"""When chains have run long enough, and what to do if they have not."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from samplers.diagnostics import LEAST_DRAWS, Diagnostics, diagnose
from samplers.errors import SamplerError, require_count

# By the words that mark a shortfall.
REMEDIES = {
    "not finite": "Look for an overflow in keep or watch, and check that the posterior is proper.",
    "never move": "Lengthen the warm-up, or give a smaller step_size. Leave out of keep whatever "
    "only rarely changes.",
    "copies": "Give each chain its own random numbers.",
    "R-hat is": "Run longer with until= or extend. If it stays high, the chains may be in separate "
    "modes: compare their means.",
    "ESS is": "Run longer with until= or extend, or raise max_draws or thin.",
}
SHORTER_STEPS = 'sampler="nuts" with target_acceptance=0.99'


@dataclass(frozen=True)
class Until:
    """Sample until every quantity has R-hat at most `r_hat` and bulk ESS at least `ess`.

    Each chain keeps at most `max_draws` draws.
    """

    r_hat: float = 1.01
    ess: float = 1000
    max_draws: int = 20_000

    def __post_init__(self) -> None:
        require_count("max_draws", self.max_draws, LEAST_DRAWS)
        if not (self.r_hat > 1 and self.ess > 0):
            raise SamplerError(
                f"The target needs an R-hat above 1 and a positive ESS, not {self.r_hat!r} and "
                f"{self.ess!r}."
            )

    def shortfalls(self, found: Diagnostics) -> tuple[str, ...]:
        """What keeps these chains from the target; empty once they have converged."""
        if found.failures:
            return found.failures
        worst, fewest = np.argmax(found.r_hat), np.argmin(found.ess_bulk)
        problems = []
        if not found.r_hat[worst] <= self.r_hat:
            problems.append(
                f"R-hat is {found.r_hat[worst]:.3f} for {found.names[worst]} "
                f"(target {self.r_hat:g})"
            )
        if not found.ess_bulk[fewest] >= self.ess:
            problems.append(
                f"bulk ESS is {found.ess_bulk[fewest]:,.0f} for {found.names[fewest]} "
                f"(target {self.ess:,g})"
            )
        return tuple(problems)

    def next_check(self, found: Diagnostics, draws: int) -> int:
        """The number of draws at which the target should be met, within sensible growth."""
        with np.errstate(divide="ignore"):
            needed = np.fmax(
                self.ess / found.ess_bulk.min(), (found.r_hat.max() - 1) / (self.r_hat - 1)
            )
        return min(self.max_draws, int(draws * np.clip(1.1 * needed, 1.25, 3.0)))


@dataclass(eq=False)
class Check:
    """Draws with leading axes of this `shape`, diagnosed when first asked."""

    draws: Any
    shape: tuple[int, int]
    watch: Callable[[Any], Any] | None
    groups: np.ndarray | None
    allow_constants: bool

    @cached_property
    def watched(self) -> Any:
        return self.watch(self.draws) if self.watch else self.draws

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnose(self.watched, groups=self.groups, allow_constants=self.allow_constants)

    def __getstate__(self) -> dict[str, Any]:
        """The user's `watch` may not pickle, but its value does."""
        return vars(self) | {"watched": self.watched, "watch": None}


class Problem(NamedTuple):
    cause: str
    remedy: str


def find_problems(target: Until, found: Diagnostics, divergent: int, sampler: str) -> list[Problem]:
    """All that counts against convergence."""
    problems = [
        Problem(cause, next(remedy for mark, remedy in REMEDIES.items() if mark in cause))
        for cause in target.shortfalls(found)
    ]
    if divergent:
        tuning = "target_acceptance=0.99" if sampler == "gibbs" else SHORTER_STEPS
        remedy = (
            "Part of the posterior may be missed. Write a hierarchical term as its mean plus its "
            f"SD times a standard normal, or try {tuning}."
        )
        problems.insert(0, Problem(count_divergences(divergent), remedy))
    return problems


def count_divergences(count: int) -> str:
    return f"{count:,} {'trajectory' if count == 1 else 'trajectories'} diverged"
