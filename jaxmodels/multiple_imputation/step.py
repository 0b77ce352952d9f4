"""What a method of regression imputation is given, and what it must offer."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray


class IncompleteColumn(NamedTuple):
    """A column with holes. Its `response` is standardised, a count, or a category's code.

    `first` is its first column in the design, and `predictors` is 1 for those that predict it.
    `holes` lists rows, padded with the number of rows. `bounds` are in the response's units, and
    (response − units[0]) / units[1] goes into the design. `by_value` lists all rows in rising
    order, with the holes last. Any `shift` moves the draws: in those units, log odds or log rate.
    """

    first: Any
    predictors: Any
    response: Any
    observed: Any
    by_value: Any
    holes: Any
    bounds: Any
    units: Any
    shift: Any = None

    def shifted(self, values: Array) -> Array:
        return values if self.shift is None else values + self.shift


class Regressors(NamedTuple):
    """The current design, its rows at the holes, and its cross-product over the other rows."""

    design: Float[Array, "n p"]
    at_holes: Float[Array, "holes p"]
    gram: Float[Array, "p p"]


class Method(Protocol):
    """A frozen, hashable way of drawing a column's holes given all other columns."""

    def start(self, observed: np.ndarray, predictors: int) -> np.ndarray:
        """The estimates from which the first fit starts, given the observed responses."""

    def draw(
        self, key: PRNGKeyArray, target: IncompleteColumn, regressors: Regressors, estimates: Array
    ) -> tuple[Float[Array, "holes"], Array]:
        """Values for the holes, and the estimates from which the next fit starts."""

    def encode(
        self, drawn: Float[Array, "holes"], target: IncompleteColumn
    ) -> Float[Array, "holes width"]:
        """The drawn values as they enter the design."""
