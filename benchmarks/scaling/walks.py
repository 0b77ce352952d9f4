"""Short walks from equilibrium, and what they tell of a sampler.

A walk that starts in equilibrium stays there, so even a few steps estimate the mean squared jump
without bias. That is what makes 25,000 dimensions cheap: a random walk there needs about 75,000
iterations for one effective draw.
"""

import time
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

import samplers
from benchmarks.scaling.targets import Case
from samplers.hardware import LOOP_COMPILE
from samplers.kernels import choose_sampler
from samplers.preconditioners import Linear
from samplers.target import Target

# In high dimensions, the normal quantile of the acceptance rate grows as this power of the step.
POWERS = {"rwmh": 1, "mala": 3, "nuts": 2}
GIMALA_STEPS = 1.6 ** np.arange(-1, 6)  # multiples of its first
TUNING_WALKS = (1, 1, 1, 1, 2, 2, 4, 12)
LEAST_ESS, MOST_R_HAT, CHAINS = 400, 1.05, 4


class Walk(NamedTuple):
    """`jumps` is each coordinate's mean squared jump, and `evaluations` is by iteration."""

    end: Any
    jumps: Any
    acceptance: Any
    evaluations: Any
    trace: Any


@partial(jax.jit, static_argnums=(0, 1, 2), compiler_options=LOOP_COMPILE)
def walk(
    target: Target, sampler: str, length: int, given: Any, start: Any, seed: Any, step: Any, at: Any
) -> Walk:
    """`length` iterations from a whitened start, tracing the coordinate `at` in natural units."""
    preconditioner, data = given
    place = partial(preconditioner.place, moments=partial(target.latent_moments, data=data))

    def logdensity(z: jax.Array) -> jax.Array:
        x, log_jacobian = place(z)
        return target(x, data) + log_jacobian

    kernel = choose_sampler(sampler).build(logdensity, step)

    def iterate(carry: Any, key: jax.Array) -> tuple[Any, Any]:
        state, before, jumps = carry
        state, info = kernel.step(key, state)
        evaluations = jnp.maximum(info.gradients, 1)
        x = place(state.position)[0]
        return (state, x, jumps + (x - before) ** 2), (info.acceptance_rate, evaluations, x[at])

    first = kernel.init(start), place(start)[0], jnp.zeros_like(start)
    keys = jax.random.split(jax.random.key(seed), length)
    (state, _, jumps), (rates, evaluations, trace) = jax.lax.scan(iterate, first, keys)
    return Walk(state.position, jumps / length, rates.mean(), evaluations.mean(dtype=float), trace)


class Jumps(NamedTuple):
    """For each start: the slowest group's squared jump over its variance, and the walk's costs."""

    relative: np.ndarray
    acceptance: np.ndarray
    evaluations: np.ndarray
    seconds: np.ndarray
    coordinate: int

    @property
    def autocorrelation_time(self) -> float:
        """That of an AR(1) with these jumps. No reversible chain with them has a shorter one."""
        return 4 / self.relative.mean() - 1


class Walker:
    """One sampler on one case. Use it inside `compute_on`."""

    def __init__(self, case: Case, sampler: str, preconditioned: bool, numbers: int) -> None:
        """A walk draws about `numbers` random numbers."""
        size = len(case.sd)
        self.case, self.sampler = case, sampler
        self.starts = case.whitened if preconditioned else case.natural
        change = case.preconditioner if preconditioned else Linear(np.zeros(size), np.ones(size))
        self.given = jax.device_put((change, case.data))
        length = int(np.clip(numbers // size, 32, 2048))
        self.length = length // 8 if sampler == "nuts" else length
        self.step = choose_sampler(sampler).first_step_size(size)
        self.step *= 1 if preconditioned else case.sd.min()
        began = time.perf_counter()
        self._walk(self.starts[0], 0)
        self.first_call_seconds = time.perf_counter() - began

    def tune(self) -> None:
        """Find the step size that gives the usual acceptance rate, or for gimala moves furthest."""
        if self.sampler == "gimala":
            steps = {*np.minimum(1.0, self.step * GIMALA_STEPS), 1.0}
            self.step = max(steps, key=self._distance)
            return
        aim = choose_sampler(self.sampler).target_acceptance
        for number, count in enumerate(TUNING_WALKS):
            starts = self.starts[:count]
            walks = [self._walk(start, 100 * number + place) for place, start in enumerate(starts)]
            rate = np.clip(np.mean([each.acceptance for each in walks]), 1e-6, 1 - 1e-3)
            ratio = (ndtri(aim / 2) / ndtri(rate / 2)) ** (1 / POWERS[self.sampler])
            self.step *= np.clip(ratio, 0.25, 2.0)

    def _distance(self, step: float) -> float:
        self.step = step
        return sum(
            self._walk(start, place).jumps.sum() for place, start in enumerate(self.starts[:8])
        )

    def jumps(self) -> Jumps:
        walks, seconds = [], []
        for place, start in enumerate(self.starts):
            began = time.perf_counter()
            walks.append(self._walk(start, 10_000 + place))
            seconds.append((time.perf_counter() - began) / self.length)
        groups, sd = self.case.groups, self.case.sd
        relative = np.array([np.bincount(groups, each.jumps / sd**2) for each in walks])
        relative /= np.bincount(groups)
        slowest = relative.mean(axis=0).argmin()
        rates, evaluations = np.array([(each.acceptance, each.evaluations) for each in walks]).T
        coordinate = int(np.argmax(groups == slowest))
        return Jumps(relative[:, slowest], rates, evaluations, np.array(seconds), coordinate)

    def autocorrelation_time(self, jumps: Jumps, most_seconds: float) -> float | None:
        """From four long chains, or None if those that fit in the time are too short to tell."""
        least = LEAST_ESS * max(1.0, jumps.autocorrelation_time)
        iterations = min(5 * least, most_seconds / np.median(jumps.seconds))
        if iterations < least:
            return None
        walks, traces = int(np.ceil(iterations / CHAINS / self.length)), []
        for chain, position in enumerate(self.starts[:CHAINS]):
            for number in range(walks):
                found = self._walk(position, 20_000 + CHAINS * number + chain, jumps.coordinate)
                position = found.end
                traces.append(found.trace)
        draws = np.concatenate(traces).reshape(CHAINS, -1)
        found = samplers.diagnose(draws)
        is_enough = found.ess_bulk[0] >= LEAST_ESS and found.r_hat[0] <= MOST_R_HAT
        return draws.size / found.ess_bulk[0] if is_enough else None

    def _walk(self, start: np.ndarray, seed: int, at: int = 0) -> Walk:
        moving = start, np.int64(seed), np.float64(self.step), np.int64(at)
        return jax.device_get(
            walk(self.case.target, self.sampler, self.length, self.given, *moving)
        )
