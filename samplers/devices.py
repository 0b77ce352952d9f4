"""The machine's devices, their memory, and whether array work belongs on them."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

import jax

from samplers.errors import SamplerError

DeviceKind = Literal["cpu", "gpu"]

CPU_BUDGET = 2**28  # bytes
GPU_SHARE = 0.25  # of the memory that JAX may use, which leaves room for data and working copies
_AS_ON_GPU: ContextVar[bool] = ContextVar("as_on_gpu", default=False)

GPU_REMEDIES = {
    "linux": 'For an NVIDIA GPU: pip install "jax[cuda13]", or "jax[cuda12]" for an older card or '
    "driver. These are our extras [cuda13] and [cuda12], also called [cuda].",
    "win32": "JAX cannot use a GPU on Windows itself: run it in WSL2, or on a Linux machine.",
}
REMEDIES = {
    "cpu": "Add cpu to the variable JAX_PLATFORMS.",
    "gpu": GPU_REMEDIES.get(sys.platform, "A GPU needs a Linux machine with an NVIDIA card."),
}


def find_devices(kind: str) -> list[jax.Device]:
    """This machine's devices of a kind, or an error that says how to get one."""
    if kind not in tuple(REMEDIES):
        raise SamplerError(f'device must be "cpu", "gpu" or None, not {kind!r}.')
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError:
        raise SamplerError(
            f'device="{kind}" was asked for, but JAX sees none. {REMEDIES[kind]} '
            "Or leave device out."
        ) from None


def find_device(kind: str) -> jax.Device:
    return find_devices(kind)[0]


def devices_in_use() -> list[jax.Device]:
    """All devices of the default kind, or the one that the user has made JAX's default."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return [default] if isinstance(default, jax.Device) else [*jax.local_devices(backend=default)]


def takes_gpu_route() -> bool:
    """Whether array work is compiled for the device. On a CPU, NumPy is done sooner."""
    return _AS_ON_GPU.get() or devices_in_use()[0].platform != "cpu"


@contextmanager
def as_on_gpu() -> Iterator[None]:
    """Take a GPU's route on any device, so that a CPU can test and profile it."""
    token = _AS_ON_GPU.set(True)
    try:
        yield
    finally:
        _AS_ON_GPU.reset(token)


def memory_budget() -> int:
    """The bytes that one batch of work may take on the device in use.

    It ignores what is in use just now: batches whose size moved with that would compile again.
    """
    limit = (devices_in_use()[0].memory_stats() or {}).get("bytes_limit")
    return int(GPU_SHARE * limit) if limit else CPU_BUDGET
