"""A survey's weighted log-likelihood, summed over blocks of households.

A CPU differentiates one block at a time, so that the working arrays stay in its cache and their
memory does not grow with the rows. That halves the time of a gradient. A GPU takes all at once.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxmodels.imputation.factor import Factor
from jaxmodels.imputation.quadrature import ByQuadrature, marginal_loglik


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InBlocks:
    """Rows whose arrays all have a leading axis of blocks. Rows of no weight fill the last."""

    rows: ByQuadrature
    at_once: bool = field(metadata={"static": True})


def total_loglik(factor: Factor, survey: InBlocks) -> Float[Array, ""]:
    if survey.at_once:
        return jax.vmap(partial(_of_block, factor))(survey.rows).sum()
    return _in_turn(factor, survey.rows)


def _of_block(factor: Factor, block: ByQuadrature) -> Array:
    return jnp.vdot(marginal_loglik(factor, block), block.households.weights)


@jax.custom_jvp
def _in_turn(factor: Factor, blocks: ByQuadrature) -> Array:
    return jnp.sum(jax.lax.map(partial(_of_block, factor), blocks))


@partial(_in_turn.defjvp, symbolic_zeros=True)
def _differentiate(primals: tuple[Factor, ByQuadrature], tangents: Any) -> tuple[Array, Array]:
    """By the `factor` alone, and only by those of its leaves that move."""
    (leaves, tree), blocks = jax.tree.flatten(primals[0]), primals[1]
    changes = dict(enumerate(jax.tree.leaves(tangents[0])))
    moving = {at: leaves[at] for at, each in changes.items() if not isinstance(each, SymbolicZero)}

    def of_block(moving: dict[int, Array], block: ByQuadrature) -> Array:
        return _of_block(
            jax.tree.unflatten(tree, (dict(enumerate(leaves)) | moving).values()), block
        )

    def add(totals: Any, block: ByQuadrature) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, totals, jax.value_and_grad(of_block)(moving, block)), None

    zeros = jnp.zeros(()), jax.tree.map(jnp.zeros_like, moving)
    total, gradient = jax.lax.scan(add, zeros, blocks)[0]
    return total, sum((jnp.vdot(gradient[at], changes[at]) for at in moving), jnp.zeros(()))
