"""Running a float64 function with its long arrays in float32.

Plain float32 fails on a large survey: a log-density near a million is rounded to the nearest 0.06,
and an error of 1e-7 in a variance is repeated in every row. So the function is traced, and only
its operations on long arrays are narrowed. The few globals, and every sum over rows, stay in
float64, as does any operation that is not known here. A model needs no change.
"""

import typing
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import DTypeLike

from samplers.aliases import AnyArray, PyTree
from samplers.errors import SamplerError
from samplers.hardware import QUICK_COMPILE

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, JaxprEqn, Var

Precision = typing.Literal["float64", "float32"]

LONG = 1000  # an array is long if one of its axes is
NARROWED = frozenset(
    """abs add add_any broadcast_in_dim clamp concatenate copy cos div dot_general dynamic_slice
    dynamic_update_slice erf erfc exp expm1 gather integer_pow log log1p logistic max min mul neg
    pad pow reduce_max reduce_min reduce_sum reshape rev rsqrt select_n sign sin slice split sqrt
    square squeeze stack sub tanh transpose""".split()  # noqa: SIM905
)
SUMS = ("reduce_sum", "dot_general")
PROBES = 16
MOST_ERROR = 0.2  # SD of the error in a log acceptance ratio; this much rejects 8% of proposals


def narrow_data(data: PyTree) -> PyTree:
    """The data with their long float64 arrays in float32."""
    return jax.tree.map(lambda leaf: _narrow(leaf) if _is_long(leaf) else leaf, data)


def narrowed(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The function, computed as above from arguments in either precision."""

    def call(*arguments: PyTree) -> PyTree:
        leaves, tree = jax.tree.flatten(arguments)
        wide = [jax.ShapeDtypeStruct(np.shape(leaf), _wide_type(leaf)) for leaf in leaves]
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(
            *jax.tree.unflatten(tree, wide)
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(traced, leaves))

    return call


def require_accurate(
    logdensity: Callable[[Array, PyTree], Array], data: PyTree, start: np.ndarray, step_size: float
) -> float:
    """The SD of the error in log acceptance ratios near `start`, if it is small enough."""
    rng, data = np.random.default_rng(0), jax.device_put(data)
    points = (start + step_size * rng.normal(size=len(start)) for _ in range(PROBES))
    wide, narrow = np.transpose([_in_both(logdensity, point, data) for point in points])
    inside = np.isfinite(wide)
    error = float(np.sqrt(2) * np.std((narrow - wide)[inside])) if inside.any() else 0.0
    if not error <= MOST_ERROR:
        raise SamplerError(
            f'precision="float32" is too coarse here: it moves log acceptance ratios by about '
            f'{error:.2g}, and the limit is {MOST_ERROR}. Use "float64", or centre and scale the '
            "data."
        )
    return error


@partial(jax.jit, static_argnums=0, compiler_options=QUICK_COMPILE)
def _in_both(
    logdensity: Callable[[Array, PyTree], Array], z: Array, data: PyTree
) -> tuple[Array, Array]:
    return logdensity(z, data), narrowed(logdensity)(*narrow_data((z, data)))


def _evaluate(traced: "ClosedJaxpr", arguments: Sequence[AnyArray]) -> list[AnyArray]:
    from jax.extend.core import Literal  # slow to import, and float64 never needs it

    program = traced.jaxpr
    names = [*program.constvars, *program.invars]
    values = dict(zip(names, [*traced.consts, *arguments], strict=True))

    def read(name: "Var | Literal") -> AnyArray:
        return name.val if isinstance(name, Literal) else values[name]

    for step in program.eqns:
        results = _apply(step, [read(name) for name in step.invars])
        values.update(zip(step.outvars, results, strict=True))
    return [read(name) for name in program.outvars]


def _apply(step: "JaxprEqn", operands: list[AnyArray]) -> Sequence[AnyArray]:
    name, options = step.primitive.name, dict(step.params)
    if name == "jit":
        return _evaluate(options["jaxpr"], operands)
    gives_long = any(_is_long(result.aval) for result in step.outvars)
    is_long = gives_long or any(map(_is_long, operands))
    if name == "convert_element_type" and gives_long and options["new_dtype"] == np.float64:
        return [jnp.asarray(operands[0], np.float32)]
    if name in NARROWED and is_long and (gives_long or name not in SUMS):
        operands = [_narrow(operand) for operand in operands]
        for option in ("preferred_element_type", "out_dtype"):
            if options.get(option) == np.float64:
                options[option] = np.dtype(np.float32)
        if name == "dot_general":  # a GPU would otherwise multiply with ten bits
            options["precision"] = (jax.lax.Precision.HIGHEST,) * 2
    else:
        operands = [
            jnp.asarray(operand, meant.aval.dtype)  # type: ignore[attr-defined]
            if _is_narrow(operand)
            else operand
            for operand, meant in zip(operands, step.invars, strict=True)
        ]
    results = step.primitive.bind(*operands, **step.primitive.get_bind_params(options))
    return results if step.primitive.multiple_results else [results]


def _is_long(array: object) -> bool:
    return max(getattr(array, "shape", ()), default=0) >= LONG


def _is_narrow(value: AnyArray) -> bool:
    return jax.typeof(value).dtype == np.float32


def _narrow(value: AnyArray) -> AnyArray:
    return jnp.asarray(value, np.float32) if jax.typeof(value).dtype == np.float64 else value


def _wide_type(value: AnyArray) -> DTypeLike:
    return np.float64 if _is_narrow(value) else jax.typeof(value).dtype
