"""What `describe` asks of its weights."""

import numpy as np

from surveyjax.data.survey import Survey

BELOW_ONE = 0.01  # the share of a population's weights that calibration may have taken below one


def counts_a_population(survey: Survey) -> bool:
    """Whether the file's weights are inverse probabilities, not scaled to the sample or to 1."""
    if (name := survey.design_columns.weights) is None:
        return False
    weights = survey.numbers(name)
    below, above = np.count_nonzero((weights > 0) & (weights < 1)), np.count_nonzero(weights > 1)
    return bool(below < BELOW_ONE * above)
