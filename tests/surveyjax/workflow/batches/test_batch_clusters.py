"""Batches on real scheduler and worker processes, which listen on loopback alone."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import psutil
import pytest
import trustme

import surveyjax as sj
from samplers.devices import REMEDIES
from surveyjax.workflow.batches import cluster as connecting
from surveyjax.workflow.batches import worker

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parents[4]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"}
# It has no `if __name__ == "__main__"`, and its last two tasks wait for a file.
SCRIPT = """
import os, sys, time
import surveyjax as sj

def square(number, folder):
    with open(f"{folder}/started", "a") as log:
        print(number, file=log)
    while number >= 2 and not os.path.exists(f"{folder}/go"):
        time.sleep(0.05)
    return number**2

before = dict(os.environ)
done = sj.batch(square, {"folder": os.getcwd()}, grid={"number": range(4)}, output="out", **%r)
assert os.environ.get("OMP_NUM_THREADS") == before.get("OMP_NUM_THREADS")
print(done.ran, done.table["estimate"].tolist())
"""


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


def family(process):
    parent = psutil.Process(process.pid)
    return [parent, *parent.children(recursive=True)]


def hosts_listened_on(processes):
    sockets = [each for process in processes for each in process.net_connections()]
    return {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def end(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def certificates(folder):
    authority, files = trustme.CA(), {"ca_file": folder / "ca.pem", "cert": folder / "cert.pem"}
    authority.cert_pem.write_to_path(files["ca_file"])
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(files["cert"])
    return {name: str(path) for name, path in files.items()}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Options that reach two workers over TLS. Both are told of the same two GPUs."""
    folder = tmp_path_factory.mktemp("cluster")
    tls, file = certificates(folder), str(folder / "scheduler.json")
    common = [*LOOPBACK, "--scheduler-file", file, "--protocol", "tls"]
    common += ["--tls-ca-file", tls["ca_file"], "--tls-cert", tls["cert"]]
    environment = ENVIRONMENT | {"CUDA_VISIBLE_DEVICES": "3,5", "TMPDIR": str(folder)}
    environment["DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES"] = "1"
    environment["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"
    commands = [
        ["scheduler", "--port", "0"],
        ["worker", "--nworkers", "2", "--nthreads", "1", "--memory-limit", "0"],
    ]
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *command, *common],
            env=environment,
            cwd=folder,
            process_group=0,
        )
        for command in commands
    ]
    try:
        wait_for(lambda: Path(file).exists() and Path(file).read_text().endswith("}"))
        yield {"scheduler": file, "tls": tls, "workers": 2}
        assert hosts_listened_on([*family(processes[0]), *family(processes[1])]) == {"127.0.0.1"}
    finally:
        for process in processes:
            end(process)


def parcels(cluster):
    def names(dask_scheduler):
        return [name for name in dask_scheduler.worker_plugins if name.startswith("Client")]

    with connecting.given_client(cluster["scheduler"], cluster["tls"]) as client:
        return client.run_on_scheduler(names)


def test_each_worker_has_one_gpu_gets_the_data_once_and_compiles_once(cluster, tmp_path):
    def fit(data, seed, folder):
        from distributed import get_worker

        (folder / f"{os.getpid()}.pid").touch()
        while len(list(folder.glob("*.pid"))) < 2:  # so that both workers take part
            time.sleep(0.05)
        events = []
        jax.monitoring.register_event_duration_secs_listener(
            lambda name, *_, **__: events.append(name)
        )
        fit = sj.probit("union ~ educ", data, seed=seed)
        held = [each for each in get_worker().plugins.values() if isinstance(each, worker.Parcel)]
        facts = {
            "gpu": int(os.environ["CUDA_VISIBLE_DEVICES"]),
            "shares": os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false",
            "compiled": any("compile" in name for name in events),
            "parcel": id(*held) % 2**40,
            "task_bytes": max(
                len(str(task.run_spec.args)) for task in get_worker().state.all_running_tasks
            ),
        }
        return {"fit": fit, "facts": facts}

    data = sj.simulate_workers(rows=3000, holes=False)
    arguments = {"data": data, "folder": tmp_path}
    done = sj.batch(fit, arguments, grid={"seed": range(5)}, output=tmp_path / "out", **cluster)
    facts = done.table.query("source == 'facts'").pivot(index="task", columns="term")["estimate"]
    assert set(facts["gpu"]) == {3, 5}
    assert facts["shares"].all()
    assert facts.groupby("gpu")["compiled"].sum().tolist() == [1, 1]
    assert facts.groupby("gpu")["parcel"].nunique().tolist() == [1, 1]
    assert facts["task_bytes"].max() < data.memory_usage().sum() / 20
    direct = sj.probit("union ~ educ", data, seed=4)
    np.testing.assert_allclose(done.load(4).posterior, direct.posterior, rtol=1e-8)
    assert parcels(cluster) == []


def test_spread_chains_are_those_of_one_machine(cluster, tmp_path, monkeypatch):
    data = sj.simulate_workers(rows=3000, holes=False)
    options = {"formula": "union ~ educ", "data": data, "target_ess": 2500}
    direct = sj.probit(**options)
    with monkeypatch.context() as patch:
        patch.delattr("samplers.runner.Chains._run_chunk")  # so no chain can run here
        done = sj.batch("probit", options, spread=True, output=tmp_path, **cluster)
    merged = done.load(0)
    np.testing.assert_allclose(merged.posterior, direct.posterior, rtol=1e-7)
    np.testing.assert_allclose(merged.diagnostics, direct.diagnostics, rtol=1e-3)
    assert merged.acceptance_rate == pytest.approx(direct.acceptance_rate)
    np.testing.assert_array_equal(done.table["r_hat"], merged.diagnostics["r_hat"])


