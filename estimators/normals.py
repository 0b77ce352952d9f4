"""NumPy's seeded normals, made on any device.

`RandomState(PCG64(seed))` takes one number after another, which NumPy promises never to change.
Its state is a linear congruence, s → A·s + c modulo 2¹²⁸, so k steps lead to s + Gₖ·d, where
Gₖ = 1 + A + … + Aᵏ⁻¹ and d is the first step's change. A device can thus make all of a stream's
numbers at once. Its uniforms are NumPy's to the bit, and its normals to rounding.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from estimators.arrays import AnyArray, namespace

MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645  # PCG64's A
MODULUS = 2**128
ACCEPTED = math.pi / 4  # of the polar method's pairs
SPARE_SDS = 16  # too few pairs are then accepted with a chance below 1e-24


class Wide(NamedTuple):
    """Integers modulo 2¹²⁸, as two unsigned halves."""

    high: AnyArray
    low: AnyArray

    @classmethod
    def of(cls, integers: Sequence[int]) -> "Wide":
        return cls(*np.array([divmod(each % MODULUS, 2**64) for each in integers], np.uint64).T)

    def plus(self, other: "Wide") -> "Wide":
        low = self.low + other.low
        return Wide(self.high + other.high + (low < other.low).astype(low.dtype), low)

    def times(self, other: "Wide") -> "Wide":
        mask = np.uint64(2**32 - 1)
        (a, b), (c, d) = ((half >> 32, half & mask) for half in (self.low, other.low))
        middle = a * d + (b * d >> 32)
        carry = a * c + (middle >> 32) + ((b * c + (middle & mask)) >> 32)
        return Wide(carry + self.high * other.low + self.low * other.high, self.low * other.low)


class Streams(NamedTuple):
    """The `state` and the `increment` c of some PCG64 generators."""

    state: Wide
    increment: Wide

    @classmethod
    def of(cls, seeds: Sequence[np.random.SeedSequence]) -> "Streams":
        states = [np.random.PCG64(seed).state["state"] for seed in seeds]
        return cls(
            Wide.of([own["state"] for own in states]), Wide.of([own["inc"] for own in states])
        )


def standard_normals(streams: Streams, shape: tuple[int, ...]) -> AnyArray:
    """Each stream's `RandomState.standard_normal(shape)`, along a new leading axis."""
    if namespace(streams.state.low) is np:
        return _in_numpy(streams, shape)
    count = math.prod(shape)
    normals = jax.vmap(_polar_normals, (0, None))(streams, -(-count // 2))
    return normals[:, :count].reshape(-1, *shape)


def _in_numpy(streams: Streams, shape: tuple[int, ...]) -> np.ndarray:
    generator = np.random.RandomState(np.random.PCG64(0))
    fresh, normals = generator.get_state(legacy=False), []
    for halves in np.transpose([*streams.state, *streams.increment]).tolist():
        state = {"state": halves[0] << 64 | halves[1], "inc": halves[2] << 64 | halves[3]}
        generator.set_state({**fresh, "state": state})
        normals.append(generator.standard_normal(shape))
    return np.stack(normals)


def _polar_normals(stream: Streams, pairs: int) -> jax.Array:
    """Marsaglia's polar method, which keeps the points that fall inside the unit circle."""
    tried = math.ceil((pairs + SPARE_SDS * math.sqrt(pairs * (1 - ACCEPTED))) / ACCEPTED) + 32
    points = 2 * _uniforms(stream, 2 * tried).reshape(tried, 2) - 1
    squares = points[:, 0] ** 2 + points[:, 1] ** 2
    inside = (squares < 1) & (squares > 0)
    normals = points[:, ::-1] * jnp.sqrt(-2 * jnp.log(squares) / squares)[:, None]
    # Rejected points go past the end, each to a place of its own.
    places = jnp.where(inside, jnp.cumsum(inside) - 1, tried + jnp.arange(tried))
    kept = jnp.full((pairs, 2), jnp.nan).at[places].set(normals, mode="drop", unique_indices=True)
    return kept.ravel()


def _uniforms(stream: Streams, count: int) -> jax.Array:
    """The first `count`. Each state is a long jump and a short one, to keep their tables small."""
    side = math.isqrt(count) + 1
    short = _geometric_sums(MULTIPLIER, side)[1:]
    long = [short[-1] * each for each in _geometric_sums(pow(MULTIPLIER, side, MODULUS), side - 1)]

    def jump(state: Wide, sums: list[int]) -> Wide:
        change = state.times(Wide.of([MULTIPLIER - 1])).plus(stream.increment)
        return state.plus(change.times(Wide.of(sums)))

    starts = jump(stream.state, long)
    high, low = jump(Wide(starts.high[:, None], starts.low[:, None]), short)
    folded, turn = high ^ low, high >> 58
    bits = folded >> turn | folded << (-turn & 63)
    return (bits.ravel()[:count] >> 11).astype(float) * 2.0**-53


def _geometric_sums(ratio: int, last: int) -> list[int]:
    """G₀ to G_last."""
    steps = itertools.accumulate(
        range(last), lambda total, _: (total * ratio + 1) % MODULUS, initial=0
    )
    return list(steps)
