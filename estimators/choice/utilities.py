"""Where each coefficient of a multinomial probit acts."""

from typing import NamedTuple

import numpy as np

from jaxmodels.choice.multinomial import Multinomial


class Utilities(NamedTuple):
    """The layout of the utilities' coefficients.

    `order` lists the alternatives' places, base first, and `personal` the characteristics in use.
    Coefficients come in this order: the attributes', then each other alternative's own.
    """

    order: np.ndarray
    personal: np.ndarray

    @property
    def size(self) -> int:
        return len(self.order) - 1

    def features(self, attributes: np.ndarray, characteristics: np.ndarray) -> np.ndarray:
        """The attributes' differences from the base, then the characteristics; choosers last."""
        ordered = attributes[:, self.order]
        differences = (ordered[:, 1:] - ordered[:, :1]).T.reshape(-1, len(ordered))
        return np.vstack([differences, characteristics[:, self.personal].T])

    def placement(self, attributes: int) -> np.ndarray:
        """Ones at (coefficient, alternative, feature), where the first multiplies the last."""
        size, personal = self.size, len(self.personal)
        ones = np.zeros((attributes + size * personal, size, attributes * size + personal))
        for place in range(size):
            common, own = np.arange(attributes), np.arange(personal)
            ones[common, place, common * size + place] = 1
            ones[attributes + place * personal + own, place, attributes * size + own] = 1
        return ones

    def split(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the matrices Σ in rows of parameters."""
        size = self.size
        rows, columns = (index[1:] for index in np.triu_indices(size))
        covariances = np.ones((len(draws), size, size))
        covariances[:, rows, columns] = covariances[:, columns, rows] = draws[:, -len(rows) :]
        return draws[:, : -len(rows)], covariances


def dispersed_start(
    model: Multinomial, coefficients: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """A start with a scale and correlations of its own, since those are what mix slowly."""
    size = len(model.scale)
    tastes = rng.normal(size=(size + 1, 4 * size + 10))
    root = np.linalg.cholesky(np.cov(tastes[1:] - tastes[0]))
    return {
        "coefficients": coefficients * rng.uniform(0.7, 1.3),
        "root": root / root[0, 0],
        "utilities": np.where(np.arange(1, size + 1)[:, None] == model.chosen, 0.5, -0.5),
        "strength": np.zeros(()),
    }
