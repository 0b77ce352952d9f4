"""Optimal GMM for moments that are linear in fixed statistics, so that a step is free of n."""

from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

import jax
import numpy as np

from estimators.arrays import AnyArray, namespace

GmmUpdate = Literal["two-step", "iterated", "continuously-updated"]
MOST_STEPS = 200
# The search ends when the next step is this many standard errors long.
TOLERANCE = 1e-9


class Conditions(Protocol):
    def moments(self, parameters: AnyArray, statistics: AnyArray) -> AnyArray:
        """The moments, which are linear in the last axis of `statistics`."""

    def jacobian(self, parameters: AnyArray, statistics: AnyArray) -> AnyArray:
        """Their derivative, of shape (moments, parameters)."""


class Solution(NamedTuple):
    """An error in the statistics moves the parameters by `error @ sensitivity`."""

    parameters: AnyArray
    sensitivity: AnyArray
    hansen_j: AnyArray
    converged: AnyArray


class _Search(NamedTuple):
    parameters: AnyArray
    stride: AnyArray
    remaining: AnyArray
    steps: AnyArray


def solve(
    conditions: Conditions,
    statistics: AnyArray,
    covariance: AnyArray,
    start: AnyArray,
    update: str,
) -> Solution:
    """Gauss-Newton steps from a consistent `start`, at which two-step GMM fixes its weights."""
    xp, continuous = namespace(statistics, start), update == "continuously-updated"

    def weighting(parameters: AnyArray) -> AnyArray:
        half = conditions.moments(parameters, covariance)
        return xp.linalg.inv(conditions.moments(parameters, half.T))

    def objective(parameters: AnyArray, weight: AnyArray) -> AnyArray:
        moments = conditions.moments(parameters, statistics)
        return moments @ weight @ moments

    fixed = weighting(start) if update == "two-step" else None

    def advance(search: _Search) -> _Search:
        here = search.parameters
        weight = weighting(here) if fixed is None else fixed
        multipliers = weight @ conditions.moments(here, statistics)
        # Moving weights add a term to the gradient, which amounts to shifting the statistics.
        shift = conditions.moments(here, covariance) @ multipliers if continuous else 0.0
        jacobian = conditions.jacobian(here, statistics - shift)
        gradient = jacobian.T @ multipliers
        step = -xp.linalg.inv(jacobian.T @ weight @ jacobian) @ gradient
        there, before = here + search.stride * step, objective(here, weight)
        gain = before - objective(there, weighting(there) if continuous else weight)
        accepted = gain > -1e-11 * (1 + before)
        longer = xp.where(gain > 1e-6, xp.minimum(2 * search.stride, 1.0), search.stride)
        stride = xp.where(accepted, longer, search.stride / 2)
        return _Search(xp.where(accepted, there, here), stride, -step @ gradient, search.steps + 1)

    def unfinished(search: _Search) -> AnyArray:
        return (abs(search.remaining) > TOLERANCE**2) & (search.steps < MOST_STEPS)

    begin = _Search(start, xp.ones(()), xp.ones(()), xp.zeros((), int))
    found, _, remaining, _ = _repeat(advance, unfinished, begin)
    weight = weighting(found) if fixed is None else fixed
    jacobian = conditions.jacobian(found, statistics)
    to_parameters = weight @ jacobian @ xp.linalg.inv(jacobian.T @ weight @ jacobian)
    sensitivity = -conditions.moments(found, xp.eye(len(statistics))) @ to_parameters
    # Rounding can stall the search short of its tolerance, at a distance of no consequence.
    return Solution(found, sensitivity, objective(found, weight), abs(remaining) < 1e-8)


def _repeat(
    advance: Callable[[_Search], _Search],
    unfinished: Callable[[_Search], AnyArray],
    search: _Search,
) -> _Search:
    if namespace(*search) is not np:
        return jax.lax.while_loop(unfinished, advance, search)
    while unfinished(search):
        search = advance(search)
    return search
