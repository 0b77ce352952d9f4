"""Step sizes by dual averaging (Hoffman and Gelman 2014), and their pooling over chains."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from samplers.aliases import AnyArray

# Stan's 0.05 suits the smooth acceptance rates of NUTS. Those of a single proposal are noisy, the
# step size then swings widely, and its average misses the target rate.
DAMPING = 0.3
DELAY, FORGETTING = 10, 0.75


class Tuning(NamedTuple):
    """Logs of step sizes. Each field has the shape of the step size."""

    first: AnyArray
    average: AnyArray
    shortfall: AnyArray  # the sum so far of the target less the acceptance rate
    steps: AnyArray

    @property
    def trial(self) -> Array:
        return self.first - jnp.sqrt(self.steps) / DAMPING * self.shortfall / (self.steps + DELAY)


def start_tuning(step_size: np.ndarray) -> Tuning:
    return Tuning(np.log(step_size), np.log(step_size), 0.0 * step_size, 0.0 * step_size)


def current_step_size(tuning: Tuning, adapting: Array) -> Array:
    """The trial step size during warm-up, and their frozen average afterwards."""
    return jnp.exp(jnp.where(adapting, tuning.trial, tuning.average))


def tune(tuning: Tuning, shortfall: Array, adapting: Array) -> Tuning:
    """Shorten the step if the acceptance rate fell short of its target, and the reverse."""
    new = tuning._replace(shortfall=tuning.shortfall + shortfall, steps=tuning.steps + 1)
    new = new._replace(average=new.average + new.steps**-FORGETTING * (new.trial - new.average))
    return jax.tree.map(lambda after, before: jnp.where(adapting, after, before), new, tuning)


def tuned_step_size(tuning: Tuning) -> np.ndarray:
    return np.exp(np.asarray(tuning.average))


def pool(step_size: np.ndarray) -> np.ndarray:
    """One step size for all chains: the median, which a chain that is stuck cannot drag down."""
    return np.exp(np.median(np.log(step_size), axis=0))
