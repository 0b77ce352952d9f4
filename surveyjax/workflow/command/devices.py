"""`surveyjax devices`: what JAX sees, and a quick check of the chains on each kind of device."""

import time
from multiprocessing import cpu_count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import samplers
from samplers.devices import REMEDIES, find_devices

ROWS, COEFFICIENTS = 10_000, 10
WARMUP, DRAWS, CHAINS = 200, 1000, 4
MOST_ERRORS = 5.0  # Monte Carlo standard errors, in the worst of the means and variances


def show_devices() -> bool:
    """Print the devices and the checks. Whether all checks passed."""
    print(f"JAX {jax.__version__}; its default is the {jax.default_backend()}.")
    kinds = []
    for kind, remedy in REMEDIES.items():
        try:
            devices = find_devices(kind)
        except samplers.SamplerError:
            print(f"{kind}: none. {remedy}")
            continue
        kinds.append(kind)
        for device in devices:
            print(f"{kind} {device.id}: {_describe(device)}")
    print(
        f"\n{CHAINS} MALA chains on a regression of {ROWS:,} rows, against its exact posterior.\n"
        "The error is the largest, in Monte Carlo standard errors. Speed leaves out compilation.\n",
        flush=True,
    )
    checks = [_check(kind, precision) for kind in kinds for precision in ("float64", "float32")]
    print(pd.DataFrame(checks).to_string(index=False))
    return all(check["verdict"] == "passed" for check in checks)


def _describe(device: jax.Device) -> str:
    if device.platform == "cpu":
        return f"{cpu_count()} cores"
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return device.device_kind + (f", {limit / 1e9:.1f} GB for JAX" if limit else "")


def _logdensity(coefficients: jax.Array, data: tuple[jax.Array, jax.Array]) -> jax.Array:
    design, outcome = data
    return -jnp.sum((outcome - coefficients @ design) ** 2) / 2


def _check(kind: str, precision: str) -> dict[str, str]:
    rng = np.random.default_rng(0)
    design = rng.normal(size=(COEFFICIENTS, ROWS))
    outcome = design.mean(axis=0) + rng.normal(size=ROWS)
    covariance = np.linalg.inv(design @ design.T)
    options: dict[str, Any] = {"data": (design, outcome), "device": kind, "precision": precision}
    options |= {"sampler": "mala", "chains": CHAINS, "progress": False}
    samplers.sample(_logdensity, np.zeros(COEFFICIENTS), warmup=0, draws=8, **options)
    began = time.perf_counter()
    run = samplers.sample(
        _logdensity, np.zeros(COEFFICIENTS), warmup=WARMUP, draws=DRAWS, **options
    )
    speed = CHAINS * run.iterations / (time.perf_counter() - began)

    standardised = (run.draws - covariance @ design @ outcome) / np.sqrt(np.diag(covariance))
    misses = np.concatenate([standardised, standardised**2 - 1], axis=-1)
    diagnostics = samplers.diagnose(misses)
    error = np.abs(misses.mean(axis=(0, 1)) / diagnostics.mcse).max()
    is_right = error < MOST_ERRORS and diagnostics.ess_bulk.min() > DRAWS / 10
    return {
        "device": kind,
        "precision": precision,
        "error": f"{error:.1f}",
        "steps a second": f"{speed:,.0f}",
        "verdict": "passed" if is_right else "FAILED",
    }
