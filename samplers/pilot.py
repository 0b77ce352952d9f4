"""The pilot: short trials during warm-up that choose a kind of move, its step and its length.

Every trial runs on all chains and in one compiled program. A move is worth the effective draws that
its distance implies, for each gradient.
"""

from typing import NamedTuple

import numpy as np

from samplers.adaptation import pool
from samplers.kernels.base import Moves, StepInfo
from samplers.kernels.gimala import quarter_orbit
from samplers.kernels.hmc import MOST_STEPS
from samplers.runner import Chains

LEAST_WARMUP = 20
SETTLING = (0.15, 0.25)  # shares of the warm-up in which the step's scale is found
TRIAL, LEAST_TRIAL = 0.075, 60  # a trial's share, and its least iterations over all chains
# At g = 1 and this rate, no longer trajectory could give as much for each gradient.
NEARLY_NORMAL = 0.75
MOST_STEPS_TO_RIVAL = 2  # where a quarter orbit takes more, single steps are not worth trying
MOST_DOUBLINGS, DOUBLING_MARGIN = 4, 1.25
# On a normal these would be 0 and 2, and at the rate of NEARLY_NORMAL, 0.33 and 1.5.
MOST_WAITED, LEAST_RADIAL_CHANGE = 1.0, 0.7
MOST_OUTSIDE = 0.1  # the share of trajectories that leave the support
LEAST_TO_JUDGE = 200  # iterations or draws, over all chains


class Move(NamedTuple):
    """A setting of `Leapfrog`, named by the kernel that it amounts to."""

    sampler: str
    g: float
    steps: int = 1

    @classmethod
    def trajectory(cls, g: float) -> "Move":
        """A quarter orbit, in steps no longer than g."""
        steps = max(2, int(quarter_orbit(g)))
        shortest = 1 - np.cos(np.pi / 2 / steps)  # a longer step would overshoot
        return cls("hmc", float(min(g, shortest)), steps)

    @property
    def step_size(self) -> float:
        """In the named kernel's own terms."""
        squares = {"gimala": self.g**2, "mala": 2 * self.g, "hmc": self.g * (2 - self.g)}
        return squares[self.sampler] ** 0.5

    def apply(self, chains: Chains) -> None:
        chains.retune(self.g, steps=self.steps, is_plain=self.sampler == "mala", waited=0)


class Choice(NamedTuple):
    """The best move, the best trajectory, and whether those leave NUTS nothing to gain.

    `is_walled` says that trajectories often leave the support, which no shorter step can mend.
    """

    move: Move
    trajectory: Move
    suffices: bool = True
    is_walled: bool = False


def sticks(chains: Chains, iterations: int) -> bool:
    """Whether the last `iterations` single steps lingered in a tail, as they can in a heavy one."""
    can_tell = iterations * len(chains.keys) >= LEAST_TO_JUDGE
    return can_tell and _lingers(chains.mean_report(iterations).moves)


def _lingers(moves: Moves) -> bool:
    spread = moves.squared_radius - moves.radius**2
    return bool(moves.waited > MOST_WAITED or moves.radial_distance < LEAST_RADIAL_CHANGE * spread)


