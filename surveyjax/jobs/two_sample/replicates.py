"""Errors from refitting on a survey's replicate weights."""

import jax
import numpy as np

from estimators.design import SurveyDesign
from estimators.two_sample.methods import TwoSampleMethod
from estimators.two_sample.refits import linearised, refit, weights_alone
from estimators.two_sample.surveys import Surveys, recipient_covariance
from samplers.routes import Routed, batch_size, batches, to_device

COPIES = 8  # of the data, while a replicate is refitted
BLOCK_NUMBERS = 2**22

_refit = Routed(refit, static_argnums=(0, 1))


def refitted_covariance(method: TwoSampleMethod, arrays: Surveys) -> np.ndarray:
    """The sum of the two surveys' parts. One without replicate weights gives its sandwich."""
    plain = weights_alone(arrays)
    estimate, shared = linearised(method, plain), to_device(plain)
    cells = sum(np.size(leaf) for leaf in jax.tree.leaves(plain))

    def by_refits(design: SurveyDesign, of_donor: bool) -> np.ndarray | None:
        if (replicates := design.replicates) is None:
            return None
        size = batch_size(replicates.count, cells, copies=COPIES, on_cpu=BLOCK_NUMBERS)
        parts = []
        for numbers, count in batches(range(replicates.count), size):
            factors = replicates.factors(slice(numbers[0], numbers[-1] + 1))[numbers - numbers[0]]
            parts.append(np.asarray(_refit(method, of_donor, shared, factors))[:count])
        deviations = replicates.deviations(np.concatenate(parts), estimate.values)
        return deviations.T @ deviations

    if (donor := by_refits(arrays.donor, True)) is None:
        donor = arrays.donor.covariance(estimate.donor, arrays.first_stage_size)
    if (recipient := by_refits(arrays.recipient, False)) is None:
        recipient = recipient_covariance(estimate.recipient, arrays)
    return donor + recipient
