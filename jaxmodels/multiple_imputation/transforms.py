"""The scales on which an amount can be modelled, in NumPy or in JAX."""

from typing import Any, NamedTuple

import numpy as np


class Transform(NamedTuple):
    """The names of an array `function` and of its `inverse`.

    Its domain is the values that are `above` the `floor`, which names a comparison.
    """

    function: str
    inverse: str
    floor: float = -np.inf
    above: str = "greater"

    def takes(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(getattr(np, self.above)(values, self.floor))

    def forward(self, values: Any, xp: Any = np) -> Any:
        """Values under the floor count as on it, as an open end of a bracket must."""
        values = values.clip(self.floor) if np.isfinite(self.floor) else values
        return getattr(xp, self.function)(values)

    def back(self, scores: Any, xp: Any = np) -> Any:
        return getattr(xp, self.inverse)(scores.clip(0) if self.inverse == "square" else scores)


TRANSFORMS = {
    None: Transform("positive", "positive"),
    "log": Transform("log", "exp", 0.0),
    "log1p": Transform("log1p", "expm1", -1.0),
    "sqrt": Transform("sqrt", "square", 0.0, "greater_equal"),
    "asinh": Transform("arcsinh", "sinh"),
}
