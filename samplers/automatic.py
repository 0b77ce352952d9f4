"""`sampler="auto"`: the kernels to try in turn, and the signs that one is failing."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from samplers import learning
from samplers.adaptation import pool
from samplers.drawing import Plan
from samplers.geometry import MOST_LEARNT_DENSE, Geometry
from samplers.kernels.mala import Mala
from samplers.kernels.nuts import Nuts
from samplers.pilot import LEAST_TO_JUDGE, Move, Pilot, sticks
from samplers.result import Run
from samplers.runner import Chains
from samplers.stopping import count_divergences
from samplers.warmup import Launcher, tune_step_size

LEAST_EFFICIENCY = 0.05  # effective draws for each kept draw
PATIENCE = 8000  # kept draws over all chains, after which three times that efficiency is too little
WARMUP = 200  # of a kernel that takes over
LEAST_OUTSIDE = 0.002  # trajectories that leave the support, for each accepted one
SETTLING = 20  # iterations after a change of step
SHORTER_STEPS = (2, 4, 8)


class Attempt(NamedTuple):
    """Chains that are ready to draw. `step_size` is None if theirs is the kernel's own.

    One that `is_last` is never given up.
    """

    chains: Chains
    sampler: str
    preconditioner: str
    step_size: float | None = None
    is_last: bool = False

    @classmethod
    def of(cls, chains: Chains, move: Move, geometry: Geometry) -> "Attempt":
        return cls(chains, move.sampler, geometry.name, move.step_size)


def attempts(
    launcher: Launcher, chains: Chains, geometry: Geometry, *, may_relearn: bool
) -> Iterator[Attempt]:
    """Ever sturdier kernels, each going on from where the last has stopped.

    Ask for the next only if `failing` says so.
    """

    def diverged() -> bool:
        return bool(chains.read(lambda carry: carry.tally.is_divergent).any())

    def hits_walls() -> bool:
        """Whether the edge of the support, and not a narrow region inside it, is the trouble."""
        tally = chains.read(lambda carry: carry.tally)
        outside, taken = tally.moves.left_support.sum(), tally.acceptance_rate.sum()
        return bool(outside > max(tally.is_divergent.sum(), LEAST_OUTSIDE * taken))

    def change_to(move: Move) -> Attempt:
        move.apply(chains)
        chains.advance(SETTLING)
        move.apply(chains)
        return Attempt.of(chains, move, geometry)

    # Where no mode describes the target, single steps can miss a part of it and not show it.
    pilot = Pilot(chains, chains.adapt_until)
    move, trajectory, suffices, is_walled = pilot.choose(single_steps=geometry.mode is not None)
    too_long = 0
    if suffices:
        yield Attempt.of(chains, move, geometry)
        if move != trajectory:
            yield change_to(trajectory)
        is_walled = hits_walls()
        if diverged() and not is_walled:
            yield change_to(Move("hmc", trajectory.g / 4, 2 * trajectory.steps))
            too_long = 2 if diverged() else 1

    iteration = chains.iteration
    geometry = geometry._replace(starts=chains.read(lambda carry: carry.state.position))
    if is_walled:  # single steps lose least to a wall
        launcher.bar.aim("warming up MALA", iteration + WARMUP)
        chains = launcher.using(Mala()).start(geometry, iteration, iteration + WARMUP)
        tune_step_size(chains)
        yield Attempt(chains, "mala", geometry.name, is_last=True)
        return
    if may_relearn and geometry.name == "dense" and geometry.starts.shape[1] <= MOST_LEARNT_DENSE:
        geometry, iteration = learning.learn_preconditioner(
            launcher, geometry, learning.USUAL_WARMUP, iteration, within=True
        )
    launcher.bar.aim("warming up NUTS", iteration + WARMUP)
    chains = launcher.using(Nuts()).start(geometry, iteration, iteration + WARMUP)
    tune_step_size(chains)
    tuned = pool(chains.step_size)
    for divisor in (1, *SHORTER_STEPS):
        if divisor > too_long:
            chains.retune(tuned / divisor)
            yield Attempt(chains, "nuts", geometry.name)


def failing(attempt: Attempt, plan: Plan, run: Run) -> str | None:
    """Why a sturdier kernel should take over, if one should.

    Without `until`, only what the steps report counts. That does not depend on the thinning, and so
    neither does the chain.
    """
    if attempt.is_last:
        return None
    if divergent := run.divergent.sum():
        return count_divergences(divergent)
    kept = run._diagnose.shape[1]
    if run.sampler in ("gimala", "mala") and sticks(attempt.chains, kept * plan.thin):
        return "it lingered in a tail"
    total = plan.chains * kept
    if not plan.until or run.sampler == "nuts" or total < LEAST_TO_JUDGE or run.converged:
        return None
    found = run.diagnostics
    if found.failures:
        return found.failures[0]
    efficiency = np.fmin(found.ess_bulk, found.ess_tail).min() / total
    if efficiency < LEAST_EFFICIENCY * (3 if total >= PATIENCE else 1):
        return f"a draw was worth only {efficiency:.2g} of an independent one"
    return None
