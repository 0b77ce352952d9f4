"""The one chain runner: chains in lanes, iterations in compiled chunks, thinning on the device."""

import time
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from functools import cached_property, lru_cache, partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from samplers import adaptation
from samplers.aliases import KernelState, Namespace, Program, PyTree
from samplers.checkpoint import JOURNAL, Identity
from samplers.chunks import (
    COUNT,
    Carry,
    Schedule,
    Transition,
    blank_carry,
    blank_tally,
    observe,
    run_chunk,
    start_states,
)
from samplers.devices import devices_in_use, takes_gpu_route
from samplers.kernels.base import StepInfo
from samplers.parallel import Lanes, count_numbers, shapes_of

CHUNK_SECONDS = 0.25
FIRST_CHUNK = 2  # iterations, before their cost is known
MOST_SLOTS = 256
CHUNK_BYTES = 2**22  # of draws, over all chains
SPARE_BYTES = 2**18  # in empty slots, which cost less to fetch than to cut off
# With fewer numbers in the data and a state, many chains cost hardly more than one.
LIGHT_BELOW = 300

Delegate = Callable[..., PyTree]
# While set, `advance` and `record` hand their work to `delegate(chains, method, *arguments)`, which
# runs it in other processes by way of `pause`, `resume` and `take_over`.
DELEGATE: ContextVar[Delegate | None] = ContextVar("delegate", default=None)
_BACKGROUND = ThreadPoolExecutor(1, thread_name_prefix="compiler")


class Paused(NamedTuple):
    """All that decides some chains' next draws, but for the data. Its arrays are NumPy's."""

    transition: Transition
    keys: np.ndarray
    carry: Carry
    iteration: int
    adapt_until: int
    chunk_size: int | None


def chain_keys(seed: int, chains: int) -> np.ndarray:
    """One raw key for each chain, which depends on the seed and the chain's number alone."""
    streams = [np.random.SeedSequence(seed, spawn_key=(0, chain)) for chain in range(chains)]
    return np.stack([stream.generate_state(2) for stream in streams])


