"""Where each coefficient of a multinomial probit acts."""

from typing import Any, NamedTuple

import numpy as np

from surveyjax.jobs.choice.multinomial_data import Choices


class Utilities(NamedTuple):
    """`order` lists the alternatives' places, base first; `personal`, the characteristics in use.

    Coefficients come in this order: the attributes', then each other alternative's own.
    """

    order: np.ndarray
    personal: np.ndarray

    @property
    def size(self) -> int:
        return len(self.order) - 1

    def names(self, choices: Choices, alternatives: list[Any]) -> list[str]:
        terms = [choices.characteristics.names[column] for column in self.personal]
        own = [f"{alternatives[place]}:{term}" for place in self.order[1:] for term in terms]
        return [*choices.attribute_names, *own]

    def features(self, choices: Choices) -> np.ndarray:
        """The attributes' differences from the base, then the characteristics; choosers last."""
        ordered = choices.attributes[:, self.order]
        differences = (ordered[:, 1:] - ordered[:, :1]).T.reshape(-1, len(ordered))
        return np.vstack([differences, choices.characteristics.matrix[:, self.personal].T])

    def placement(self, attributes: int) -> np.ndarray:
        """Ones at (coefficient, alternative, feature), where the first multiplies the last."""
        size, personal = self.size, len(self.personal)
        ones = np.zeros((attributes + size * personal, size, attributes * size + personal))
        for place in range(size):
            common, own = np.arange(attributes), np.arange(personal)
            ones[common, place, common * size + place] = 1
            ones[attributes + place * personal + own, place, attributes * size + own] = 1
        return ones