def test_spreading_a_job_without_chains_is_refused(cluster, tmp_path):
    with pytest.warns(sj.FailedTaskWarning, match="ran none"):
        sj.batch(lambda: 1.0, spread=True, output=tmp_path, **cluster)


def test_wrong_certificates_and_addresses_are_explained(cluster, tmp_path):
    address = json.loads(Path(cluster["scheduler"]).read_text())["address"]
    for scheduler, tls, message in [
        (address, certificates(tmp_path), "cannot be reached"),
        (address, None, "cannot be reached"),
        (address.replace("tls", "tcp"), cluster["tls"], "must start with tls://"),
        (address, {"cert": cluster["tls"]["cert"]}, "tls takes the files"),
        (tmp_path / "absent.json", None, "is missing"),
    ]:
        with pytest.raises(sj.DataError, match=message):
            sj.batch(lambda: 1.0, output=tmp_path / "out", scheduler=scheduler, tls=tls)


def start_script(folder, options):
    (folder / "study.py").write_text(SCRIPT % options)
    settings = {"cwd": folder, "env": ENVIRONMENT, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "study.py"], process_group=0, **settings)


def test_a_killed_client_leaves_no_local_workers_and_a_second_run_ends_the_work(tmp_path):
    client = start_script(tmp_path, {"workers": 1})
    try:
        wait_for(lambda: len(list(tmp_path.glob("out/tasks/*/outcome.json"))) == 2)
        processes = family(client)
        assert len(processes) > 1
        assert hosts_listened_on(processes) == {"127.0.0.1"}
        client.kill()
        wait_for(lambda: all(map(has_ended, processes)))
        (tmp_path / "started").unlink()
        (tmp_path / "go").touch()
        client = start_script(tmp_path, {"workers": 1})
        assert client.communicate(timeout=180)[0] == "2 [0.0, 1.0, 4.0, 9.0]\n"
        assert sorted((tmp_path / "started").read_text().split()) == ["2", "3"]
    finally:
        end(client)


def test_a_killed_client_leaves_no_data_on_a_given_cluster(cluster, tmp_path):
    client = start_script(tmp_path, cluster)
    try:
        wait_for((tmp_path / "started").exists)
        assert len(parcels(cluster)) == 1
        client.kill()
        wait_for(lambda: not parcels(cluster))
    finally:
        (tmp_path / "go").touch()
        end(client)


def test_a_killed_workers_task_runs_again_and_a_deadly_task_fails_alone(cluster, tmp_path):
    def draw(seed, data, kind, folder):
        if kind == "deadly" or (kind == "unlucky" and not (folder / "struck").exists()):
            (folder / {"unlucky": "struck", "deadly": "died"}[kind]).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return np.random.default_rng(seed).normal() + data["x"].sum()

    arguments = {"data": pd.DataFrame({"x": [1, 2]}), "folder": tmp_path}
    options = {"grid": {"kind": ["a", "unlucky", "deadly", "b"]}, "replications": 1, **cluster}
    with pytest.warns(sj.FailedTaskWarning, match=r"1 of 4 tasks \(2\).*worker.*died"):
        done = sj.batch(draw, arguments, output=tmp_path / "out", **options)
    assert (tmp_path / "struck").exists()
    expected = np.random.default_rng(done.tasks["seed"][0]).normal() + 3
    assert done.table["estimate"].tolist() == [expected] * 3


def test_an_absent_gpu_is_an_error(tmp_path):
    if jax.default_backend() != "cpu":
        pytest.skip("this machine has a GPU")
    with pytest.raises(sj.DataError, match=re.escape(REMEDIES["gpu"])):
        sj.batch(lambda: 1.0, device="gpu", output=tmp_path)


def test_more_workers_than_gpus_and_another_release_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(worker, "_claims", [])
    monkeypatch.delitem(sys.modules, "jax._src.xla_bridge", raising=False)
    for expected in ("0", "1"):
        monkeypatch.setenv(worker.VISIBLE, "0,1")
        worker.pin_gpu("cluster")
        assert os.environ[worker.VISIBLE] == expected
    monkeypatch.setenv(worker.VISIBLE, "0,1")
    with pytest.raises(RuntimeError, match="more workers than its 2 GPUs"):
        worker.pin_gpu("cluster")
    with pytest.raises(RuntimeError, match="same release"):
        worker.work("0.0.0", False, b"")


def test_data_larger_than_a_message_travel_in_parts(cluster, tmp_path, monkeypatch):
    def total(data, other):
        from distributed import get_worker

        held = [each for each in get_worker().plugins.values() if isinstance(each, worker.Parcel)]
        largest = max(sum(len(piece.content) for piece in parcel.pieces) for parcel in held)
        return {"total": data["x"] @ other, "largest": largest}

    monkeypatch.setattr("surveyjax.workflow.batches.pool.PARCEL_BYTES", 30_000)
    x, other = np.random.default_rng(0).normal(size=(2, 10_000))
    arguments = {"data": pd.DataFrame({"x": x}), "other": other}
    done = sj.batch(total, arguments, output=tmp_path, **cluster)
    assert done.table["estimate"].tolist() == [pytest.approx(x @ other), 30_000]
    assert parcels(cluster) == []
