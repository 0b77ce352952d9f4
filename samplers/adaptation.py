"""Step sizes by dual averaging (Hoffman and Gelman 2014), each chain on its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# Stan's 0.05 suits the smooth acceptance rates of NUTS. Those of a single proposal are noisy, the
# step size then swings widely, and its average misses the target rate.
DAMPING = 0.3


def start_tuning(step_size: np.ndarray) -> Any:
    """The tuner's state, with the shape of `step_size`."""
    from blackjax.optimizers.dual_averaging import DualAveragingState

    log_step: Any = np.log(step_size)
    ones: Any = np.ones_like(log_step)
    return DualAveragingState(log_step, log_step, ones, 0 * ones, log_step)


def current_step_size(tuning: Any, adapting: Array) -> Array:
    """The trial step size during warm-up, and their frozen average afterwards."""
    return jnp.exp(jnp.where(adapting, tuning.log_x, tuning.log_x_avg))


def tune(tuning: Any, shortfall: Array, adapting: Array) -> Any:
    """Shorten the step if the acceptance rate fell short of its target, and the reverse."""
    from blackjax.optimizers.dual_averaging import dual_averaging

    _, update, _ = dual_averaging(gamma=DAMPING)
    updated = update(tuning, shortfall)
    return jax.tree.map(lambda new, old: jnp.where(adapting, new, old), updated, tuning)


def tuned_step_size(tuning: Any) -> np.ndarray:
    return np.exp(np.asarray(tuning.log_x_avg))
