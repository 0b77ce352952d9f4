"""Precision, device and compiler settings, all local to a call."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from multiprocessing import cpu_count

import jax
from jax._src import config as jax_config

from samplers.devices import devices_in_use, find_devices

# XLA's older CPU emitters compile twice as fast and run as fast. Later releases refuse the option.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
# Each part of a program has a cost to set up, and XLA makes 32 however few the cores.
_QUICKER = {"xla_cpu_parallel_codegen_split_count": min(32, 2 * cpu_count()), **_OLDER_EMITTERS}
# For loops of many small operations, which gain nothing from the higher levels.
LOOP_COMPILE = {"xla_backend_optimization_level": 1, **_QUICKER}
# For programs that run a few times: optimising them takes longer than it saves.
QUICK_COMPILE = {"xla_backend_optimization_level": 0, **_QUICKER}


@contextmanager
def thread_settings() -> Iterator[None]:
    """float64, and programs that carry no Python stack frames. Both are local to a thread.

    When XLA (jaxlib 0.10) inlines a call inside a loop, it can follow those frames in a circle
    for ever. JAX has no public way to leave them out for one thread.
    """
    limit = getattr(jax_config, "traceback_in_locations_limit", nullcontext)
    with jax.enable_x64(True), limit(0):
        yield


@contextmanager
def compute_on(device: str | None = None) -> Iterator[None]:
    """Work in float64 on `device`, leaving the caller's JAX settings as they were.

    JAX arrays lose precision outside this context, so convert results to NumPy inside it.
    """
    with thread_settings():
        if device is None or devices_in_use()[0] in find_devices(device):
            yield
        else:
            with jax.default_device(device):
                yield
