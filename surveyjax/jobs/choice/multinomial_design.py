"""The multinomial probit's draws under a survey's design."""

import numpy as np

from estimators.choice import multinomial_scores
from estimators.choice.multinomial_sandwich import onto_sandwich
from estimators.choice.multinomial_scores import ChoicePoint, Choosers
from estimators.design import SurveyDesign
from jaxmodels.choice.multinomial import Multinomial
from samplers.routes import Routed, batch_size, to_device
from surveyjax.errors import InferenceWarning
from surveyjax.log import Log

BLOCK_NUMBERS = 2**16
COPIES = 8  # of a chooser's simulated margins, while their slopes are found
LARGEST_GAP = 2.0  # from the mode, in posterior SDs

_terms = Routed(multinomial_scores.weighted_terms, static_argnums=0)
_totals = Routed(multinomial_scores.weighted_totals, static_argnums=0)


class SimulatedLikelihood:
    """A model's weighted log-likelihood and its slopes, with the same random numbers throughout."""

    def __init__(self, model: Multinomial) -> None:
        from scipy.stats import qmc

        rows, (count, size, _) = len(model.chosen), model.placement.shape
        weights = np.ones(rows) if model.weights is None else model.weights
        shifts = np.random.default_rng(0).random((rows, size))
        choosers = Choosers(model.features.T, model.chosen, weights, shifts)
        net = qmc.Sobol(size, seed=0).random(64 if size < 3 else 128 if size < 5 else 256)
        self.data = to_device((model.placement, net, choosers))
        numbers = size * max(len(net), count)
        self.batch = batch_size(rows, numbers, copies=COPIES, on_cpu=BLOCK_NUMBERS)

    def terms(self, point: ChoicePoint) -> np.ndarray:
        return np.asarray(_terms(self.batch, point, *self.data))

    def totals(self, points: ChoicePoint) -> np.ndarray:
        return np.asarray(_totals(self.batch, points, *self.data))


def draws_under_design(
    draws: tuple[np.ndarray, np.ndarray], model: Multinomial, design: SurveyDesign, log: Log
) -> tuple[np.ndarray, np.ndarray]:
    """The chains' coefficients and roots of Σ, with the spread of the design's sandwich."""
    coefficients, roots = (part.reshape(-1, *part.shape[2:]) for part in draws)
    moved = onto_sandwich(coefficients, roots, model, design, SimulatedLikelihood(model))
    if moved.gap > LARGEST_GAP:
        found = (
            f"{moved.gap:.1f} SDs from its mean" if np.isfinite(moved.gap) else "not to be found"
        )
        log.warn(
            InferenceWarning,
            f"The posterior's mode is {found}, so it is far from normal, and errors under the "
            "design are rough. Add attributes of the alternatives, merge rare categories, or firm "
            "up the prior with prior_df or prior_sd.",
        )
    return moved.coefficients.reshape(draws[0].shape), moved.roots.reshape(draws[1].shape)
