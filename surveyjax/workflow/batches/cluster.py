"""Starting a cluster on loopback, or reaching the user's."""

import functools
import importlib.machinery
import json
import logging
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import dask
import jax
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security
from distributed.deploy import Cluster

from samplers.devices import find_device
from surveyjax.errors import DataError, sampler_errors_as_data_errors

UNWATCHED = {"distributed.worker.profile.enabled": False}  # no dashboard would show it
TLS_KEYS = {"ca_file": "tls_ca_file", "cert": "tls_client_cert", "key": "tls_client_key"}


@contextmanager
def local_client(workers: int | None, most_useful: int, device: str | None) -> Iterator[Client]:
    """A new cluster with a worker for each GPU, or else for each CPU core."""
    with sampler_errors_as_data_errors():
        platform = find_device(device).platform if device else jax.default_backend()
    places = CPU_COUNT if platform == "cpu" else len(jax.devices(platform))
    if platform != "cpu" and (workers or 0) > places:
        raise DataError(f'workers is {workers}, but there are {places} GPUs. Pass device="cpu".')
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch, _spawning():
        cache = jax.config.values["jax_compilation_cache_dir"] or str(Path(scratch) / "compiled")
        environment = {
            "JAX_COMPILATION_CACHE_DIR": cache,  # what one worker compiles, the others load
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            "MPLBACKEND": "agg",
        }
        if platform == "cpu":
            environment |= {"JAX_PLATFORMS": "cpu", "CUDA_VISIBLE_DEVICES": ""}
        # Dask's defaults listen on every interface.
        start = functools.partial(
            LocalCluster,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            processes=True,
            n_workers=workers or min(places, most_useful),
            threads_per_worker=1,
            memory_limit=0,  # a worker over its share would pause for ever, with nothing to spill
            local_directory=scratch,
            silence_logs=logging.CRITICAL,
            env=environment,
        )
        with (
            dask.config.set(UNWATCHED),
            start() as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield client


@contextmanager
def _spawning() -> Iterator[None]:
    """Keep new workers from running the user's script again, and undo Dask's variables after.

    Python imports the main script into a spawned process unless it is named `__main__`. Workers do
    not need it, since its functions are pickled whole.
    """
    main, before = sys.modules["__main__"], dict(os.environ)
    spec = getattr(main, "__spec__", None)
    main.__spec__ = importlib.machinery.ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def given_client(
    scheduler: object, tls: Mapping[str, str | os.PathLike[str]] | None
) -> Iterator[Client]:
    """A client of the user's cluster, which is left running."""
    if isinstance(scheduler, Client | Cluster) and tls is not None:
        raise DataError("tls goes with a scheduler's address. A Client or cluster has its own.")
    if isinstance(scheduler, Client):
        yield scheduler
        return
    address = scheduler if isinstance(scheduler, Cluster) else _address(scheduler)
    security = None if tls is None else _security(tls, address)
    try:
        client = Client(address, security=security, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise DataError(
            f"The scheduler at {address} cannot be reached ({error}). Check that it is running, "
            "its address, and for tls:// the certificates."
        ) from None
    with client:
        yield client


def _address(scheduler: object) -> str:
    if not isinstance(scheduler, str | os.PathLike):
        raise DataError(
            "scheduler must be an address, a scheduler file, or a Dask Client or cluster, not "
            f"{scheduler!r}."
        )
    if isinstance(scheduler, str) and not scheduler.endswith(".json"):
        return scheduler
    try:
        return json.loads(Path(scheduler).expanduser().read_bytes())["address"]
    except (OSError, ValueError, KeyError, TypeError):
        raise DataError(
            f"{scheduler} is missing, or was not written by `dask scheduler --scheduler-file`."
        ) from None


def _security(tls: Mapping[str, str | os.PathLike[str]], address: str) -> Security:
    if not isinstance(tls, Mapping) or not {"ca_file", "cert"} <= set(tls) <= set(TLS_KEYS):
        raise DataError("tls takes the files ca_file, cert and, unless cert holds it, key.")
    if not address.startswith("tls://"):
        raise DataError(f"With tls, the scheduler's address must start with tls://, not {address}.")
    files = {name: Path(path).expanduser().absolute() for name, path in tls.items()}
    for name, path in files.items():
        if not path.is_file():
            raise DataError(f"tls: {name} is {path}, and there is no such file.")
    settings = {TLS_KEYS[name]: str(path) for name, path in files.items()}
    return Security(require_encryption=True, **settings)
