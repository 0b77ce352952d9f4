"""The two kinds of step in a Gibbs sweep."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from samplers.aliases import AnyArray, PyTree, UserFunction
from samplers.errors import SamplerError, require_count
from samplers.kernels import SamplerName, choose_sampler
from samplers.kernels.base import Sampler, StepInfo
from samplers.target import Layout, Target, call_with_data

Position = dict[str, AnyArray]


@dataclass(frozen=True)
class Exact:
    """A draw from a conditional: `draw(key, position, data)` returns the entries it replaces."""

    draw: Callable[..., Mapping[str, AnyArray]]

    @property
    def aim(self) -> float:
        return 1.0

    def first_step_size(self, position: Position) -> float:
        return 1.0

    def move(
        self, key: PRNGKeyArray, position: Position, data: PyTree, step_size: Array
    ) -> tuple[Position, StepInfo]:
        given = dict(position)
        drawn = self.draw(key, given) if data is None else self.draw(key, given, data)
        if not isinstance(drawn, Mapping) or not drawn:
            raise SamplerError("An Exact step must return a dict of the entries that it draws.")
        _require_entries(list(drawn), position)
        updates = {name: _conform(name, value, position[name]) for name, value in drawn.items()}
        has_nan = jnp.stack([jnp.isnan(value).any() for value in updates.values()]).any()
        return updates, StepInfo(jnp.ones(()), has_nan, jnp.asarray(False))


@dataclass(frozen=True)
class Metropolis:
    """Moves of a kernel on the entries `names`, with a step size tuned during warm-up.

    Args:
        names: The entries of the position that it moves together.
        logdensity: `logdensity(position, data)`. Terms without `names` may be left out.
        sampler: `rwmh`, `mala`, `hmc`, `nuts`, or `smmala` or `mmala` with a dense metric.
        scale: `scale(others, data)` gives the block's rough conditional SDs, or a matrix L with
            LL' its covariance, over the entries flattened in the order of `names`. It sees only
            the other entries, as a scale that depended on the block would bias the chain.
        repeats: Moves in each sweep, of which the last is kept.
        step_size: Where tuning starts, in units of `scale`.
        target_acceptance: The rate that tuning aims for.
        max_drift: For `mala`, `smmala` and `mmala`, the length to which a gradient is cut.
        leapfrog_steps: For `hmc`, the steps in a trajectory; by default a quarter orbit.
        max_doublings: For `nuts`, the most times that a trajectory doubles (default 10).
    """

    names: str | Sequence[str]
    logdensity: UserFunction
    sampler: SamplerName = "rwmh"
    _: KW_ONLY
    scale: UserFunction | None = None
    repeats: int = 1
    step_size: float | None = None
    target_acceptance: float | None = None
    max_drift: float | None = None
    leapfrog_steps: int | None = None
    max_doublings: int | None = None

    def __post_init__(self) -> None:
        names = (self.names,) if isinstance(self.names, str) else tuple(self.names)
        if not names or len(set(names)) < len(names):
            raise SamplerError(f"A Metropolis step needs distinct names, not {self.names!r}.")
        object.__setattr__(self, "names", names)
        if self.step_size is not None and not 0 < self.step_size < np.inf:
            raise SamplerError(f"step_size must be positive, not {self.step_size!r}.")
        require_count("repeats", self.repeats, 1)
        if self.sampler in ("gimala", "auto"):
            raise SamplerError(
                f'sampler="{self.sampler}" needs a pilot run, which a sweep has not. Use "mala".'
            )
        self._recipe()

    @property
    def aim(self) -> float:
        return self._recipe().target_acceptance

    def first_step_size(self, position: Position) -> float:
        _require_entries(self.names, position)
        for name in self.names:
            if position[name].dtype.kind != "f":
                raise SamplerError(
                    f"A Metropolis step moves real numbers, but {name!r} starts at a whole "
                    "number. Write 0.0 for 0, or draw it with an Exact step."
                )
        size = sum(position[name].size for name in self.names)
        return float(self.step_size or self._recipe().first_step_size(size))

    def move(
        self, key: PRNGKeyArray, position: Position, data: PyTree, step_size: Array
    ) -> tuple[Position, StepInfo]:
        block = [position[name] for name in self.names]
        layout = Layout.of(block)
        here = jnp.concatenate([jnp.ravel(entry) for entry in block])
        others = {name: value for name, value in position.items() if name not in self.names}
        root = jnp.asarray(call_with_data(self.scale, others, data) if self.scale else 1.0)
        if root.shape not in ((), here.shape, here.shape * 2):
            raise SamplerError(
                f"The scale of {', '.join(self.names)} must be a number, {here.size} SDs or a "
                f"{here.size} × {here.size} matrix, but has shape {root.shape}."
            )

        def place(offset: Array) -> Array:
            return here + (root @ offset if root.ndim == 2 else root * offset)

        def named(entries: list[Array]) -> Position:
            return dict(zip(self.names, entries, strict=True))

        conditional = Target(
            lambda entries, *data: self.logdensity(others | named(entries), *data), layout
        )
        kernel = self._recipe().build(lambda offset: conditional(place(offset), data), step_size)
        # The other entries have moved since the last sweep, so no cached density can be reused.
        state, reports = jax.lax.scan(
            lambda state, key: kernel.step(key, state),
            kernel.init(jnp.zeros_like(here)),
            jax.random.split(key, self.repeats),
        )
        is_invalid = reports.is_invalid.any() | ~jnp.isfinite(state.logdensity)
        gradients = reports.gradients.sum() + reports.gradients.any()  # and one to begin with
        report = StepInfo(
            reports.acceptance_rate.mean(), is_invalid, reports.is_divergent.any(), gradients
        )
        return named(layout.unflatten(place(state.position))), report

    def _recipe(self) -> Sampler:
        return choose_sampler(
            self.sampler,
            target_acceptance=self.target_acceptance,
            max_drift=self.max_drift,
            leapfrog_steps=self.leapfrog_steps,
            max_doublings=self.max_doublings,
        )


def _require_entries(names: Sequence[str], position: Position) -> None:
    for name in names:
        if name not in position:
            raise SamplerError(f"A step updates {name!r}, but init has only {sorted(position)}.")


def _conform(name: str, drawn: AnyArray, old: Array) -> Array:
    new = jnp.asarray(drawn)
    if new.shape != old.shape:
        raise SamplerError(
            f"A step drew {name!r} with shape {new.shape}, but it starts with shape {old.shape}."
        )
    if not np.can_cast(new.dtype, old.dtype, "same_kind"):
        raise SamplerError(
            f"A step drew {name!r} as {new.dtype}, but it starts as {old.dtype}, which would "
            "round it. Start it in the same type: write 0.0 for 0."
        )
    return new.astype(old.dtype)
