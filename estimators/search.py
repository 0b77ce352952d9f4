"""Minimising a batch of smooth problems within bounds: starts, grid points or bootstrap samples.

Both routes take the steps of `estimators.newton`, so they end at the same minima. NumPy drops each
problem as it ends. The compiled route is one optax loop, vmapped over the problems.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from estimators import newton
from estimators.arrays import AnyArray
from estimators.newton import NewtonState, Quadratic
from estimators.routes import IN_NUMPY, Route, in_batches, largest_array, placed

MOST_STEPS = 400
HELD_STEPS = 3
Index = int | slice | np.ndarray | tuple[int | slice | np.ndarray, ...]


class Objective(NamedTuple):
    """A batch of problems. Values below `floor` are tiny.

    `evaluate(points, problems)` serves the numbered problems in NumPy. For the compiled route it is
    a `jax.tree_util.Partial`, whose data are then arguments, and serves one problem in JAX.
    """

    evaluate: Callable[[AnyArray, AnyArray], Quadratic]
    floor: AnyArray


class Minima(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    converged: np.ndarray

    def take(self, rows: Index) -> "Minima":
        return Minima(*(field[rows] for field in self))


class Box(NamedTuple):
    """Starting points by (start, parameter), and bounds. The `held` parameter is freed late."""

    starts: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    held: int | None = None
    route: Route = IN_NUMPY

    def search(self, objective: Callable[[np.ndarray], Objective], samples: np.ndarray) -> Minima:
        """The minima by (sample, start), best first. `objective` takes one sample per problem."""
        count = len(self.starts)
        problems = objective(samples.repeat(count, axis=0))
        points = np.tile(self.starts, (len(samples), 1))
        if self.held is not None:
            held = np.arange(points.shape[1]) == self.held
            points = self.holding(held, points).descend(problems, points, HELD_STEPS).points
        minima = self.descend(problems, points)
        # Of searches that end together, prefer one that met the tolerance.
        ranks = minima.values + 1e-9 * np.abs(minima.values) * ~minima.converged
        order = ranks.reshape(-1, count).argsort(axis=1)
        return minima.take(order + count * np.arange(len(samples))[:, None])

    def descend(self, objective: Objective, points: np.ndarray, steps: int = MOST_STEPS) -> Minima:
        """The minimum of each problem from its own point."""
        return minimise(objective, points, self.lower, self.upper, steps, self.route)

    def holding(self, held: np.ndarray, points: np.ndarray) -> "Box":
        """The box with the parameters of a mask fixed where they are in `points`."""
        lower, upper = (np.where(held, points, side) for side in (self.lower, self.upper))
        return self._replace(lower=lower, upper=upper)


def minimise(
    objective: Objective,
    starts: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    most_steps: int = MOST_STEPS,
    route: Route = IN_NUMPY,
) -> Minima:
    """One minimum for each row of `starts`. Equal bounds hold a parameter fixed."""
    lower, upper = np.broadcast_to(lower, starts.shape), np.broadcast_to(upper, starts.shape)
    if not route.compiled:
        return _descend_in_numpy(objective, most_steps, starts, lower, upper)
    size = route.batch_size(len(starts), largest_array(objective.evaluate, starts[0], 0))
    program = partial(descend, placed(objective, -(-len(starts) // size)), most_steps)
    return in_batches(program, size, starts, lower, upper, np.arange(len(starts)))


class _Descent(NamedTuple):
    """One compiled search: the point to try next, and the best so far with its objective."""

    steps: AnyArray
    trial: AnyArray
    point: AnyArray
    best: Quadratic
    state: NewtonState


@jax.jit
def descend(
    objective: Objective,
    most_steps: AnyArray,
    starts: AnyArray,
    lower: AnyArray,
    upper: AnyArray,
    problems: AnyArray,
) -> Minima:
    """The compiled searches of the numbered problems, side by side."""
    import optax

    optimiser = optax.GradientTransformationExtraArgs(newton.init, newton.update)

    def solve(start: AnyArray, bounds: tuple[AnyArray, AnyArray], problem: AnyArray) -> Minima:
        def advance(search: _Descent) -> _Descent:
            tried = objective.evaluate(search.trial, problem)
            achieved = tried.gain_over(search.best)
            point, best = optax.tree.where(
                achieved > 0, (search.trial, tried), (search.point, search.best)
            )
            step, state = optimiser.update(
                best.gradient,
                search.state,
                point,
                value=best.value,
                curvature=best.curvature,
                achieved=achieved,
                bounds=bounds,
                floor=objective.floor,
            )
            trial = optax.projections.projection_box(optax.apply_updates(point, step), *bounds)
            return _Descent(search.steps + 1, trial, point, best, state)

        start = optax.projections.projection_box(start, *bounds)
        last = jax.lax.while_loop(
            lambda search: search.state.going & (search.steps <= most_steps),
            advance,
            _Descent(
                jnp.zeros((), int), start, start, Quadratic.unknown(start), optimiser.init(start)
            ),
        )
        return Minima(last.point, last.best.value, last.state.converged)

    return jax.vmap(solve)(starts, (lower, upper), problems)


def _descend_in_numpy(
    objective: Objective, most_steps: int, starts: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Minima:
    trial, live = starts.clip(lower, upper), np.arange(len(starts))
    points, best, state = trial.copy(), Quadratic.unknown(trial), newton.init(trial)
    converged = np.zeros(len(starts), dtype=bool)
    for _ in range(most_steps + 1):
        tried = objective.evaluate(trial, live)
        achieved = tried.gain_over(Quadratic(*(field[live] for field in best)))
        better = achieved > 0
        for kept, new in zip((points, *best), (trial, *tried), strict=True):
            kept[live[better]] = new[better]
        bounds = lower[live], upper[live]
        step, state = newton.update(
            best.gradient[live],
            state,
            points[live],
            value=best.value[live],
            curvature=best.curvature[live],
            achieved=achieved,
            bounds=bounds,
            floor=objective.floor,
        )
        converged[live], going = state.converged, state.going
        if not going.any():
            break
        trial, live = (points[live] + step).clip(*bounds)[going], live[going]
        state = NewtonState(*(field[going] for field in state))
    return Minima(points, best.value, converged)
