"""The multinomial probit's draws under a survey's design."""

from functools import partial

import jax
import numpy as np

from estimators.choice import multinomial_scores
from estimators.choice.multinomial_sandwich import onto_sandwich
from estimators.choice.multinomial_scores import POINTS, ChoicePoint, simulation_points
from estimators.design import SurveyDesign
from jaxmodels.choice.multinomial import Multinomial
from samplers.routes import Routed, batch_size
from surveyjax.errors import InferenceWarning
from surveyjax.log import Log

BLOCK_NUMBERS = 2**16
COPIES = 8  # of a chooser's simulated margins, while their slopes are found
LARGEST_GAP = 2.0  # from the mode, in standard errors

_scores_and_information = Routed(multinomial_scores.scores_and_information, static_argnums=0)


def draws_under_design(
    draws: tuple[np.ndarray, np.ndarray], model: Multinomial, design: SurveyDesign, log: Log
) -> tuple[np.ndarray, np.ndarray]:
    """The chains' coefficients and roots of Σ, with the spread of the design's sandwich."""
    coefficients, roots = (part.reshape(-1, *part.shape[2:]) for part in draws)
    moved = onto_sandwich(coefficients, roots, model, design, partial(scores_at, model))
    if moved.gap > LARGEST_GAP:
        log.warn(
            InferenceWarning,
            f"The estimates lie {moved.gap:.1f} standard errors from the mode, so the posterior is "
            "far from normal, and errors under the design are rough. Add attributes of the "
            "alternatives, merge rare categories, or firm up the prior with prior_df or prior_sd.",
        )
    return moved.coefficients.reshape(draws[0].shape), moved.roots.reshape(draws[1].shape)


def scores_at(model: Multinomial, point: ChoicePoint) -> tuple[np.ndarray, np.ndarray]:
    """The choosers' weighted scores, and the information."""
    choosers, size = len(model.chosen), len(model.scale)
    net, shifts = simulation_points(size, choosers)
    weights = np.ones(choosers) if model.weights is None else model.weights
    numbers = (size + 1) * max(size * POINTS, len(point.coefficients))
    batch = batch_size(choosers, numbers, copies=COPIES, on_cpu=BLOCK_NUMBERS)
    rows = model.features.T, model.chosen, weights, shifts
    scores, information = jax.device_get(
        _scores_and_information(batch, point, model.placement, net, rows)
    )
    return scores, information
