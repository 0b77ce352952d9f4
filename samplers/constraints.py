"""Constrained parameters, sampled through maps from unconstrained numbers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Literal, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, sigmoid
from jaxtyping import Array

from samplers.aliases import PyTree, UserFunction
from samplers.errors import SamplerError
from samplers.target import call_with_data

ConstraintName = Literal[
    "positive", "simplex", "ordered", "positive_ordered", "covariance_factor", "correlation_factor"
]
Bounds = tuple[float | None, float | None]
GivenConstraints = Mapping[str, ConstraintName | Bounds] | ConstraintName | Bounds

TOLERANCE = 1e-6  # on a start's sums, which may have been made in float32


class Constraint(Protocol):
    """A smooth map from free numbers onto a set. Leading axes hold separate values."""

    @property
    def meaning(self) -> str: ...

    def to_natural(self, free: Array) -> tuple[Array, Array]:
        """The value, and the terms of the log of the map's Jacobian."""

    def to_free(self, value: np.ndarray) -> np.ndarray | None:
        """The inverse. Outside the set it is None or not finite."""


@dataclass(frozen=True)
class Interval:
    lower: float
    upper: float

    @property
    def meaning(self) -> str:
        return f"strictly between {self.lower:g} and {self.upper:g}"

    def to_natural(self, free: Array) -> tuple[Array, Array]:
        if self.upper == math.inf:
            return self.lower + jnp.exp(free), free
        if self.lower == -math.inf:
            return self.upper - jnp.exp(free), free
        width = self.upper - self.lower
        return self.lower + width * sigmoid(free), log_sigmoid(free) + log_sigmoid(-free)

    def to_free(self, value: np.ndarray) -> np.ndarray:
        if self.lower == -math.inf:
            return np.log(self.upper - value)
        return np.log(value - self.lower) - (self.upper < math.inf and np.log(self.upper - value))


@dataclass(frozen=True)
class Increasing:
    is_positive: bool = False

    @property
    def meaning(self) -> str:
        return f"a strictly increasing vector{' above zero' if self.is_positive else ''}"

    def to_natural(self, free: Array) -> tuple[Array, Array]:
        first, logs = jnp.split(free, [0 if self.is_positive else 1], axis=-1)
        return jnp.cumsum(jnp.concatenate([first, jnp.exp(logs)], axis=-1), axis=-1), logs

    def to_free(self, value: np.ndarray) -> np.ndarray | None:
        if value.ndim == 0:
            return None
        first, gaps = np.split(np.diff(value, prepend=0), [0 if self.is_positive else 1], axis=-1)
        return np.concatenate([first, np.log(gaps)], axis=-1)


@dataclass(frozen=True)
class Simplex:
    meaning = "a vector of two or more positive shares that sum to 1"

    def to_natural(self, free: Array) -> tuple[Array, Array]:
        logs = jax.nn.log_softmax(jnp.concatenate([free, 0 * free[..., :1]], axis=-1))
        return jnp.exp(logs), logs

    def to_free(self, value: np.ndarray) -> np.ndarray | None:
        if value.ndim == 0 or value.shape[-1] < 2 or (abs(value.sum(-1) - 1) > TOLERANCE).any():
            return None
        return np.log(value[..., :-1]) - np.log(value[..., -1:])


@dataclass(frozen=True)
class CovarianceFactor:
    meaning = "a square, lower-triangular matrix with a positive diagonal"

    def to_natural(self, free: Array) -> tuple[Array, Array]:
        lower = _fill_triangle(free, 0)
        logs = jnp.diagonal(lower, axis1=-2, axis2=-1)
        return jnp.tril(lower, -1) + jnp.exp(logs)[..., None] * jnp.eye(lower.shape[-1]), logs

    def to_free(self, value: np.ndarray) -> np.ndarray | None:
        if not _is_factor(value):
            return None
        rows, columns = np.tril_indices(value.shape[-1])
        return np.where(
            rows == columns, np.log(value[..., rows, columns]), value[..., rows, columns]
        )


@dataclass(frozen=True)
class CorrelationFactor:
    """Each row is its free numbers and a 1, scaled to length 1."""

    meaning = f"{CovarianceFactor.meaning}, of two or more rows that each have length 1"

    def to_natural(self, free: Array) -> tuple[Array, Array]:
        lower = _fill_triangle(free, -1)
        size = lower.shape[-1]
        diagonal = jax.lax.rsqrt(1 + jnp.sum(lower**2, axis=-1))
        terms = (jnp.arange(size) + 2) * jnp.log(diagonal)
        return (lower + jnp.eye(size)) * diagonal[..., None], terms

    def to_free(self, value: np.ndarray) -> np.ndarray | None:
        if not _is_factor(value) or value.shape[-1] < 2:
            return None
        if (abs((value**2).sum(axis=-1) - 1) > TOLERANCE).any():
            return None
        rows, columns = np.tril_indices(value.shape[-1], -1)
        return value[..., rows, columns] / value[..., rows, rows]


