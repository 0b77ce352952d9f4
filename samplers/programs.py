"""A bound on the memory that our compiled programs take.

JAX keeps a program of some megabytes for every shape of data. Ours are the jitted functions at the
top level of our modules; the user's own are left alone. They are dropped only when a call is about
to trace one anew, so a loop over one shape never loses them. Those that this call has already run
go with the rest, and its first repeat compiles them again.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import jax

from samplers.compat import TRACE_EVENT

OUR_PACKAGES = ("samplers", "jaxmodels", "estimators", "surveyjax")
MOST_COMPILING_CALLS = 20
_JITTED = type(jax.jit(abs))


@dataclass
class _Call:
    has_traced: bool = False


_CALL: ContextVar[_Call | None] = ContextVar("call", default=None)
_compiling_calls = 0  # since the last drop


@contextmanager
def bounded_programs() -> Iterator[None]:
    """One call of the user's. Those inside it count as part of it."""
    token = _CALL.set(_CALL.get() or _Call())
    try:
        yield
    finally:
        _CALL.reset(token)


def drop_programs_if_due() -> None:
    global _compiling_calls
    if _compiling_calls >= MOST_COMPILING_CALLS:
        _compiling_calls = 0
        for program in _our_programs():
            program.clear_cache()


def _before_trace(event: str, value: float, **details: str | int) -> None:
    global _compiling_calls
    call = _CALL.get()
    if event != TRACE_EVENT or call is None or call.has_traced:
        return
    if details["fun_name"] in (getattr(program, "__name__", None) for program in _our_programs()):
        call.has_traced = True
        drop_programs_if_due()
        _compiling_calls += 1


def _our_programs() -> list[Any]:
    modules = [module for name, module in sys.modules.copy().items() if _is_ours(name)]
    values = [value for module in modules for value in vars(module).copy().values()]
    wrappers = [value for value in values if _is_ours(type(value).__module__)]
    values += [getattr(wrapper, "compiled", None) for wrapper in wrappers]  # as `Routed` has
    return [value for value in values if type(value) is _JITTED]


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] in OUR_PACKAGES


jax.monitoring.register_scalar_listener(_before_trace)
