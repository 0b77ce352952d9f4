"""Chained equations (van Buuren 2007): each column with holes is drawn given the others, in turn.

Columns that share a method form a group, so the compiled sweep does not grow with their number.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmodels.multiple_imputation.monitor import monitored
from jaxmodels.multiple_imputation.step import IncompleteColumn, Method, Regressors


class Chained(NamedTuple):
    """`design` has an intercept first. `groups` holds each group's targets, stacked."""

    design: Any
    groups: tuple[IncompleteColumn, ...]


@dataclass(frozen=True)
class ChainedSweep:
    """The position has `drawn{g}` and `estimates{g}` for each group, and `statistics`."""

    methods: tuple[Method, ...]

    def __call__(
        self, key: PRNGKeyArray, position: dict[str, Array], data: Chained
    ) -> dict[str, Array]:
        groups = list(enumerate(zip(self.methods, data.groups, strict=True)))
        design = data.design
        for group, (method, targets) in groups:
            values = jax.vmap(method.encode)(position[f"drawn{group}"], targets)
            design = _fill(design, targets, values)

        state: Any = design, design.T @ design
        updates, moments = dict[str, Array](), []
        for group, (method, targets) in groups:
            keys = jax.random.split(jax.random.fold_in(key, group), len(targets.first))
            columns = keys, targets, position[f"estimates{group}"]
            visit: Any = partial(_visit, method)
            state, (drawn, estimates, sums) = jax.lax.scan(visit, state, columns)
            updates |= {f"drawn{group}": drawn, f"estimates{group}": estimates}
            moments.append(sums)
        firsts = jnp.concatenate([targets.first for targets in data.groups])
        return updates | {"statistics": monitored(jnp.concatenate(moments), state[1], firsts)}


def _fill(
    design: Array, target: IncompleteColumn, values: Float[Array, "... holes width"]
) -> Array:
    columns = target.first[..., None, None] + jnp.arange(values.shape[-1])
    return design.at[target.holes[..., None], columns].set(values, mode="drop")


def _visit(
    method: Method, state: tuple[Array, Array], column: tuple[Array, IncompleteColumn, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
    """Redraw one column. Only its holes change, so only they are read to update the Gram matrix."""
    (design, gram), (key, target, estimates) = state, column
    is_hole = target.holes < len(design)
    rows = design.at[target.holes].get(mode="fill", fill_value=0.0)
    own = rows.T @ rows
    drawn, estimates = method.draw(key, target, Regressors(design, rows, gram - own), estimates)
    values = method.encode(drawn, target) * is_hole[:, None]

    width = values.shape[1]
    change = values - jax.lax.dynamic_slice_in_dim(rows, target.first, width, axis=1)
    place = jax.nn.one_hot(target.first + jnp.arange(width), len(gram))
    cross = place.T @ (change.T @ rows)
    gram += cross + cross.T + place.T @ (change.T @ change) @ place
    level = values @ jnp.arange(1.0, width + 1)
    sums = jnp.stack([is_hole.sum(), level.sum(), level @ level])
    return (_fill(design, target, values), gram), (drawn, estimates, sums)
