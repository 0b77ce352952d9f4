"""What runs on a cluster's workers and scheduler.

Work arrives as bytes and is unpacked only once the worker has its GPU, so this module must not
import JAX, and the scheduler never does.
"""

import getpass
import hashlib
import io
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import threading
from contextlib import redirect_stderr, suppress
from pathlib import Path
from typing import NamedTuple

import cloudpickle
import locket
from distributed import Scheduler, SchedulerPlugin, WorkerPlugin, get_worker

import surveyjax
from surveyjax.compat import has_jax_started, replace_damaged_compilations

VISIBLE = "CUDA_VISIBLE_DEVICES"
PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
# Warnings and standard error belong to the process, and one task can keep a device busy.
_ONE_AT_A_TIME = threading.Lock()
_claims: list[object] = []


class Piece(NamedTuple):
    """Part `number` of the `total` that make up the pickle of the value with this `key`."""

    key: str
    number: int
    total: int
    content: bytes


class Parcel(WorkerPlugin):
    """Pieces of pickled values. The scheduler hands it to every worker, also to one that restarts.

    Two batches may pickle one value differently, so only the pieces of one `shipment` are joined.
    """

    def __init__(self, shipment: str, pieces: list[Piece]) -> None:
        self.shipment, self.pieces = shipment, pieces


class Sweeper(SchedulerPlugin):
    """Takes a client's parcels off the cluster if it dies without doing so."""

    name = "surveyjax-sweeper"
    idempotent = True

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        for name in [name for name in scheduler.worker_plugins if name.startswith(client)]:
            scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, name)


def work(version: str, on_gpu: bool, packed: bytes) -> bytes:
    """Unpack `(function, *arguments)`, and call it with a way to fetch shared values first."""
    if version != surveyjax.__version__:
        raise RuntimeError(
            f"A worker has surveyjax {surveyjax.__version__}, and the batch was started with "
            f"{version}. Install the same release on every machine."
        )
    with _ONE_AT_A_TIME:
        # JAX would take 75% of a GPU that the batch's own process or another worker may be using.
        os.environ.setdefault(PREALLOCATE, "false")
        if on_gpu:
            pin_gpu(get_worker().scheduler.address)
        function, *arguments = pickle.loads(packed)
        replace_damaged_compilations()
        # Off a terminal, jobs draw no progress bars over the batch's own.
        with redirect_stderr(io.StringIO()) as said:
            value = function(_fetch, *arguments)
        sys.stderr.write(said.getvalue())
        return cloudpickle.dumps(value)


def _fetch(key: str) -> object:
    parcels = [each for each in list(get_worker().plugins.values()) if isinstance(each, Parcel)]
    shipments: dict[str, list[Piece]] = {}
    for parcel in parcels:
        pieces = shipments.setdefault(parcel.shipment, [])
        pieces += [piece for piece in parcel.pieces if piece.key == key]
        if pieces and len(pieces) == pieces[0].total:
            return pickle.loads(b"".join(piece.content for piece in sorted(pieces)))
    raise RuntimeError("The batch's data did not reach a worker. Run the batch again.")


def pin_gpu(cluster: str) -> None:
    """If this process sees several GPUs, keep to the first that no worker of `cluster` has.

    A claim is a locked file, so it ends with its process and a restarted worker finds it free.
    """
    if len(gpus := _visible_gpus()) < 2:
        if not gpus:
            os.environ.setdefault(VISIBLE, "")  # so that later tasks need not look again
        return
    if has_jax_started():
        raise RuntimeError(
            f"A worker has already started JAX on {len(gpus)} GPUs, so it cannot keep to one. "
            f"Restart the workers, or start each with one GPU in {VISIBLE}."
        )
    for gpu in gpus:
        name = hashlib.sha256(f"{getpass.getuser()} {cluster} {gpu}".encode()).hexdigest()[:20]
        claim = locket.lock_file(Path(tempfile.gettempdir()) / f"surveyjax-{name}.lock", timeout=0)
        with suppress(locket.LockError):
            claim.acquire()
            _claims.append(claim)
            os.environ[VISIBLE] = gpu
            return
    raise RuntimeError(
        f"A machine has more workers than its {len(gpus)} GPUs. Start one for each GPU, or pass "
        'device="cpu".'
    )


def _visible_gpus() -> list[str]:
    if VISIBLE in os.environ:
        listed = os.environ[VISIBLE].split(",")
    elif program := shutil.which("nvidia-smi"):
        query = [program, "--query-gpu=uuid", "--format=csv,noheader"]
        answer = subprocess.run(query, capture_output=True, text=True)
        listed = [] if answer.returncode else answer.stdout.splitlines()
    else:
        listed = []
    return [gpu.strip() for gpu in listed if gpu.strip()]
