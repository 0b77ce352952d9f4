"""`gibbs`: exact conditionals and Metropolis steps in one sweep, on the common runner."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from samplers.aliases import PyTree, UserFunction, Watch
from samplers.data import as_arguments
from samplers.devices import DeviceKind
from samplers.drawing import Drawing, Plan
from samplers.errors import SamplerError, require_count
from samplers.gibbs_steps import Exact, Metropolis, Position
from samplers.groups import find_groups
from samplers.hardware import compute_on
from samplers.kernels.base import Kernel, StepInfo
from samplers.progress import ProgressBar
from samplers.result import Run
from samplers.runner import Chains
from samplers.stopping import Until
from samplers.target import Layout, call_with_data
from samplers.warmup import tune_step_size


class SweepState(NamedTuple):
    position: Position


@dataclass(frozen=True)
class Sweep:
    """The transition that takes each step in turn. It has one step size for each step."""

    steps: tuple[Exact | Metropolis, ...]
    keep: UserFunction | None

    @property
    def target_acceptance(self) -> tuple[float, ...]:
        return tuple(step.aim for step in self.steps)

    def kernel(self, data: PyTree, step_size: Array) -> Kernel:
        def sweep(key: PRNGKeyArray, state: SweepState) -> tuple[SweepState, StepInfo]:
            position, reports = state.position, []
            keys = jax.random.split(key, len(self.steps))
            for index, step in enumerate(self.steps):
                updates, report = step.move(keys[index], dict(position), data, step_size[index])
                position = {**position, **updates}
                reports.append(report)
            return SweepState(position), jax.tree.map(lambda *parts: jnp.stack(parts), *reports)

        return Kernel(SweepState, sweep)

    def observe(self, position: Position, data: PyTree) -> tuple[PyTree, Array]:
        flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(position)], dtype=float)
        return (call_with_data(self.keep, position, data) if self.keep else position), flat


def gibbs(
    steps: Sequence[Exact | Metropolis],
    init: Mapping[str, PyTree] | Sequence[Mapping[str, PyTree]],
    *,
    data: PyTree = None,
    chains: int = 4,
    warmup: int = 1000,
    draws: int = 1000,
    thin: int = 1,
    seed: int = 0,
    until: Until | None = None,
    keep: UserFunction | None = None,
    watch: Watch | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    device: DeviceKind | None = None,
) -> Run:
    """Sweep through `steps` in order, each updating some entries of a dict given the others.

    Args:
        steps: `Exact` and `Metropolis` steps. Their functions take `data` as a last argument if
            it is given. Equal steps and data of the same shapes compile nothing new.
        init: A dict of arrays at which all chains start, or a list with one for each chain.
            R-hat tells more when the starts are dispersed. From 32 chains on it is nested, if
            groups of four or more share a start.
        data: A pytree of arrays, numbers and strings.
        chains: From 32 on, they pool their warm-up.
        warmup: The sweeps of each chain that tune its Metropolis steps, and are not kept.
        draws: How many each chain keeps; with `until`, how many before the first check.
        thin: Sweeps for each kept draw.
        seed: It decides all the random numbers.
        until: Go on past `draws` until this target is met.
        keep: A pure function of the position and any `data`, whose value is stored in its place.
        watch: A NumPy function of the stored draws, giving the pytree that is diagnosed.
        chunk_size: Sweeps between returns to Python. It never changes the draws.
        progress: Show a bar; by default, on a terminal or in a notebook.
        device: `cpu` or `gpu`; by default JAX's. Chains spread over all devices of that kind.

    Returns:
        The `Run`. Its `acceptance_rate`, `step_size`, `invalid` and `divergent` have shape (chain,
        step); an exact step's step size is NaN.

    >>> def draw_x(key, position):
    ...     return {"x": 0.5 * position["y"] + 0.75**0.5 * jax.random.normal(key)}
    >>> def density_of_y(position):
    ...     return -((position["y"] - 0.5 * position["x"]) ** 2) / 1.5
    >>> steps = (Exact(draw_x), Metropolis("y", density_of_y))
    >>> run = gibbs(steps, {"x": 0.0, "y": 0.0}, until=Until(ess=1000))
    >>> run.converged, run.acceptance_rate.shape, round(float(run.sd["y"]))
    (True, (4, 2), 1)
    """
    plan = Plan(chains, warmup, draws, thin, seed, until)
    if chunk_size is not None:
        require_count("chunk_size", chunk_size, 1)
    _check_steps(steps, warmup)
    starts = _stack_starts(init, chains)
    first = jax.tree.map(lambda leaf: leaf[0], starts)
    step_size = np.tile([step.first_step_size(first) for step in steps], (chains, 1))

    sweep, is_exact = Sweep(tuple(steps), keep), np.array([isinstance(s, Exact) for s in steps])

    def describe(run: Run) -> Run:
        broken = np.flatnonzero(is_exact & run.invalid.any(axis=0))
        if broken.size:
            raise SamplerError(
                f"steps[{broken[0]}] drew NaN in {run.invalid[:, broken[0]].sum():,} sweeps. Check "
                "its conditional, the start, and that the posterior is proper."
            )
        return dataclasses.replace(run, step_size=np.where(is_exact, np.nan, run.step_size))

    def use(data: PyTree) -> PyTree:
        state = SweepState(jax.tree.map(jnp.asarray, first))
        state, _ = sweep.kernel(data, jnp.asarray(step_size[0])).step(jax.random.key(0), state)
        return sweep.observe(state.position, data)

    with compute_on(device), ProgressBar(progress) as bar:
        started = Chains(
            sweep,
            as_arguments(data, use),
            starts,
            step_size,
            seed=seed,
            adapt_until=warmup,
            chunk_size=chunk_size,
            on_progress=bar.reach,
        )
        bar.aim("warming up", warmup)
        tune_step_size(started)
        unflatten, groups = Layout.of(first).unflatten, find_groups(starts)
        drawing = Drawing(started, plan, watch, unflatten, describe, groups, device, progress)
        return drawing.complete(bar)


def _check_steps(steps: object, warmup: int) -> None:
    if not isinstance(steps, Sequence) or not steps:
        raise SamplerError("steps must be a tuple of at least one Exact or Metropolis step.")
    for index, step in enumerate(steps):
        if not isinstance(step, Exact | Metropolis):
            raise SamplerError(
                f"steps[{index}] is {step!r}. Wrap a draw in Exact, or a log-density in Metropolis."
            )
        if isinstance(step, Metropolis) and step.target_acceptance is not None and warmup == 0:
            raise SamplerError("target_acceptance needs a warm-up in which to tune the step size.")


def _stack_starts(init: PyTree, chains: int) -> Position:
    """The starts, with a leading axis of chains. Whole numbers and booleans keep their kind."""
    starts = list(init) if isinstance(init, list | tuple) else [init] * chains
    if not all(isinstance(start, Mapping) and start for start in starts):
        raise SamplerError("init must be a dict of arrays, or a list with one for each chain.")
    if len(starts) != chains:
        raise SamplerError(f"init has {len(starts)} starts, but chains is {chains}.")
    shapes = [{name: np.shape(value) for name, value in start.items()} for start in starts]
    for chain, found in enumerate(shapes):
        if found != shapes[0]:
            raise SamplerError(f"init[{chain}] has shapes {found}, but init[0] has {shapes[0]}.")
    stacked = {}
    for name in shapes[0]:
        values = np.stack([np.asarray(start[name]) for start in starts])
        if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise SamplerError(f"The start of {name!r} must be an array of finite numbers.")
        stacked[name] = values.astype(float) if values.dtype.kind == "f" else values
    return stacked
