import gc
import importlib
import math
import os
import warnings
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from samplers import programs
from samplers.chunks import run_chunk
from samplers.hardware import QUICK_COMPILE

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

# Nearly half of the suite's time is compilation. XLA aborts on a flag that it does not know, so
# those that differ between its releases are set only where they have been tried.
XLA_FLAGS = "--xla_backend_optimization_level=1"
if jax.__version__ == "0.10.2":
    XLA_FLAGS += " --xla_cpu_use_fusion_emitters=false --xla_cpu_opt_preset=FAST_COMPILE"
    XLA_FLAGS += " --xla_cpu_parallel_codegen_split_count=1"


def pytest_configure(config):
    """Settings go in the environment, so that they reach workers and other child processes."""
    defaults = {"MPLBACKEND": "agg", "XLA_FLAGS": XLA_FLAGS, "OPENBLAS_NUM_THREADS": "1"}
    for name, value in defaults.items():
        os.environ.setdefault(name, value)
    if hasattr(config, "cache"):  # workers and later runs share programs; --cache-clear drops them
        for name, value in (
            ("jax_compilation_cache_dir", str(config.cache.mkdir("jax"))),
            ("jax_persistent_cache_min_compile_time_secs", 0.1),
        ):
            jax.config.update(name, value)
            os.environ[name.upper()] = str(value)
    if getattr(config.option, "numprocesses", None):
        # ArviZ's first import of the day writes a file, and fails if two workers do so at once.
        with warnings.catch_warnings(action="ignore"):
            importlib.import_module("arviz")
    gc.set_threshold(50_000)  # tracing makes many small objects, and each collection scans them


@pytest.fixture(autouse=True)
def programs_kept_through_a_test():
    """Programs are dropped between tests, so a count of compilations is the same in any order."""
    programs.drop_programs_if_due()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(programs, "MOST_COMPILING_CALLS", math.inf)
        yield


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real survey data beside the checkout."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the real survey data are not in ../shared/data")
    return SHARED_DATA


@pytest.fixture(scope="session")
def unoptimised_chunk():
    return jax.jit(run_chunk.__wrapped__, static_argnums=(0, 1), compiler_options=QUICK_COMPILE)


@pytest.fixture(scope="module")
def brief_chains(unoptimised_chunk):
    """For a module whose chains are short: they compile twice as fast, and run 6 times as slowly.

    Use it as `pytestmark = pytest.mark.usefixtures("brief_chains")`.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("samplers.runner.run_chunk", unoptimised_chunk)
        yield
