"""The damped Newton step within bounds, for one problem or a batch, in NumPy or in JAX.

A variance must reach exactly zero, and near ρ = 1 two variances lie in a long flat valley.
L-BFGS takes no bounds and often stops short in that valley, while these objectives give their
curvature for little more than their gradient.
"""

from typing import NamedTuple

import jax
import numpy as np

from estimators.arrays import AnyArray, namespace

TOLERANCE = 1e-12  # on the gain that a Newton step promises, relative to the objective
ROUNDING_TOLERANCE = 1e-7  # accepted instead, once no step makes any difference
LEAST_DAMPING, FIRST_DAMPING, MOST_DAMPING = 1e-11, 1e-5, 1e8


class Quadratic(NamedTuple):
    """Each problem's value, gradient and positive semi-definite curvature."""

    value: AnyArray
    gradient: AnyArray
    curvature: AnyArray

    @classmethod
    def unknown(cls, points: AnyArray) -> "Quadratic":
        """What a search holds before it has tried a point: any finite value is better."""
        xp, shape = namespace(points), points.shape
        return cls(xp.zeros(shape[:-1]) + np.inf, xp.zeros(shape), xp.zeros((*shape, shape[-1])))

    def gain_over(self, best: "Quadratic") -> AnyArray:
        """How far below `best` this lies, or −∞ if any part of it is not finite."""
        xp = namespace(*self)
        with np.errstate(invalid="ignore"):
            total = self.value + self.gradient.sum(axis=-1) + self.curvature.sum(axis=(-2, -1))
            return xp.where(xp.isfinite(total), best.value - self.value, -np.inf)


class NewtonState(NamedTuple):
    """A search's damping, the gain that its last step promised, and whether it has ended."""

    damping: AnyArray
    promised: AnyArray
    converged: AnyArray
    going: AnyArray


def init(points: AnyArray) -> NewtonState:
    xp, shape = namespace(points), points.shape[:-1]
    zeros = xp.zeros(shape)
    return NewtonState(zeros + LEAST_DAMPING, zeros, xp.zeros(shape, bool), xp.ones(shape, bool))


def update(
    gradient: AnyArray,
    state: NewtonState,
    points: AnyArray,
    *,
    value: AnyArray,
    curvature: AnyArray,
    achieved: AnyArray,
    bounds: tuple[AnyArray, AnyArray],
    floor: AnyArray,
) -> tuple[AnyArray, NewtonState]:
    """The next step from the best points so far, given the gain that the last one `achieved`.

    The arguments are those of an optax update. A step to a bound is infinite, so that projecting
    it lands exactly there.
    """
    xp, damping = namespace(gradient), state.damping
    eased = xp.where(achieved > state.promised / 2, damping / 6, damping)
    poor = (achieved <= 0) | (achieved < state.promised / 4)
    damping = xp.where(poor, xp.maximum(5 * damping, FIRST_DAMPING), eased).clip(LEAST_DAMPING)

    sizes = xp.sqrt(xp.diagonal(curvature, axis1=-2, axis2=-1).clip(0))
    sizes = xp.where(sizes == 0, 1.0, sizes)
    gradient, curvature = gradient / sizes, curvature / sizes[..., :, None] / sizes[..., None, :]
    below, above = ((bound - points) * sizes for bound in bounds)
    held = ((below == 0) & (gradient >= 0)) | ((above == 0) & (gradient <= 0))

    ridge = np.eye(points.shape[-1])
    newton = _step(gradient, curvature + LEAST_DAMPING * ridge, held, 0 * gradient)
    gain = -(gradient * newton).sum(axis=-1) / (xp.abs(value) + floor)
    stalled, usable = damping > MOST_DAMPING, xp.isfinite(value)
    converged = usable & (gain < xp.where(stalled, ROUNDING_TOLERANCE, TOLERANCE))
    going = usable & ~converged & ~stalled

    damped = curvature + damping[..., None, None] * ridge
    step = _bounded_step(gradient, damped, below, above, held, going)
    promised = -(step * (gradient + (curvature * step[..., None, :]).sum(axis=-1) / 2)).sum(axis=-1)
    step = xp.where(step >= above, np.inf, xp.where(step <= below, -np.inf, step / sizes))
    return step, NewtonState(damping, promised, converged, going)


def _bounded_step(
    gradient: AnyArray,
    curvature: AnyArray,
    below: AnyArray,
    above: AnyArray,
    held: AnyArray,
    going: AnyArray,
) -> AnyArray:
    """Newton steps that stop at each bound they meet and go on along it, so they never climb."""
    xp = namespace(gradient)

    def to_next_bound(walk: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        step, held, _ = walk
        move = _step(gradient, curvature, held, step) - step
        bound = xp.where(move < 0, below, above)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = xp.where(held | (move == 0), np.inf, (bound - step) / move)
        length = room.min(axis=-1, keepdims=True).clip(0, 1)
        met = room <= length
        return xp.where(met, bound, step + length * move * ~held), held | met, met.any()

    # Each turn but the last holds one more parameter, so the loop ends.
    walk: tuple[AnyArray, ...] = xp.zeros_like(gradient), held | (below == above), going.any()
    if xp is not np:
        return jax.lax.while_loop(lambda walk: walk[2], to_next_bound, walk)[0]
    while walk[2]:
        walk = to_next_bound(walk)
    return walk[0]


def _step(gradient: AnyArray, curvature: AnyArray, held: AnyArray, held_at: AnyArray) -> AnyArray:
    xp = namespace(gradient)
    system = xp.where(held[..., None], np.eye(held.shape[-1]), curvature)
    return xp.linalg.solve(system, xp.where(held, held_at, -gradient)[..., None])[..., 0]
