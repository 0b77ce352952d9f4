"""Demand functions: what a proxy gains from the outcome, beyond its linear terms."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxmodels.imputation.factor import Curve

# Of one household's (parameters, outcome, controls), giving a number for each proxy.
DemandFunction = Callable[[dict[str, Array], Array, Mapping[str, Array]], Array | Sequence[Array]]


class Engel(NamedTuple):
    """A demand function with a survey's arguments for it, each by (wave, household)."""

    function: jax.tree_util.Partial
    controls: dict[str, Any]  # in the data's own units
    anchor: Any  # a standardised guess of the outcome


class Tangents(NamedTuple):
    """By (proxy, row): a demand function, and its derivatives by the outcome and the parameters."""

    values: Any
    by_outcome: Any
    by_parameter: Any


def quadratic(
    parameters: dict[str, Array], outcome: Array, controls: Mapping[str, Array]
) -> list[Array]:
    """A quadratic Engel curve for each proxy."""
    pairs = zip(parameters["slope"], parameters["curvature"], strict=True)
    return [slope * outcome + curvature * outcome**2 for slope, curvature in pairs]


def curve_at(curve: Curve | None, engel: Engel, outcome: Array) -> list[Array]:
    """By proxy, the standardised function at standardised outcomes."""
    assert curve is not None

    def of_household(outcome: Array, controls: dict[str, Array]) -> list[Array]:
        natural = curve.outcome_centre + curve.outcome_scale * outcome
        values = engel.function(curve.parameters, natural, controls)
        values = values if isinstance(values, list | tuple) else jnp.ravel(values)
        return [value / scale for value, scale in zip(values, curve.proxy_scale, strict=True)]

    return jax.vmap(jax.vmap(of_household))(outcome, engel.controls)


def curve_and_slope(
    curve: Curve | None, engel: Engel, outcome: Array
) -> tuple[list[Array], list[Array]]:
    return jax.jvp(lambda at: curve_at(curve, engel, at), (outcome,), (jnp.ones_like(outcome),))


def tangents(curve: Curve, engel: Engel) -> Tangents:
    """At the anchors of a cross-section."""
    flat, unflatten = ravel_pytree(curve.parameters)

    def at(flat: Array) -> tuple[Array, tuple[Array, Array]]:
        moved = curve._replace(parameters=unflatten(flat))
        values, slopes = map(jnp.concatenate, curve_and_slope(moved, engel, engel.anchor))
        return values, (values, slopes)

    jacobian, (values, slopes) = jax.jacfwd(at, has_aux=True)(flat)
    return Tangents(values, slopes, jacobian)
