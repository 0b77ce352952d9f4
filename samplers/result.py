"""`Run`, the record of finished chains."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from samplers import reports
from samplers.aliases import PyTree
from samplers.compat import ArvizData
from samplers.diagnostics import Diagnostics
from samplers.errors import SamplerError, require_count
from samplers.stopping import Check, Problem, Until, find_problems


class Continuation(Protocol):
    """What a run keeps of its model and its chains' last states."""

    @property
    def log_likelihood(self) -> Callable[[PyTree], dict[str, np.ndarray]] | None: ...

    def extend(self, run: "Run", draws: int) -> "Run": ...


@dataclass(frozen=True, eq=False)
class Run:
    """Finished chains, in NumPy arrays. Counts and rates leave out the warm-up.

    Attributes:
        draws: The kept draws, with leading axes (chain, draw).
        mean: Shaped like `init`. It covers all of it, also what `keep` did not store.
        sd: The SDs, likewise.
        acceptance_rate: Each chain's mean probability of acceptance.
        step_size: Each chain's tuned step size, in whitened units.
        invalid: Each chain's count of proposals that were rejected for a NaN.
        divergent: Each chain's count of trajectories that diverged.
        iterations: All that each chain took, with the warm-up and any abandoned kernel.
        preconditioner: The name of the one that was used. None for a Gibbs sweep.
        mode: Flat, over the unconstrained globals. None if no mode was used.
        mode_covariance: The inverse curvature there. None also if only its diagonal was found.
        sampler: The kernel that made the draws.
        abandoned: Each kernel that `auto` gave up, and why.
        gradients: Evaluations over all chains. None if an old checkpoint did not count them.
        diverging: By chain and draw, whether a trajectory diverged since the draw before.
    """

    draws: PyTree = field(repr=False)
    mean: PyTree = field(repr=False)
    sd: PyTree = field(repr=False)
    acceptance_rate: np.ndarray
    step_size: np.ndarray
    invalid: np.ndarray
    divergent: np.ndarray
    iterations: int
    _standard: Until = field(repr=False)
    _diagnose: Check = field(repr=False)
    preconditioner: str | None = None
    mode: np.ndarray | None = field(default=None, repr=False)
    mode_covariance: np.ndarray | None = field(default=None, repr=False)
    sampler: str = "gibbs"
    abandoned: tuple[str, ...] = ()
    gradients: int | None = None
    diverging: np.ndarray | None = field(default=None, repr=False)
    _continuation: Continuation | None = field(default=None, repr=False)

    @property
    def diagnostics(self) -> Diagnostics:
        """R-hat, effective sizes and Monte Carlo errors, of the draws or of `watch`'s value.

        Returns:
            The `Diagnostics`, which are worked out when first asked for.
        """
        return self._diagnose.diagnostics

    @property
    def problems(self) -> tuple[str, ...]:
        """Why the chains have not converged, if they have not, each with a remedy.

        Returns:
            A sentence or two for each problem; none if the chains have converged.
        """
        return tuple(f"{cause}. {remedy}" for cause, remedy in problems_of(self))

    @property
    def converged(self) -> bool:
        """Whether R-hat and the effective size meet their targets, with no divergence.

        Returns:
            True if there are no `problems`.
        """
        return not problems_of(self)

    def summary(self, rows: int | None = 30) -> str:
        """The kernel, any problems, and a table of the quantities.

        Args:
            rows: The most quantities to show, or None for all.

        Returns:
            Text to print.
        """
        if rows is not None:
            require_count("rows", rows, 1)
        chains, kept = self._diagnose.shape
        cost = f", {self.gradients:,} gradients" if self.gradients else ""
        whitening = f", {self.preconditioner} preconditioner" if self.preconditioner else ""
        heading = [
            f"{self.sampler}{whitening}: {chains:,} chains of {kept:,} draws{cost}, "
            f"acceptance {self.acceptance_rate.mean():.2f}",
            *(f"Gave up {reason}." for reason in self.abandoned),
            "Converged." if self.converged else "NOT CONVERGED.",
            *(f"- {problem}" for problem in self.problems),
        ]
        return "\n".join([*heading, "", reports.tabulate(self._diagnose, rows)])

    def log_likelihood(self) -> dict[str, np.ndarray]:
        """Each observation's log-likelihood at each draw, from `sample`'s `log_likelihood`.

        Returns:
            Arrays by name, with leading axes (chain, draw).
        """
        pointwise = self._continued("log_likelihood").log_likelihood
        if pointwise is None:
            raise SamplerError("This run has no log-likelihood. Pass log_likelihood= to sample.")
        return pointwise(self.draws)

    def to_arviz(self) -> ArvizData:
        """The draws as ArviZ's data, with `diverging` and any pointwise log-likelihood.

        Returns:
            An `InferenceData`, or from ArviZ 1 on a `DataTree`.
        """
        groups = {"posterior": reports.by_name(self.draws, "x")}
        if self.diverging is not None:
            groups["sample_stats"] = {"diverging": self.diverging}
        if self._continuation and self._continuation.log_likelihood:
            groups["log_likelihood"] = self.log_likelihood()
        return reports.to_arviz(groups)

    def extend(self, draws: int) -> "Run":
        """Go on from the last states, with the same kernel and tuning.

        Args:
            draws: How many more each chain keeps.

        Returns:
            A new run with the old draws and the new, judged afresh. It never changes its kernel.
        """
        require_count("draws", draws, 1)
        return self._continued("extend").extend(self, draws)

    def _continued(self, need: str) -> Continuation:
        if self._continuation is None:
            raise SamplerError(
                f"A pickled or copied run has left its model behind, so call {need} before that."
            )
        return self._continuation

    def __getstate__(self) -> dict[str, object]:
        return vars(dataclasses.replace(self, _continuation=None))


def problems_of(run: Run) -> list[Problem]:
    return find_problems(run._standard, run.diagnostics, int(run.divergent.sum()), run.sampler)
