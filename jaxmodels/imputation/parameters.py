"""What declares a free parameter, and the maps that take one to the data's own units.

The likelihood calls these on JAX arrays, and a fit's summary on NumPy draws with leading axes.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmodels.imputation.factor import Curve
from jaxmodels.priors import Prior

Values = Any  # a NumPy or a JAX array
Draws = Mapping[str, Values]  # the free parameters by key


class Units(NamedTuple):
    """standardised controls = controls @ inverse(to_basis); others are (value − centre) / scale."""

    to_basis: np.ndarray
    proxy_centre: np.ndarray
    proxy_scale: np.ndarray
    outcome_centre: float
    outcome_scale: float


class DemandUnits(NamedTuple):
    """A demand function's parameters are `start.parameters` + `roots` @ free.

    The proxies' constants give up `level` + `level_slopes` @ free, the function's linearised mean,
    so that their prior does not depend on where the outcome's zero lies.
    """

    start: Curve
    roots: dict[str, np.ndarray]
    level: np.ndarray
    level_slopes: np.ndarray

    def curve(self, free: Values) -> Curve:
        moves = {name: namespace(free).inner(free, root) for name, root in self.roots.items()}
        parameters = {name: self.start.parameters[name] + move for name, move in moves.items()}
        return self.start._replace(parameters=parameters)

    def less_level(self, intercepts: Values, free: Values) -> Values:
        level = self.level + free @ self.level_slopes.T
        return intercepts - at_constant(level[..., None, :], intercepts.shape[-2], axis=-2)


class Scaling(NamedTuple):
    """What undoes the standardisation. Each `from_` takes a basis's coefficients to its terms'."""

    units: Units
    from_controls: np.ndarray
    from_donor: np.ndarray
    from_recipient: np.ndarray
    from_slopes: np.ndarray
    slope_recipes: np.ndarray  # (controls, slopes): each term of the slopes among the controls
    demand: DemandUnits | None


@dataclass(frozen=True)
class Parameter:
    """An array of free parameters, which are unbounded.

    Attributes:
        key: Its name among the free ones, which saved files hold.
        prior: That of each entry. A `"coefficient"` is normal, with the model's `coefficient_sd`.
        constrain: From the free values to the standardised ones that the likelihood takes.
        unscale: From those to as many values in the data's units, given all the free parameters.
        block: Parameters of one block are listed together, and else each is a block of its own.
        by_column: Whether its block lists it by its last axis, as for one proxy after another.
    """

    key: str
    prior: Prior | Literal["coefficient"]
    constrain: Callable[[Values], Values] = lambda values: values
    unscale: Callable[[Values, Draws, Scaling], Values] = lambda values, free, scaling: values
    block: str | None = None
    by_column: bool = False

    def is_in(self, free: Draws) -> bool:
        return self.key in free

    def of(self, free: Draws) -> Values:
        return self.constrain(free[self.key])

    def get(self, free: Draws, otherwise: Values = None) -> Values:
        return self.of(free) if self.key in free else otherwise

    def natural(self, free: Draws, scaling: Scaling) -> Values:
        return self.unscale(self.of(free), free, scaling)


class Parameters(dict[str, Parameter]):
    """A model's parameters by key, in the order in which a fit lists them."""

    def __init__(self, *parameters: Parameter) -> None:
        super().__init__({parameter.key: parameter for parameter in parameters})

    def listed_order(self, free: Draws) -> np.ndarray:
        """The places in the flat vector, where keys are sorted, of the entries as listed."""
        keys, blocks = list(self), [each.block or each.key for each in self.values()]
        ranks = []
        for key in sorted(free):
            rank, shape = keys.index(key), np.shape(free[key])
            columns = shape[-1] if self[key].by_column else 1
            block = blocks.index(blocks[rank])
            ranks += [(block, entry % columns, rank) for entry in range(np.size(free[key]))]
        return np.array(sorted(range(len(ranks)), key=ranks.__getitem__))


def namespace(values: Values) -> Any:
    return jnp if isinstance(values, jax.Array) else np


def positive(logs: Values) -> Values:
    return namespace(logs).exp(logs)


def share(logits: Values) -> Values:
    return jax.nn.sigmoid(logits) if namespace(logits) is jnp else (1 + np.tanh(logits / 2)) / 2


def lower_triangle(diagonal: Values, below: Values = None) -> Values:
    """The matrix with that diagonal, and any entries `below` it, row by row."""
    xp, size = namespace(diagonal), diagonal.shape[-1]
    matrix = xp.where(np.eye(size, dtype=bool), diagonal[..., None], 0)
    if below is None:
        return matrix
    is_below = np.tri(size, k=-1, dtype=bool)
    places = is_below * (is_below.cumsum().reshape(size, size) - 1)
    return xp.where(is_below, below[..., places], matrix)


def at_constant(values: Values, width: int, axis: int = -1) -> Values:
    """Coefficients that are zero along the axis of a design, but for `values` at its constant."""
    is_constant = (np.arange(width) == 0).reshape(-1, *[1] * (-1 - axis))
    return namespace(values).where(is_constant, values, 0)


def each_column(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`matrix @ columns` for all draws in one product."""
    return np.tensordot(columns, matrix, (-2, 1)).swapaxes(-1, -2)
