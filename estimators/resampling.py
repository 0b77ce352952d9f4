"""Bootstrap samples of households or clusters, and their moments, a batch of samples at a time.

NumPy's generator picks the units on both routes, so a seed gives the same samples on any device
and with any size of batch.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from estimators.arrays import AnyArray, namespace
from estimators.blockwise import blocks
from estimators.design import SurveyDesign
from estimators.moments import Contributions
from estimators.routes import Route, equal_batches, placed

LEAST_BATCH = 8  # for fewer samples, NumPy sums each sooner than it forms the contributions


class Resampling(NamedTuple):
    """A bootstrap of households, or of their clusters."""

    design: SurveyDesign
    replications: int
    seed: int
    route: Route

    def samples(self, size: int) -> Iterator[AnyArray]:
        """Households' weights by (sample, household), `size` samples at a time.

        The last batch is full too, so it may run past the replications.
        """
        rng = np.random.default_rng(self.seed)
        batches = range(0, self.replications, size)
        reweigh: Callable[[np.ndarray], AnyArray] = self.design.resampled_weights
        if self.route.compiled:
            reweigh = partial(reweighted, placed(self.design, len(batches)))
        for _ in batches:
            yield reweigh(self.design.picks(rng, size))

    def means(self, contributions: Contributions, means: np.ndarray) -> np.ndarray:
        """Each sample's moments. One that a sample lacks keeps its value in `means`."""
        count = len(self.design.weights)
        size = self.route.batch_size(self.replications, count)
        totals = partial(_totals_in_numpy, contributions, len(means))
        if self.route.compiled:
            rows = equal_batches(count, self.route.batch_size(count, len(means)))
            shared = placed((contributions.block, rows), -(-self.replications // size))
            totals = partial(sample_totals, *shared)
        by_sample = np.concatenate([np.asarray(totals(x)) for x in self.samples(size)], axis=1)
        sums, present = by_sample[:, : self.replications]
        return np.divide(sums, present, out=np.tile(means, (len(sums), 1)), where=present > 0)


reweighted = jax.jit(SurveyDesign.resampled_weights)


@jax.jit
def sample_totals(block: Partial, rows: jax.Array, samples: jax.Array) -> jax.Array:
    """Each sample's sums and weights for each moment, given `rows` by (block, household)."""
    padded = jnp.pad(samples, ((0, 0), (0, rows.size - samples.shape[1])))
    by_block = padded.reshape(len(samples), *rows.shape).swapaxes(0, 1)
    return jax.lax.map(lambda part: _block_totals(block, *part), (rows, by_block)).sum(axis=0)


def _totals_in_numpy(contributions: Contributions, width: int, samples: np.ndarray) -> AnyArray:
    if len(samples) < LEAST_BATCH:
        return np.stack(list(map(contributions.totals, samples)), axis=1)
    return sum(
        _block_totals(contributions.block, rows, samples[:, rows[0] : rows[-1] + 1])
        for rows in blocks(np.arange(samples.shape[1]), width)
    )


def _block_totals(block: Partial, rows: AnyArray, samples: AnyArray) -> AnyArray:
    xp, (values, seen) = namespace(samples), block(rows)
    present = samples.sum(axis=1, keepdims=True) if seen is None else samples @ (1.0 * seen).T
    return xp.stack(xp.broadcast_arrays(samples @ values.T, present))