NAMED: dict[str, Constraint] = {
    "positive": Interval(0, math.inf),
    "simplex": Simplex(),
    "ordered": Increasing(),
    "positive_ordered": Increasing(is_positive=True),
    "covariance_factor": CovarianceFactor(),
    "correlation_factor": CorrelationFactor(),
}


class Unconstrained:
    """A log-density over free numbers that knows its natural scale. `sample` takes one as it is."""

    log_likelihood: UserFunction | None = None  # of the natural position

    def __call__(self, free: PyTree, *data: PyTree) -> Array:
        raise NotImplementedError

    def to_natural(self, free: PyTree) -> PyTree:
        raise NotImplementedError

    def to_free(self, position: PyTree) -> PyTree:
        raise NotImplementedError


@dataclass(frozen=True)
class Constraints:
    """The constraint of each top-level key, or under None that of a position that is one array."""

    entries: tuple[tuple[str | None, Constraint], ...]

    @classmethod
    def of(cls, given: GivenConstraints, init: PyTree) -> "Constraints":
        kinds = given if isinstance(given, Mapping) else {None: given}
        for name in kinds:
            if name is not None and not (isinstance(init, Mapping) and name in init):
                has = f"has only {sorted(init)}" if isinstance(init, Mapping) else "is no dict"
                raise SamplerError(f"constraints names {name!r}, but init {has}.")
            if not jax.tree_util.all_leaves([init if name is None else init[name]]):
                raise SamplerError(
                    f"A constraint applies to one array, which {_place(name)} is not. Make init a "
                    "dict of NumPy arrays, and constraints a dict with some of its keys."
                )
        return cls(tuple((name, _parse(name, kind)) for name, kind in kinds.items()))

    def apply(self, free: PyTree) -> tuple[PyTree, Array]:
        """The natural position, and the log of the Jacobian."""
        total = jnp.zeros(())
        for name, constraint in self.entries:
            value, terms = constraint.to_natural(free if name is None else free[name])
            free, total = value if name is None else {**free, name: value}, total + terms.sum()
        return free, total

    def to_natural(self, free: PyTree) -> PyTree:
        return self.apply(free)[0]

    def to_free(self, position: PyTree) -> PyTree:
        for name, constraint in self.entries:
            value = np.asarray(position if name is None else position[name], float)
            with np.errstate(invalid="ignore", divide="ignore"):
                free = constraint.to_free(value)
            if free is None or not np.isfinite(free).all():
                raise SamplerError(
                    f"{_place(name)} must be {constraint.meaning}, but starts at "
                    f"{np.array2string(value, threshold=8)}. Give starts on the natural scale."
                )
            position = free if name is None else {**position, name: free}
        return position


@dataclass(frozen=True)
class Constrained(Unconstrained):
    """A function of the natural position as one of the free numbers, with the Jacobian."""

    function: UserFunction
    constraints: Constraints

    def __call__(self, free: PyTree, *data: PyTree) -> Array:
        natural, log_jacobian = self.constraints.apply(free)
        return self.function(natural, *data) + log_jacobian

    def to_natural(self, free: PyTree) -> PyTree:
        return self.constraints.to_natural(free)

    def to_free(self, position: PyTree) -> PyTree:
        return self.constraints.to_free(position)


@dataclass(frozen=True)
class OnNaturalScale:
    """A function of the natural position as one of the free numbers."""

    function: UserFunction
    model: Unconstrained

    def __call__(self, free: PyTree, data: PyTree = None) -> PyTree:
        return call_with_data(self.function, self.model.to_natural(free), data)


def _parse(name: str | None, kind: object) -> Constraint:
    if isinstance(kind, str) and kind in NAMED:
        return NAMED[kind]
    if isinstance(kind, tuple | list) and len(kind) == 2:
        lower = -math.inf if kind[0] is None else kind[0]
        upper = math.inf if kind[1] is None else kind[1]
        are_bounds = all(isinstance(bound, Real) for bound in (lower, upper)) and lower < upper
        if are_bounds and (math.isfinite(lower) or math.isfinite(upper)):
            return Interval(float(lower), float(upper))
    raise SamplerError(
        f"The constraint on {_place(name)} must be one of {', '.join(NAMED)}, or bounds (lower, "
        f"upper) of which one may be None, not {kind!r}."
    )


def _place(name: str | None) -> str:
    return "init" if name is None else f"init[{name!r}]"


def _is_factor(value: np.ndarray) -> bool:
    if value.ndim < 2 or value.shape[-1] != value.shape[-2]:
        return False
    return not np.triu(value, 1).any() and bool((np.diagonal(value, 0, -2, -1) > 0).all())


def _fill_triangle(entries: Array, offset: int) -> Array:
    """The lower-triangular matrices whose entries up to that diagonal these are, row by row."""
    size = math.isqrt(2 * entries.shape[-1]) - offset
    rows, columns = np.tril_indices(size, offset)
    return jnp.zeros((*entries.shape[:-1], size, size)).at[..., rows, columns].set(entries)
