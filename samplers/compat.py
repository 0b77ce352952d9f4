"""Workarounds for particular versions of JAX and ArviZ, and every use of JAX's private modules."""

import weakref
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax._src import config, dtypes

ArvizData = Any  # an `InferenceData`, or from ArviZ 1 on a `DataTree`

TRACE_EVENT = "/jax/core/compile/jaxpr_trace_duration"
# XLA's older CPU emitters compile twice as fast and run as fast. Later releases refuse the option.
OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}

_CONVERTED: dict[tuple[int, np.dtype], tuple[weakref.ref[np.ndarray], weakref.ref[np.ndarray]]] = {}


def without_stack_frames() -> AbstractContextManager[object]:
    """Programs that this thread compiles carry no Python stack frames.

    When XLA (jaxlib 0.10) inlines a call inside a loop, it can follow those frames in a circle
    for ever. JAX has no public way to leave them out for one thread.
    """
    return getattr(config, "traceback_in_locations_limit", nullcontext)(0)


def arviz_from_dict(
    arviz: ModuleType, groups: Mapping[str, Mapping[str, np.ndarray]], **labels: object
) -> ArvizData:
    """Before version 1, ArviZ takes each group as an argument of its own."""
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)


def _in_current_precision(array: np.ndarray) -> np.ndarray:
    """JAX's conversion of a NumPy array, remembered for each precision.

    JAX (0.10) remembers one conversion, whatever the precision. An array that our float64 code and
    the user's float32 code both use would have the wrong type in whichever came second.
    """
    key = id(array), dtypes.canonicalize_dtype(array.dtype)
    if references := _CONVERTED.get(key):
        source, converted = (reference() for reference in references)
        if source is array and converted is not None:
            return converted
    converted, forget = literals.TypedNdArray(np.asarray(array, key[1])), _CONVERTED.pop
    _CONVERTED[key] = weakref.ref(array), weakref.ref(converted, lambda _: forget(key, None))
    return converted


# Only in the releases where it was tried, so that a later one cannot break on import.
if jax.__version_info__ < (0, 13):
    from jax._src import literals

    dtypes.canonicalize_value_handlers[np.ndarray] = _in_current_precision
