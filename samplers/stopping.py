"""When chains have run long enough, and what to do if they have not."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from samplers.aliases import PyTree, Watch
from samplers.diagnostics import LEAST_DRAWS, Diagnostics, diagnose
from samplers.errors import SamplerError, require_count

# A chain that goes nowhere still counts as one draw, so many of them could meet any target.
LEAST_FOR_EACH = 2
FAILURE_REMEDY = (
    "Check that the density is proper and smooth, and lengthen the warm-up. Leave out of keep "
    "whatever can overflow or only rarely changes."
)
R_HAT_REMEDY = (
    "Run longer with until= or extend. If it stays high, the chains may be in separate modes: "
    "compare their means."
)
ESS_REMEDY = "Run longer with until= or extend, or raise max_draws or thin."
SHORTER_STEPS = 'sampler="nuts" with target_acceptance=0.99'


class Problem(NamedTuple):
    """Something that counts against convergence."""

    cause: str
    remedy: str


@dataclass(frozen=True)
class Until:
    """Sample until every quantity has R-hat at most `r_hat` and bulk ESS at least `ess`.

    Args:
        r_hat: The largest R-hat that passes.
        ess: The least bulk effective sample size, over all chains, that passes.
        max_draws: The most draws that each chain keeps.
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
        """What keeps these chains from the target.

        Args:
            found: The chains' diagnostics.

        Returns:
            The causes, of which there are none once the chains have converged.
        """
        return tuple(problem.cause for problem in self._problems(found))

    def _problems(self, found: Diagnostics) -> list[Problem]:
        if found.failures:
            return [Problem(failure, FAILURE_REMEDY) for failure in found.failures]
        worst, fewest = np.argmax(found.r_hat), np.argmin(found.ess_bulk)
        problems = []
        if not found.r_hat[worst] <= self.r_hat:
            cause = f"R-hat is {found.r_hat[worst]:.3f} for {found.names[worst]}"
            problems.append(Problem(f"{cause} (target {self.r_hat:g})", R_HAT_REMEDY))
        if not found.ess_bulk[fewest] >= self.ess:
            cause = f"bulk ESS is {found.ess_bulk[fewest]:,.0f} for {found.names[fewest]}"
            problems.append(Problem(f"{cause} (target {self.ess:,g})", ESS_REMEDY))
        least = np.fmin(found.ess_bulk, found.ess_tail)
        if least.min() < LEAST_FOR_EACH * found.nested_chains:
            cause = f"each chain holds {least.min() / found.nested_chains:.1f} effective draws"
            where = f"of {found.names[least.argmin()]} (target {LEAST_FOR_EACH})"
            problems.append(Problem(f"{cause} {where}", R_HAT_REMEDY))
        return problems

    def next_check(self, found: Diagnostics, draws: int) -> int:
        """The number of draws at which the target should be met, within sensible growth.

        Args:
            found: The chains' diagnostics.
            draws: How many each chain has kept so far.

        Returns:
            Each chain's draws in all, at the next check.
        """
        with np.errstate(divide="ignore"):
            needed = np.fmax(
                self.ess / found.ess_bulk.min(), (found.r_hat.max() - 1) / (self.r_hat - 1)
            )
        return min(self.max_draws, int(draws * np.clip(1.1 * needed, 1.25, 3.0)))


@dataclass(eq=False)
class Check:
    """Draws with leading axes of this `shape`, diagnosed when first asked."""

    draws: PyTree
    shape: tuple[int, int]
    watch: Watch | None
    groups: np.ndarray | None
    allow_constants: bool

    @cached_property
    def watched(self) -> PyTree:
        return self.watch(self.draws) if self.watch else self.draws

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnose(self.watched, groups=self.groups, allow_constants=self.allow_constants)

    def __getstate__(self) -> dict[str, object]:
        """The user's `watch` may not pickle, but its value does."""
        return vars(self) | {"watched": self.watched, "watch": None}


def find_problems(target: Until, found: Diagnostics, divergent: int, sampler: str) -> list[Problem]:
    """All that counts against convergence."""
    problems = target._problems(found)
    if divergent:
        tuning = "target_acceptance=0.99" if sampler == "gibbs" else SHORTER_STEPS
        remedy = (
            "Part of the posterior may be missed. Write a hierarchical term as its mean plus its "
            f"SD times a standard normal, declare any bounds with constraints=, or try {tuning}."
        )
        problems.insert(0, Problem(count_divergences(divergent), remedy))
    return problems


def count_divergences(count: int) -> str:
    return f"{count:,} {'trajectory' if count == 1 else 'trajectories'} diverged"
