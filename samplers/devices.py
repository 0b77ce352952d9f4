"""The machine's devices, their memory, and whether array work belongs on them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax

from samplers.errors import SamplerError

CPU_BUDGET = 2**28  # bytes
GPU_SHARE = 0.25  # of its free memory, which leaves room for XLA's working copies
_AS_ON_GPU: ContextVar[bool] = ContextVar("as_on_gpu", default=False)

REMEDIES = {
    "cpu": "Add cpu to the variable JAX_PLATFORMS.",
    "gpu": 'For an NVIDIA GPU: pip install "jax[cuda12]", which is our extra [cuda].',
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
    """The bytes that one batch of work may take on the device in use."""
    stats = devices_in_use()[0].memory_stats() or {}
    if "bytes_limit" not in stats:
        return CPU_BUDGET
    return int(GPU_SHARE * (stats["bytes_limit"] - stats["bytes_in_use"]))