class Pilot:
    """Trials on `chains`, which take them to the iteration `warmup`."""

    def __init__(self, chains: Chains, warmup: int) -> None:
        self._chains, self._warmup, self._budget = chains, warmup, warmup - chains.iteration
        self._length = max(int(TRIAL * self._budget), -(-LEAST_TRIAL // len(chains.keys)))
        self._trials: dict[Move, StepInfo] = {}

    def choose_step(self) -> Move:
        """Gaussian-invariant MALA with the step that moves furthest."""
        g = self._settle(steps=1)
        self._length = min(self._length, self._budget // 7)
        moves = [Move("gimala", float(min(1.0, g * times))) for times in (1, 1.5, 2.5, 0.6)]
        for move in moves:
            self._try(move)
        best = max(self._trials, key=self._distance, default=moves[0])
        return self._finish(Choice(best, best)).move

    def choose(self, *, single_steps: bool) -> Choice:
        """The best trajectory or, if `single_steps` allows, the best move of any kind."""
        g = self._settle()
        usual, independent = Move.trajectory(g), Move("gimala", 1.0)
        single_steps &= usual.steps <= MOST_STEPS_TO_RIVAL
        if single_steps and self._try(independent):
            report = self._trials[independent]
            if report.acceptance_rate >= NEARLY_NORMAL and not _lingers(report.moves):
                return self._finish(Choice(independent, usual))
        if self._try(usual) and self._trials[usual].moves.left_support > MOST_OUTSIDE:
            return self._finish(Choice(usual, usual, suffices=False, is_walled=True))
        trajectory = self._lengthen(g)
        is_short = trajectory.steps < min(usual.steps << MOST_DOUBLINGS, MOST_STEPS)
        is_smooth = usual in self._trials and not self._trials[usual].is_divergent
        if not (single_steps and is_smooth and trajectory == usual):
            return self._finish(Choice(trajectory, trajectory, is_short))
        rivals = Move("gimala", 0.7), Move("gimala", 0.45), Move("mala", min(2 * g, 1.3))
        best = max([usual, *filter(self._try, (independent, *rivals))], key=self._worth)
        return self._finish(Choice(best, usual))

    def _settle(self, steps: int = 0) -> float:
        """The step that the chains' own tuning finds, pooled over them."""
        chains, g = self._chains, 0.0
        for share in SETTLING:
            if g:
                chains.retune(g, self._warmup, steps=steps or int(quarter_orbit(g)))
            chains.advance(int(share * self._budget))
            g = min(1.0, float(pool(chains.step_size)))
        return g

    def _lengthen(self, g: float) -> Move:
        """A quarter orbit, doubled for as long as that pays."""
        best = Move.trajectory(g)
        for _ in range(MOST_DOUBLINGS * self._try(best)):
            longer = best._replace(steps=2 * best.steps)
            # No draw is worth more than an independent one.
            could_pay = DOUBLING_MARGIN * self._worth(best) * longer.steps < 1
            if not (could_pay and best.steps < MOST_STEPS and self._try(longer)):
                break
            if self._worth(longer) < DOUBLING_MARGIN * self._worth(best):
                break
            best = longer
        return best

    def _try(self, move: Move) -> bool:
        """Record the move's mean report, if the warm-up has room for it."""
        chains = self._chains
        if move not in self._trials and 0 < self._length <= self._warmup - chains.iteration:
            move.apply(chains)
            chains.advance(self._length)
            self._trials[move] = chains.mean_report(self._length)
        return move in self._trials

    def _distance(self, move: Move) -> float:
        """The mean squared jump, marked down a little for rejections, which come in runs."""
        report = self._trials[move]
        return float(report.moves.distance * report.acceptance_rate**0.5)

    def _worth(self, move: Move) -> float:
        """Effective draws for each gradient, were the chain an autoregression.

        The squared radius is the ChEES criterion (Hoffman, Radul and Sountsov 2021), which weighs
        the widest directions most, and gives nothing for a jump to the mirror image.
        """
        report, moves = self._trials[move], self._trials[move].moves
        radius, square = np.mean([each.moves[2:4] for each in self._trials.values()], axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            # A radius changes by more where it is large, as it may have been in this trial.
            radial = moves.radial_distance * radius / moves.radius / (square - radius**2)
            change = np.fmin(moves.distance / radius if move.steps == 1 else radial, 2.0)
        # Rejections come in runs, so they cost more than their lost distance.
        return float(report.acceptance_rate**2 * change / (4 - change) / move.steps)

    def _finish(self, choice: Choice) -> Choice:
        """Spend the rest of the warm-up on the chosen move, which is also its longest trial."""
        chains, left = self._chains, self._warmup - self._chains.iteration
        choice.move.apply(chains)
        chains.advance(left)
        if choice.move != choice.trajectory and sticks(chains, left):
            choice = choice._replace(move=choice.trajectory)
        choice.move.apply(chains)
        return choice
