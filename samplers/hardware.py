"""Precision, device and compiler settings, all local to a call."""

from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import cpu_count

import jax

from samplers.compat import OLDER_EMITTERS, without_stack_frames
from samplers.devices import devices_in_use, find_devices
from samplers.programs import bounded_programs

# Each part of a program has a cost to set up, and XLA makes 32 however few the cores.
_QUICKER = {"xla_cpu_parallel_codegen_split_count": min(32, 2 * cpu_count()), **OLDER_EMITTERS}
# For loops of many small operations, which gain nothing from the higher levels.
LOOP_COMPILE = {"xla_backend_optimization_level": 1, **_QUICKER}
# For programs that run a few times: optimising them takes longer than it saves.
QUICK_COMPILE = {"xla_backend_optimization_level": 0, **_QUICKER}


@contextmanager
def thread_settings() -> Iterator[None]:
    """float64, and programs that carry no Python stack frames. Both are local to a thread."""
    with jax.enable_x64(True), without_stack_frames():
        yield


@contextmanager
def compute_on(device: str | None = None) -> Iterator[None]:
    """Work in float64 on `device`, leaving the caller's JAX settings as they were.

    JAX arrays lose precision outside this context, so convert results to NumPy inside it.
    """
    with thread_settings(), bounded_programs():
        if device is None or devices_in_use()[0] in find_devices(device):
            yield
        else:
            with jax.default_device(device):
                yield
