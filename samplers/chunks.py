"""The compiled programs that start some chains and take them through a chunk of iterations."""

from collections.abc import Callable, Hashable
from functools import partial
from operator import itemgetter
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from samplers import adaptation
from samplers.aliases import AnyArray, KernelState, PyTree
from samplers.hardware import LOOP_COMPILE, QUICK_COMPILE
from samplers.kernels.base import Kernel, Moves, StepInfo

COUNT = jax.ShapeDtypeStruct((), np.float64)


class Transition(Hashable, Protocol):
    """All that a chain does, as a hashable value: equal transitions share compiled programs.

    If it has a true `starts_by_stepping`, a step of size zero gives a chain's first state. With a
    true `reports_moves`, its kernel's reports hold `Moves`.
    """

    @property
    def target_acceptance(self) -> float | tuple[float, ...]:
        """A number, or one for each step size."""

    def kernel(self, data: PyTree, step_size: Array) -> Kernel: ...

    def observe(self, position: PyTree, data: PyTree) -> tuple[PyTree, Array]:
        """The pytree to store at a kept draw, and a vector to take running moments of."""


class RunningMoments(NamedTuple):
    """Welford's running mean and sum of squared deviations."""

    n: AnyArray
    mean: AnyArray
    squares: AnyArray


class Carry(NamedTuple):
    """One chain's whole state. `tally` sums the step reports since warm-up ended."""

    state: KernelState
    tuning: adaptation.Tuning
    tally: StepInfo
    moments: RunningMoments


class Schedule(NamedTuple):
    """Which iterations a chunk runs. These are traced, so changing them compiles nothing."""

    start: AnyArray
    stop: AnyArray
    thin: AnyArray
    adapt_until: AnyArray
    recording: AnyArray


def blank_carry(
    transition: Transition, data: PyTree, positions: PyTree, step_size: np.ndarray
) -> Carry:
    """The carry of chains that have not moved, with zeros for all of a state but its position."""
    one = jax.tree.map(lambda leaf: leaf[:1], (positions, step_size))
    state, chains = start_states.eval_shape(transition, data, *one), len(step_size)
    zeros = jax.tree.map(lambda leaf: np.zeros((chains, *leaf.shape[1:]), leaf.dtype), state)
    _, tracked = observe.eval_shape(transition, jax.tree.map(itemgetter(0), positions), data)
    sums = np.zeros((chains, tracked.size))
    return Carry(
        zeros._replace(position=positions),
        adaptation.start_tuning(step_size),
        blank_tally(transition, step_size),
        RunningMoments(np.zeros(chains), sums, sums),
    )


def blank_tally(transition: Transition, step_size: np.ndarray) -> StepInfo:
    zero: AnyArray = np.zeros_like(step_size)
    moves = (
        Moves._make([zero] * len(Moves._fields))
        if getattr(transition, "reports_moves", False)
        else None
    )
    return StepInfo(zero, zero, zero, zero, moves)


@partial(jax.jit, static_argnums=0, compiler_options=QUICK_COMPILE)
def start_states(
    transition: Transition, data: PyTree, positions: PyTree, step_size: Array
) -> KernelState:
    return _each_chain(
        lambda position, step: transition.kernel(data, step).init(position), positions, step_size
    )


@partial(jax.jit, static_argnums=(0, 1), compiler_options=LOOP_COMPILE)
def run_chunk(
    transition: Transition, slots: int, data: PyTree, keys: Array, carry: Carry, schedule: Schedule
) -> tuple[Carry, PyTree]:
    """Advance all chains from `start` to `stop`, filling a slot every `thin` iterations.

    A slot holds what is kept, and the chain's count of divergences so far.
    """

    def run_chain(raw_key: Array, carry: Carry) -> tuple[Carry, PyTree]:
        def iterate(iteration: Array, carry: Carry) -> Carry:
            adapting = iteration < schedule.adapt_until
            kernel = transition.kernel(data, adaptation.current_step_size(carry.tuning, adapting))
            state, info = kernel.step(_iteration_key(raw_key, iteration), carry.state)
            shortfall = jnp.asarray(transition.target_acceptance) - info.acceptance_rate
            tuning = adaptation.tune(carry.tuning, shortfall, adapting)
            tally = jax.tree.map(
                lambda total, new: total + jnp.where(adapting, 0.0, new), carry.tally, info
            )
            return Carry(state, tuning, tally, carry.moments)

        def fill_slot(slot: Array, filling: tuple[Carry, PyTree]) -> tuple[Carry, PyTree]:
            carry, filled = filling
            first = schedule.start + slot * schedule.thin
            carry = jax.lax.fori_loop(first, first + schedule.thin, iterate, carry)
            kept, tracked = observe(transition, carry.state.position, data)
            moments = _add_draw(carry.moments, tracked, schedule.recording)
            put = partial(jax.lax.dynamic_update_index_in_dim, index=slot, axis=0)
            draw = kept, carry.tally.is_divergent.sum()
            return carry._replace(moments=moments), jax.tree.map(put, filled, draw)

        kept = observe.eval_shape(transition, carry.state.position, data)[0], COUNT
        empty = jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), kept)
        used = (schedule.stop - schedule.start) // schedule.thin
        return jax.lax.fori_loop(0, used, fill_slot, (carry, empty))

    return _each_chain(run_chain, keys, carry)


def _each_chain(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`vmap`, except that a lone chain is spared its cost in tracing and in masked loops."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    alone = function(*jax.tree.map(itemgetter(0), arguments))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], alone)


@partial(jax.jit, static_argnums=0)  # so that its shapes and its program share one trace
def observe(transition: Transition, position: PyTree, data: PyTree) -> tuple[PyTree, Array]:
    return transition.observe(position, data)


def _iteration_key(raw_key: Array, iteration: Array) -> Array:
    """Threefry gives independent streams for adjacent keys, so no hashing is needed here."""
    offset = jnp.array([0, 1], jnp.uint32) * iteration.astype(jnp.uint32)
    return jax.random.wrap_key_data(raw_key + offset, impl="threefry2x32")


def _add_draw(moments: RunningMoments, value: Array, counted: Array) -> RunningMoments:
    n = moments.n + jnp.where(counted, 1.0, 0.0)
    deviation = jnp.where(counted, value - moments.mean, 0.0)
    mean = moments.mean + deviation / jnp.maximum(n, 1.0)
    squares = jnp.where(moments.n > 0, moments.squares, 0.0)  # so that n = 0 starts afresh
    return RunningMoments(n, mean, squares + deviation * (value - mean))
