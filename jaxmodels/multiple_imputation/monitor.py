"""The statistics by which an imputation chain is judged."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

STATISTICS = ("mean", "SD", "fit")
RIDGE = 1e-9


def monitored(
    sums: Float[Array, "q 3"], gram: Float[Array, "p p"], columns: Int[Array, "q"]
) -> Float[Array, "q 3"]:
    """For each column, the mean and SD of its imputed values, and −log(1 − R²) on all others.

    `sums` holds the count, sum and sum of squares of those values. Their mean and SD often settle
    at once while the associations between columns are still growing, which the third one shows.
    """
    count, total, squares = sums.T
    mean = total / count
    second = gram / gram[0, 0]
    precision = jnp.diag(jnp.linalg.inv(second + RIDGE * jnp.eye(len(gram))))
    inflation = (precision * (jnp.diag(second) - second[0] ** 2))[columns]
    return jnp.stack([mean, jnp.sqrt((squares / count - mean**2).clip(0)), jnp.log(inflation)], 1)


def keep_statistics(position: dict[str, Array], data: Any) -> Array:
    return position["statistics"]
