"""The bootstrap of both surveys at once, by exponential weights or within strata."""

from functools import partial

import jax
import jax.numpy as jnp

from estimators.arrays import AnyArray
from estimators.design import SurveyDesign
from estimators.two_sample.linear import linear_estimator
from estimators.two_sample.methods import TwoSampleMethod, fit
from estimators.two_sample.refits import without_zeros
from estimators.two_sample.stacking import regress_values
from estimators.two_sample.surveys import Surveys

# Cells of data that the replications of one batch may hold between them.
BATCH_CELLS = 2**20


@partial(jax.jit, static_argnames="method")
def bootstrap(
    method: TwoSampleMethod,
    surveys: Surveys,
    seed: AnyArray,
    donated: AnyArray | None,
    numbers: AnyArray,
) -> tuple[AnyArray, AnyArray]:
    """Each numbered replication's coefficients, and whether its search converged.

    `donated` residuals stay with their recipients: drawing them again would count them twice.
    """

    def replicate(number: AnyArray) -> tuple[AnyArray, AnyArray]:
        donor_key, recipient_key = jax.random.split(
            jax.random.fold_in(jax.random.key(seed), number)
        )
        drawn = surveys._replace(
            donor=_drawn(surveys.donor, donor_key),
            recipient=_drawn(surveys.recipient, recipient_key),
        )
        if donated is None:
            result = fit(method, drawn)
            return result.coefficients, jnp.asarray(result.converged)
        values = donated + fit(TwoSampleMethod("rp"), drawn).imputed
        second = linear_estimator(drawn.equation, drawn.recipient.weights)
        return regress_values(values, second, drawn)[0], jnp.asarray(True)

    replications = len(numbers)
    cells = sum(leaf.size for leaf in jax.tree.leaves(surveys))
    size = min(max(BATCH_CELLS // cells, 1), replications)
    # Whole batches, since a remainder would be compiled a second time.
    numbers = jnp.pad(numbers, (0, -replications % size), "edge").reshape(-1, size)
    coefficients, converged = jax.lax.map(jax.vmap(replicate), numbers)
    return coefficients.reshape(numbers.size, -1)[:replications], converged.ravel()[:replications]


def _drawn(design: SurveyDesign, key: jax.Array) -> SurveyDesign:
    drawn = design.exponential_replicate(key)
    if design.strata is None:
        return drawn
    return design.with_weights(design.weights * without_zeros(drawn.weights / design.weights))
