"""When chains have run long enough."""

from dataclasses import dataclass

import numpy as np

from samplers.diagnostics import LEAST_DRAWS, Diagnostics
from samplers.errors import SamplerError, require_count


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