class Chains:
    """Chains under way. Use it inside `compute_on`.

    `positions` and `step_size` have a leading axis of chains. Step sizes adapt at iterations
    before `adapt_until`. An iteration's randomness depends on (seed, chain, iteration) alone.
    """

    _reached: "_Reached"

    def __init__(
        self,
        transition: Transition,
        data: PyTree,
        positions: PyTree,
        step_size: np.ndarray,
        *,
        seed: int,
        adapt_until: int,
        iteration: int = 0,
        chunk_size: int | None = None,
        on_progress: Callable[[int], None] = lambda iteration: None,
    ) -> None:
        self.transition, self.data = transition, jax.device_put(data)
        self.keys = chain_keys(seed, len(step_size))
        self.adapt_until, self.chunk_size = adapt_until, chunk_size
        self.on_progress: Callable[[int], None] = lambda iteration: None
        self._lay_out(positions)
        blank = blank_carry(transition, self.data, positions, step_size)
        self._start(iteration, blank, step_size)
        self.on_progress = on_progress

    @classmethod
    def compile_ahead(
        cls, transition: Transition, data: PyTree, positions: PyTree, step_size: np.ndarray
    ) -> list[Future[None]]:
        """Begin to compile for chains of these shapes, on another core, while work goes on.

        A repeated call skips this. If its program has gone since, the first chunk compiles it.
        """
        compiling = _compilation(transition, shapes_of((data, positions)), *devices_in_use())
        if compiling:
            return compiling
        carry = blank_carry(transition, data, positions, step_size)
        blank = cls.resume(
            Paused(transition, chain_keys(0, len(step_size)), carry, 0, 0, None), data
        )
        # Tracing holds Python's lock, so it is done here, before the caller's own.
        blank._prepare(run_chunk.lower)
        compiling.append(_BACKGROUND.submit(blank._prepare, run_chunk))
        return compiling

    @property
    def iteration(self) -> int:
        return self._reached.iteration

    @property
    def carry(self) -> Carry:
        """The chains' states, in NumPy. Until they are asked for they stay on the devices."""
        return self._reached.carry

    @property
    def step_size(self) -> np.ndarray:
        return adaptation.tuned_step_size(self.read(lambda carry: carry.tuning))

    def read(self, select: Callable[[Carry], PyTree]) -> PyTree:
        """A part of the chains' states, in NumPy. The rest stays on the devices."""
        return self._lanes.gather(list(map(select, self._reached.parts)))

    def mean_report(self, iterations: int) -> StepInfo:
        """The mean over all chains of the last `iterations`, which must be all that are tallied."""
        tally = self.read(lambda carry: carry.tally)
        return jax.tree.map(lambda total: total.mean() / iterations, tally)

    def find_broken_field(self) -> str | None:
        """The name of a field of the states that is not finite."""
        xp = _namespace()
        for part in self._reached.parts:
            for name, field in part.state._asdict().items():
                if not all(xp.isfinite(leaf).all() for leaf in jax.tree.leaves(field)):
                    return name
        return None

    def retune(self, step_size: float | np.ndarray, adapt_until: int = 0, **fields: float) -> None:
        """Give all chains one step size and these fields of a state, and begin the tallies anew."""
        count, self.adapt_until = self._lanes.width, adapt_until
        sizes = np.full((count, *np.shape(step_size)), step_size, float)
        given = {name: np.full(count, value) for name, value in fields.items()}
        fresh = given, adaptation.start_tuning(sizes), blank_tally(self.transition, sizes)
        parts = [
            Carry(part.state._replace(**given), tuning, tally, part.moments._replace(n=n))
            for part, ((given, tuning, tally), n) in zip(
                self._reached.parts, self._lanes.copies((fresh, np.zeros(count))), strict=True
            )
        ]
        self._reached = _Reached(self.iteration, parts, self._lanes)

    def advance(self, iterations: int) -> None:
        """Run without keeping anything."""
        self._run_stage(iterations, 0, 1)

    def draw(self, draws: int, thin: int = 1) -> PyTree:
        """Keep every `thin`-th state, as NumPy arrays with leading axes (chain, draw)."""
        return self.record(draws, thin)[0]

    def record(self, draws: int, thin: int = 1) -> tuple[PyTree, np.ndarray]:
        """As `draw`, with each chain's running count of divergences at each draw."""
        return self._run_stage(0, draws, thin)

    def pooled_moments(self, *, within: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Mean and SD of the tracked vector over the kept draws of all chains.

        With `within`, the SD leaves out the differences between chains.
        """
        xp, lanes, sums = _namespace(), self._lanes, []
        for lane, part in enumerate(self._reached.parts):
            real = min(lanes.width, lanes.count - lane * lanes.width)  # the rest are padding
            n, means, squares = (xp.asarray(leaf)[:real] for leaf in part.moments)
            centre = means.mean(axis=0)
            spread = squares.sum(axis=0) + (0 if within else n @ (means - centre) ** 2)
            sums.append(jax.device_get((n.sum(), centre, spread)))
        n, means, squares = map(np.array, zip(*sums, strict=True))
        mean = n @ means / n.sum()
        total = squares.sum(axis=0) + (0 if within else n @ (means - mean) ** 2)
        return mean, np.sqrt(total / (n.sum() - 1))

    def pause(self, parts: int = 1) -> list[Paused]:
        """The chains in at most `parts` consecutive groups, each of which can go on elsewhere."""
        count, carry = len(self.keys), self.carry
        shared = self.iteration, self.adapt_until, self.chunk_size
        return [
            Paused(self.transition, self.keys[rows], jax.tree.map(itemgetter(rows), carry), *shared)
            for rows in np.array_split(np.arange(count), min(parts, count))
        ]

    @classmethod
    def resume(cls, paused: Paused, data: PyTree) -> "Chains":
        """Chains that go on from `paused`. `data` is the paused chains' `data`."""
        chains = cls.__new__(cls)
        chains.transition, chains.data = paused.transition, jax.device_put(data)
        chains.keys, chains.adapt_until = paused.keys, paused.adapt_until
        chains.chunk_size, chains.on_progress = paused.chunk_size, lambda iteration: None
        chains._lay_out(paused.carry.state.position)
        chains._go_to(paused.iteration, paused.carry)
        return chains

    def take_over(self, parts: Sequence[Paused]) -> None:
        """Go on from where the groups that `pause` gave have got to."""
        carry = jax.tree.map(lambda *leaves: np.concatenate(leaves), *(p.carry for p in parts))
        self._go_to(parts[0].iteration, carry)
        self.on_progress(self.iteration)

    def _lay_out(self, positions: PyTree) -> None:
        """Choose the lanes and the room for a chunk's draws."""
        one, count = jax.tree.map(itemgetter(0), positions), len(self.keys)
        self._kept = observe.eval_shape(self.transition, one, self.data)[0], COUNT
        self._slot_bytes = 8 * count * count_numbers(self._kept)
        self.slots = int(np.clip(CHUNK_BYTES // self._slot_bytes, 1, MOST_SLOTS))
        self._lanes = Lanes(
            count, self.data, one_on_cpu=count_numbers((one, self.data)) < LIGHT_BELOW
        )
        self._is_compiled, self._iterations_a_second = False, FIRST_CHUNK / CHUNK_SECONDS

    def _go_to(self, iteration: int, carry: Carry) -> None:
        self._reached = _Reached(iteration, self._lanes.scatter(carry), self._lanes)

    def _run_stage(self, skipped: int, draws: int, thin: int) -> PyTree:
        """Pass over `skipped` iterations or keep `draws`, going on from a checkpoint if any."""
        first, stop = self.iteration, self.iteration + skipped + draws * thin
        stored = jax.tree.map(
            lambda leaf: np.empty((len(self.keys), draws, *leaf.shape), leaf.dtype), self._kept
        )
        if (journal := JOURNAL.get()) is None:
            while self.iteration < stop:
                self._run_piece(stored if draws else None, first, stop, thin)
            return stored

        def state() -> PyTree:
            done = (self.iteration - first) // thin
            return _for_checkpoint(self.carry, jax.tree.map(lambda leaf: leaf[:, :done], stored))

        stage = journal.begin(self._identity, (first, skipped, draws, thin))
        if restored := stage.restore(_for_checkpoint(self._reached.parts[0], stored)):
            iteration, saved = restored
            carry, earlier = _from_checkpoint(saved, (iteration - first) // thin if draws else 0)
            _store(stored, earlier, 0)
            self._go_to(iteration, carry)
            self.on_progress(iteration)
        try:
            while self.iteration < stop:
                self._run_piece(stored if draws else None, first, stop, thin)
                stage.save(self.iteration, state, only_if_due=True)
        except KeyboardInterrupt:
            stage.save(self.iteration, state)
            raise
        stage.save(self.iteration, state)
        return stored

    def _run_piece(self, stored: PyTree, first: int, stop: int, thin: int) -> None:
        """One chunk of a stage. The chains move on only once its draws are in `stored`."""
        done, into_draw = divmod(self.iteration - first, thin)
        left = stop - self.iteration
        if delegate := DELEGATE.get():
            return self._hand_over(delegate, stored, done, into_draw, left, thin)
        most = self.chunk_size or max(1, int(CHUNK_SECONDS * self._iterations_a_second))
        if stored is None:
            count, length, recording = 1, min(most, left), False
        elif into_draw or most < thin:  # one draw takes several chunks
            count, length = 1, min(most, thin - into_draw)
            recording = into_draw + length == thin
        else:
            count, length, recording = min(most // thin, self.slots, left // thin), thin, True
        parts, kept = self._run_chunk(count, length, recording)
        if recording:
            is_large = (self.slots - count) * self._slot_bytes > SPARE_BYTES
            xp = _namespace() if is_large else np
            kept = jax.tree.map(lambda leaf: xp.asarray(leaf)[:, :count], kept)
            _store(stored, self._lanes.gather(kept), done)
        self._reached = _Reached(self.iteration + count * length, parts, self._lanes)
        self.on_progress(self.iteration)

    def _hand_over(
        self,
        delegate: Delegate,
        stored: PyTree,
        done: int,
        into_draw: int,
        left: int,
        thin: int,
    ) -> None:
        """Have the rest of a stage, or of a draw that was begun, run elsewhere."""
        before = self._reached
        try:
            if stored is None:
                delegate(self, "advance", left)
            else:
                plan = (1, thin - into_draw) if into_draw else (left // thin, thin)
                _store(stored, delegate(self, "record", *plan), done)
        except KeyboardInterrupt:  # a checkpoint must not count draws that never arrived
            self._reached = before
            raise

    def _start(self, iteration: int, blank: Carry, step_size: np.ndarray) -> None:
        lanes, fresh = self._lanes, self._lanes.scatter(blank._replace(state=None))
        if getattr(self.transition, "starts_by_stepping", False):
            # A step of length zero from an impossible state is accepted, and needs no new program.
            never = np.full_like(step_size, -np.inf)
            still = blank.tuning._replace(first=never, average=never)
            begun = lanes.scatter((blank.state._replace(logdensity=never), still))
            parts = [Carry(*own, *rest[2:]) for own, rest in zip(begun, fresh, strict=True)]
            self._reached = _Reached(0, parts, lanes)
            self._run_piece(None, 0, 1, 1)
            states = [part.state for part in self._reached.parts]
        else:

            def start(program: Program, data: PyTree, part: tuple[PyTree, Array]) -> KernelState:
                return program(self.transition, data, *part)

            parts = lanes.scatter((blank.state.position, step_size))
            lanes.vet(partial(start, start_states.lower), parts)
            lanes.prepare(partial(start, start_states), parts)
            # By way of NumPy, since a weakly typed leaf would have the chunk compiled twice.
            states = lanes.scatter(lanes.gather(lanes.run(partial(start, start_states), parts)))
        parts = [rest._replace(state=state) for state, rest in zip(states, fresh, strict=True)]
        self._reached = _Reached(iteration, parts, lanes)

    def _in_lanes(
        self, program: Program, count: int, length: int, recording: bool
    ) -> tuple[Program, list[PyTree], list[Carry]]:
        """The arguments of `Lanes.run` that give `program` a chunk's arguments."""
        bounds = [self.iteration, self.iteration + count * length, length, self.adapt_until]
        schedule = Schedule._make([*np.array(bounds, np.int64), np.bool_(recording)])

        def call(data: PyTree, keys: Array, carry: Carry) -> PyTree:
            return program(self.transition, self.slots, data, keys, carry, schedule)

        return call, self._lanes.split(self.keys), self._reached.parts

    def _prepare(self, program: Program) -> None:
        self._lanes.prepare(*self._in_lanes(program, 0, 1, False))

    def _run_chunk(
        self, count: int, length: int, recording: bool
    ) -> tuple[list[Carry], list[PyTree]]:
        """Each lane's carry and draws after `count` runs of `length` iterations."""
        if not self._is_compiled:
            self._lanes.vet(*self._in_lanes(run_chunk.lower, 0, 1, False), known_as=self.transition)
            self._prepare(run_chunk)
            self._is_compiled = True
        began = time.perf_counter()
        found = self._lanes.run(*self._in_lanes(run_chunk, count, length, recording))
        carries, kept = zip(*found, strict=True)
        # A short chunk at the end of a stage looks slow, so the estimate never falls far at once.
        measured = count * length / (time.perf_counter() - began)
        self._iterations_a_second = max(measured, self._iterations_a_second / 2)
        return list(carries), list(kept)

    @cached_property
    def _identity(self) -> Identity:
        """A trial iteration tells models apart, even those whose functions share their names."""
        carries, kept = self._run_chunk(1, 1, recording=True)
        settings = self.transition, self.keys.tolist(), int(self.adapt_until)
        states, draws = self._lanes.gather(carries).state, self._lanes.gather(kept)
        first = jax.tree.map(lambda leaf: leaf[:, 0], draws[0])
        return Identity.of(settings, self.data, (states, first, self.carry.tuning))


class _Reached:
    """An iteration with its states, replaced together so that Ctrl-C cannot part them."""

    def __init__(self, iteration: int, parts: list[Carry], lanes: Lanes) -> None:
        self.iteration, self.parts, self._lanes = iteration, parts, lanes

    @cached_property
    def carry(self) -> Carry:
        return self._lanes.gather(self.parts)


@lru_cache(16)
def _compilation(*program: Hashable) -> list[Future[None]]:
    """A place for what `compile_ahead` begins."""
    return []


def _namespace() -> Namespace:
    """The array library for a reduction whose input should not leave a GPU."""
    return jnp if takes_gpu_route() else np


def _for_checkpoint(carry: Carry, stored: tuple[PyTree, np.ndarray]) -> tuple[PyTree, ...]:
    """The leaves in their stored order. Format 1 ends before the last two."""
    tally = carry.tally._replace(gradients=None)
    return carry._replace(tally=tally), *stored, carry.tally.gradients


def _from_checkpoint(saved: tuple[PyTree, ...], draws: int) -> tuple[Carry, tuple[PyTree, PyTree]]:
    """The inverse of `_for_checkpoint`. What format 1 did not count is NaN."""
    carry, kept, divergences, gradients = saved
    divergent = carry.tally.is_divergent
    if gradients is None:
        gradients = np.where(carry.tally.acceptance_rate > 0, np.nan, 0.0)
        divergences = np.full((len(divergent), draws), np.nan if divergent.any() else 0.0)
    return carry._replace(tally=carry.tally._replace(gradients=gradients)), (kept, divergences)


def _store(stored: PyTree, draws: PyTree, first: int) -> None:
    for whole, part in zip(jax.tree.leaves(stored), jax.tree.leaves(draws), strict=True):
        whole[:, first : first + part.shape[1]] = part
